"""Test runs against theory."""
