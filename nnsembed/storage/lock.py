"""One writer at a time.

The lock is on the file itself. A lock file beside it would be litter after every killed job.
"""

import errno
import fcntl
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from nnsembed.errors import NnsembedWarning
from nnsembed.storage.atomic import FilePath

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_held: dict[tuple[int, int, str], BinaryIO] = {}  # A key is a process, a thread and a real path.


@contextmanager
def write_lock(path: FilePath) -> Iterator[BinaryIO | None]:
    """Wait until no one else is updating `path`. Replacing the file must be the block's last step.

    It yields the locked file, if there is one. Read through that: on SMB, no other descriptor can.
    Readers take no lock: they keep the file that they opened. A thread may take its lock again.
    """
    target, holder = Path(path), (os.getpid(), threading.get_ident(), os.path.realpath(path))
    if holder in _held:
        _held[holder].seek(0)
        yield _held[holder]
        return
    while path != "-" and target.is_file():
        with target.open("r+b") as file:  # NFS locks only files that are open for writing
            _acquire(file.fileno(), target)
            # Whoever held the lock may have put a new file at this path.
            if os.path.samestat(os.fstat(file.fileno()), target.stat()):
                try:
                    _held[holder] = file
                    yield file
                finally:  # a mapping shares the descriptor, and would keep the lock
                    _held.pop(holder, None)
                    with suppress(OSError):
                        fcntl.flock(file.fileno(), fcntl.LOCK_UN)
                return
    yield None


def _acquire(descriptor: int, path: Path) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        warnings.warn(f"waiting for another update of {path}", NnsembedWarning, stacklevel=1)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        message = f"the file system cannot lock {path}: run one update of it at a time"
        warnings.warn(message, NnsembedWarning, stacklevel=1)
