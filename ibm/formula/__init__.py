"""The formula language. Private."""
