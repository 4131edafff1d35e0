"""Scenario files: schema, meaning and input tables. Private."""
