"""What a manager reads from a run: catch, harvest and size structure, comparisons with surveys, and exports."""
