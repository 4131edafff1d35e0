"""From formulas to machine code. Private."""
