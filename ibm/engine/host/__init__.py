"""The Python side: it describes a scenario to the kernels, gives them memory, and acts on why they stop."""
