"""What happens at an event, and what is added up over the fish."""
