"""Compiled event loops and the storage of fish. Private."""
