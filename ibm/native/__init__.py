"""All that reaches into numba, and the functions that generated code calls. Private."""
