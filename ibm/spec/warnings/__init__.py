"""Warnings about a scenario that can be run, but perhaps not as its author means.

To add one, name it in ``schema.WARNINGS`` and in docs/reference/warnings.md. If the scenario alone shows it, add a rule
to ``log.RULES``; if not, pass a ``Finding`` to the ``WarningLog`` of the run or study.
"""
