"""What nnsembed raises. Every message is one line that names the cause and, if known, the cure."""

import sys
import warnings
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

Result = TypeVar("Result")

_NAMES_FLAGS = ContextVar("names_flags", default=False)


class NnsembedError(ValueError):
    """Base of every error that nnsembed raises on purpose."""


class UsageError(NnsembedError):
    """An option is out of range or contradicts another. The command line exits with 2."""


class DataError(NnsembedError):
    """Points, labels or a file cannot be used. The command line exits with 1."""


class NnsembedWarning(UserWarning):
    """Something was skipped, assumed or left unfinished. The command line prints it on stderr."""


class StackAxisWarning(NnsembedWarning):
    """The command line leaves this one out, as its readers say the same in terms of flags."""


def option(keyword: str, value: str | None = None) -> str:
    """Spell an option as the caller would: `--norm lp` in a command, and `norm='lp'` in Python."""
    flag = "-k" if keyword == "k" else f"--{keyword.replace('_', '-')}"
    if value is None:
        return worded(flag, keyword)
    return worded(f"{flag} {value}", f"{keyword}={value!r}")


def worded(for_commands: str, for_python: str) -> str:
    return for_commands if names_flags() else for_python


def names_flags() -> bool:
    return _NAMES_FLAGS.get()


def naming_flags(task: Callable[..., Result], *arguments: Any) -> Result:
    """Run a task for the command line, so that its messages name flags instead of keywords."""
    context = copy_context()
    context.run(_NAMES_FLAGS.set, True)
    return context.run(task, *arguments)


def warn_caller(message: str, category: type[Warning] = NnsembedWarning) -> None:
    """Warn at the line that called into nnsembed, however deep the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "nnsembed":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def how_to_install(extra: str) -> str:
    """The cure for a missing optional dependency."""
    return f'run pip install ".[{extra}]" in the nnsembed folder'
