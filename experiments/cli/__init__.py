"""The `aoi` command. This file registers the commands, and turns their errors into exit statuses.

    model_commands        solve, simulate, optimize and best, and the options for models and results
    batch_commands        study, reproduce and check
    measurement_commands  fit and trace
    terminal              printing tables, messages and progress bars

`aoi --help` must load no numerical library. So each command imports what it needs, `terminal` included, when it runs.
"""

import errno
import functools
import gc
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from experiments.cli import batch_commands, measurement_commands, model_commands
from experiments.errors import MachineFailure, is_full_disk

_MACHINE_ERRORS = {errno.EIO, errno.ENOMEM, errno.EMFILE, errno.ENFILE}  # besides a full disk


class _ExitStatus(IntEnum):
    DONE = 0
    FAILED = 1  # a check, or a point of a study
    BAD_INPUT = 2
    MACHINE_FAILED = 3


@contextmanager
def _reporting_errors() -> Iterator[None]:
    """Print each warning or expected error as one line on standard error. An error sets the exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *where, **more: _print_message(f"warning: {message}")
        warnings.filterwarnings("default", category=RuntimeWarning)
        try:
            try:
                yield
            finally:
                sys.stdout.flush()  # buffered output may hit a full disk only here
        except BrokenPipeError:  # the reader closed the pipe, as `head` does
            _exit(_ExitStatus.FAILED)
        except MemoryError:
            _exit(_ExitStatus.MACHINE_FAILED, "the machine ran out of memory")
        except OSError as error:
            is_machine = isinstance(error, MachineFailure) or is_full_disk(error) or error.errno in _MACHINE_ERRORS
            status = _ExitStatus.MACHINE_FAILED if is_machine else _ExitStatus.BAD_INPUT
            _exit(status, f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
        except ValueError as error:
            _exit(_ExitStatus.BAD_INPUT, str(error))


def _print_message(message: str) -> None:
    from experiments.cli.terminal import print_message

    print_message(message)


def _exit(status: _ExitStatus, cause: str = "") -> NoReturn:
    with suppress(OSError):
        _print_message(cause and f"error: {cause}")
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # Python would flush again at exit, and replace our message and status with its own
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    sys.exit(status)


class _FlagsWithoutMetavar:
    """Typer's help would show `<bool>` after a flag, although a flag takes no value."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _Command(_FlagsWithoutMetavar, TyperCommand):
    pass


class _Group(_FlagsWithoutMetavar, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group,
    help="The Age of Information of queues, networks and systems of your own: solve, simulate, study, measure.",
    epilog="Example: aoi solve 'Queue(exponential(rate=0.5), erlang(mean=1, order=2), preempt=1)'",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"aoilab {version('aoilab')}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Declares the options that precede a command. Their callbacks do the work."""


def _register(command: Callable[..., bool | None]) -> None:
    """Add a command, which returns True if part of it failed. Its docstring is its help, then its examples."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        with _reporting_errors():
            failed = command(**options)
        sys.exit(_ExitStatus.FAILED if failed else _ExitStatus.DONE)

    summary, _, examples = inspect.cleandoc(command.__doc__ or "").partition("\n\n")
    app.command(cls=_Command, help=summary, epilog=examples)(run)


_register(model_commands.solve)
_register(model_commands.simulate)
_register(model_commands.optimize)
_register(model_commands.best)
_register(batch_commands.study)
_register(measurement_commands.fit)
_register(measurement_commands.trace)
_register(batch_commands.reproduce)
_register(batch_commands.check)


def main() -> None:
    gc.set_threshold(20_000)  # imports make many objects and little garbage, so frequent collections only delay them
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Files and pipes get UTF-8 whatever the locale; a console may be unable to encode a label.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    with _reporting_errors():  # printing the help can hit a full disk too
        app(prog_name="aoi")
