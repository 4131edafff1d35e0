"""Where a fish is at an age."""
