"""The `aoi` command. Nothing here loads a numerical library, so that `aoi --help` is quick."""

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

# How a command ends: a warning or an error is one line on standard error, and the exit status tells its kind.

_MACHINE_ERRORS = {errno.EIO, errno.ENOMEM, errno.EMFILE, errno.ENFILE}  # besides a full disk


class Status(IntEnum):
    DONE = 0
    FAILED = 1  # a check, or a point of a study
    BAD_INPUT = 2
    MACHINE_FAILED = 3


@contextmanager
def ending_cleanly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *where, **more: _tell(f"warning: {message}")
        warnings.filterwarnings("default", category=RuntimeWarning)
        try:
            try:
                yield
            finally:
                sys.stdout.flush()  # a full disk shows only now
        except BrokenPipeError:  # the reader has seen enough, as `head` does
            _end(Status.FAILED)
        except MemoryError:
            _end(Status.MACHINE_FAILED, "the machine ran out of memory")
        except OSError as error:
            is_machine = isinstance(error, MachineFailure) or is_full_disk(error) or error.errno in _MACHINE_ERRORS
            status = Status.MACHINE_FAILED if is_machine else Status.BAD_INPUT
            _end(status, f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
        except ValueError as error:
            _end(Status.BAD_INPUT, str(error))


def _tell(message: str) -> None:
    from experiments.cli.terminal import tell

    tell(message)


def _end(status: Status, cause: str = "") -> NoReturn:
    with suppress(OSError):
        _tell(cause and f"error: {cause}")
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:  # Python would try again on leaving, and then put its own message and status in place of ours
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    sys.exit(status)


class _PlainFlags:
    """Typer's help shows a flag as `<bool>`, though it takes no value."""

    def get_params(self, context: Any) -> list[Any]:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _Command(_PlainFlags, TyperCommand):
    pass


class _Group(_PlainFlags, TyperGroup):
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
    """The options that stand before a command act through their callbacks."""


def _register(command: Callable[..., bool | None]) -> None:
    """Add a command. The first paragraph of its docstring is its help, and the rest are its examples."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        with ending_cleanly():
            failed = command(**options)
        sys.exit(Status.FAILED if failed else Status.DONE)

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
            # Files and pipes get UTF-8 whatever the locale; a console may lack the letters of a label.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
    with ending_cleanly():  # the help can meet a full disk too
        app(prog_name="aoi")
