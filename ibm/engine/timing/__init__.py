"""When the next event happens."""
