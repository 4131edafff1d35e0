"""Gather the commands, and turn whatever stops one into a message and an exit status."""

import logging
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import ibm
from ibm.errors import IbmError, ScenarioWarning
from ibm.plugins import plugin_commands

from . import describing, simulating
from .terminal import say, tell


class _Remarks(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def _printing_warnings() -> Iterator[None]:
    """A command may read its scenario several times, and prints each warning once."""
    printed, show_other = set[str](), warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not isinstance(message, ScenarioWarning):
            show_other(message, *details, **more)
        elif str(message) not in printed:
            printed.add(str(message))
            tell(f"warning: {message}")

    with warnings.catch_warnings(action="always", category=ScenarioWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"fish-ibm {ibm.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Exact, individual-based stochastic simulation of fish populations. Start with: ibm run bass-pond"""


def application() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    commands: list[Callable[..., None]] = [simulating.run, describing.check, describing.list_scenarios, describing.new]
    commands += [simulating.sweep, *plugin_commands(), describing.schema]
    for command in commands:
        app.command(command.__name__.removesuffix("_scenarios"))(command)
    return app


def execute(arguments: Sequence[str]) -> int:
    log, remarks = logging.getLogger("ibm"), _Remarks()
    log.setLevel(logging.INFO)
    log.addHandler(remarks)
    try:
        with _printing_warnings():
            application()(list(arguments), prog_name="ibm")
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # typer's status would read as a rejected validation
            return 141
        return int(stop.code or 0)
    except IbmError as error:
        tell("\n".join([str(error), *getattr(error, "__notes__", ())]))
        return error.exit_status
    except OSError as error:
        tell(f"{error.filename or 'ibm'}: {error.strerror or error}")
        return 3
    except MemoryError:
        tell("ibm: out of memory")
        return 3
    except Exception:  # Python's own status would read as a rejected validation
        tell(f"{traceback.format_exc()}\nibm: this is a fault in fish-ibm itself; please report it with the scenario")
        return 3
    finally:
        log.removeHandler(remarks)
    return 0
