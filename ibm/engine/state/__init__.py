"""What every kernel works on."""
