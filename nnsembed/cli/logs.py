"""What a command says on stderr beside its errors: notes, bars and lines of progress."""

import functools
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import click

from nnsembed import progress
from nnsembed.errors import NnsembedWarning

_IS_QUIET, _HAS_LINES = "nnsembed.quiet", "nnsembed.progress"


def options(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command --progress and --quiet. Neither reaches it as an argument."""

    @functools.wraps(callback)
    def logged(**arguments: Any) -> Any:
        meta = click.get_current_context().meta
        meta[_IS_QUIET], meta[_HAS_LINES] = arguments.pop("quiet"), arguments.pop("progress")
        with ExitStack() as stack:
            if meta[_IS_QUIET]:
                stack.enter_context(
                    warnings.catch_warnings(action="ignore", category=NnsembedWarning)
                )
            if meta[_HAS_LINES]:
                stack.enter_context(progress.logged(functools.partial(say, "progress")))
            return callback(**arguments)

    click.option("--quiet", is_flag=True, help="Leave out notes and progress bars.")(logged)
    lines = "Write a plain line now and then, with the stage, the share done and the time left."
    return click.option("--progress", is_flag=True, help=lines)(logged)


def has_progress_lines() -> bool:
    return click.get_current_context().meta[_HAS_LINES]


def shows_bars() -> bool:
    """Progress bars are for terminals, not for logs."""
    meta = click.get_current_context().meta
    return sys.stderr.isatty() and not (meta[_IS_QUIET] or meta[_HAS_LINES])


def meter() -> progress.Progress:
    return progress.Progress(shows_bars())


def tell(message: str) -> None:
    if not click.get_current_context().meta[_IS_QUIET]:
        click.echo(message, err=True)


def tell_terminal(message: str) -> None:
    """Confirm success to a person. Batch jobs have the exit code."""
    if sys.stderr.isatty():
        tell(message)


def note(message: str) -> None:
    warnings.warn(message, NnsembedWarning, stacklevel=1)


def say(kind: str, message: str) -> None:
    """Write one line, clear of any progress bar, whatever a file's name or cell holds."""
    words = " ".join(line.strip() for line in message.splitlines())
    printable = "".join(c if c.isprintable() else repr(c)[1:-1] for c in words)
    erase_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    with suppress(OSError):
        sys.stderr.write(f"{erase_bar}nnsembed: {kind}: {printable}\n")
        sys.stderr.flush()
