"""What the analysis adds to the simulator, which finds this module through the entry-point group ``ibm.commands``.

A command's module is imported for ``ibm --help``, so it imports what it needs inside the command.
"""

# Each is a module here that holds a function of the same name.
COMMANDS: tuple[str, ...] = (
    "predict",
    "validate",
    "converge",
    "viability",
    "sensitivity",
    "report",
    "export",
    "explore",
)

# The Python twins, offered as ``ibm.NAME``, and the module of the analysis that holds each.
VERBS: dict[str, str] = {
    "predict": "predicting",
    "validate": "checks",
    "report": "reporting",
    "export": "export.files",
    "converge": "studies.convergence",
    "viability": "studies.viability",
    "sensitivity": "studies.sensitivity",
    "explore": "explore",
}
