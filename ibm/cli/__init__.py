"""The ibm command."""
