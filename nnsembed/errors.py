"""What nnsembed raises. Every message is one line that names the cause and, if known, the cure."""

import sys
import warnings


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


def warn_caller(message: str, category: type[Warning] = NnsembedWarning) -> None:
    """Warn at the line that called into nnsembed, however deep the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "nnsembed":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def how_to_install(extra: str) -> str:
    """The cure for a missing optional dependency."""
    return f'run pip install ".[{extra}]" in the nnsembed folder'
