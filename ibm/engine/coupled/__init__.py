"""The loop for fish that interact."""
