"""Finds the command, runs it, and turns whatever goes wrong into one line and an exit code."""

import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

import click

from nnsembed import __version__
from nnsembed.cli import process
from nnsembed.cli.logs import say
from nnsembed.errors import (
    NnsembedError,
    NnsembedWarning,
    StackAxisWarning,
    UsageError,
    naming_flags,
)

_COMMANDS = ("build", "query", "nearest", "info", "add", "remove", "compact", "embed", "bench")
_PATHS = "FILE", "OUT", "INDEX", "MAP", "QUERIES"  # An option with such a metavar takes a path.
_COMPLETION = "_NNSEMBED_COMPLETE"


class _LazyGroup(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command = importlib.import_module(f"nnsembed.cli.{cmd_name}").command
        for each in command.params:
            is_path = isinstance(each, click.Argument) or each.metavar in _PATHS
            if is_path and each.type is click.STRING:
                # This type checks nothing, and lets shells complete file names.
                each.type = click.Path(readable=False)
        return command


@click.group(
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="nnsembed %(version)s")
def _group() -> None:
    """Nearest-neighbour search for vectors, matrices and covariances.

    Vectors are compared under any l_p norm (--norm lp), matrices under any Schatten-p norm (--norm
    schatten), and covariances also by the affine-invariant distance (--norm riemann).

    \b
    Examples:
      nnsembed build sample_data/fashion.npy --norm lp --p 4
      nnsembed query index.msgpack sample_data/fashion_queries.npy
      nnsembed query --help
    """


def main() -> NoReturn:
    """The `nnsembed` executable."""
    process.prepare()
    process.finish(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run a command in this process and return its exit code."""
    if instruction := os.environ.get(_COMPLETION):
        from click.shell_completion import shell_complete

        return shell_complete(_group, {}, "nnsembed", _COMPLETION, instruction)
    try:
        with _warnings_as_notes(), _group.make_context("nnsembed", list(arguments)) as context:
            naming_flags(_group.invoke, context)
        sys.stdout.flush()
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except Exception as error:
        if isinstance(error, BrokenPipeError) and error.filename == process.STANDARD_OUTPUT:
            return 0  # the reader, such as `head`, has all that it wants
        if sys.flags.dev_mode:
            raise
        say("error", _explain(error))
        return 2 if isinstance(error, UsageError | click.UsageError) else 1
    return 0


def _explain(error: Exception) -> str:
    match error:
        case click.UsageError(ctx=click.Context(command_path=command)):
            return f"{error.format_message().rstrip('.')} (see `{command} --help`)"
        case click.ClickException():
            return error.format_message()
        case NnsembedError():
            return str(error)
        case OSError(filename=None):
            return error.strerror or str(error)
        case OSError():
            return f"{error.filename}: {error.strerror}"
        case MemoryError():
            return "out of memory: use less data at a time, or allow more memory"
    return f"unexpected {type(error).__name__}: {error} (PYTHONDEVMODE=1 shows where)"


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Print each distinct warning once, however many blocks of a stream raise it."""
    said: set[str] = set()

    def show(message: Warning | str, *_where: object, **_more: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say("note", str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", NnsembedWarning)
        warnings.simplefilter("ignore", StackAxisWarning)
        warnings.showwarning = show
        yield
