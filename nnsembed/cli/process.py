"""What the executable changes about its own process: signals, streams and BLAS threads."""

import gc
import io
import os
import signal
import sys
from contextlib import suppress
from typing import Any, NoReturn

STANDARD_OUTPUT = "standard output"


def prepare() -> None:
    """Call before NumPy is imported."""
    # nnsembed runs its own threads. OpenBLAS's would slow start-up and then compete with them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Dask would log tracebacks for failures that get their own line, and remark on large messages.
    os.environ.setdefault("DASK_LOGGING", "{'distributed.client': 'critical'}")
    os.environ.setdefault("DASK_DISTRIBUTED__ADMIN__LARGE_GRAPH_WARNING_THRESHOLD", "1TB")
    _stop_at_once_on_signals()
    _open_streams()


def finish(exit_code: int) -> NoReturn:
    """Exit without a second complaint about output that could not be written."""
    with suppress(OSError):
        sys.stdout.close()
    gc.freeze()  # spares the interpreter a last collection over every module
    sys.exit(exit_code)


def _stop_at_once_on_signals() -> None:
    """Python's handlers wait for a long NumPy call to end, and the default action does not.

    There is nothing to tidy up: `storage.atomic` sees to drafts, and locks die with the process.
    """
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) == signal.SIG_IGN:
            continue
        # The first process of a container is immune to the default action.
        signal.signal(number, _exit_on_signal if os.getpid() == 1 else signal.SIG_DFL)


def _exit_on_signal(number: int, _frame: object) -> NoReturn:
    sys.exit(128 + number)


class _NamedOutput(io.FileIO):
    """Standard output, whose errors say so."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            error.filename = STANDARD_OUTPUT
            raise


def _open_streams() -> None:
    # A closed stream's number would go to the next file opened. Read-only, it still fails a write.
    while (spare := os.open(os.devnull, os.O_RDONLY)) <= 2:
        pass
    os.close(spare)
    sys.stdin = sys.stdin or os.fdopen(0, closefd=False)
    sys.stderr = sys.stderr or io.StringIO()
    # Buffered even under PYTHONUNBUFFERED, where a short write to a full disk would go unnoticed.
    sys.stdout = io.TextIOWrapper(
        io.BufferedWriter(_NamedOutput(1, "w", closefd=False)),
        encoding=getattr(sys.stdout, "encoding", None),
        errors="backslashreplace",
    )
