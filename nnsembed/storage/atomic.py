"""Output that appears whole or not at all."""

import errno
import io
import os
import signal
import stat
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from nnsembed.errors import DataError, UsageError

FilePath = str | os.PathLike[str]

_STANDARD_OUTPUT = ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1")
_OPEN_FILES = Path("/proc/self/fd")
_SYNC_BYTES = 1 << 25


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an error.

    A link is followed, and an existing file's mode is kept. `-`, devices and pipes cannot be
    replaced, so they are written directly. A failed write raises an OSError that names `path`.
    """
    try:
        with _open_output(os.fspath(path)) as file:
            yield file
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = "standard output" if path == "-" else os.fspath(path)
        raise


def check_writable(path: FilePath, inputs: Iterable[FilePath | None] = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or that is an input."""
    name = os.fspath(path)
    if not name:
        raise UsageError("the output's name is empty: pass a file name, or - for standard output")
    try:
        if is_stream(name):
            return
        if any(_is_same_file(name, source) for source in inputs if source is not None):
            raise UsageError(f"{name} is both an input and the output: choose another output")
        with _draft(_replaceable(name)):
            pass
    except OSError as error:
        cause = "its folder does not exist" if error.errno == errno.ENOENT else error.strerror
        raise DataError(f"{name}: cannot be written ({cause}): choose another output") from None


def _is_same_file(output: str, source: FilePath) -> bool:
    """Whether `source`, which may be `-` or FILE:NAME, reads the file `output`."""
    name = os.fspath(source)
    for candidate in (0,) if name == "-" else (name, name.rpartition(":")[0]):
        with suppress(OSError):
            return os.path.samefile(candidate, output)  # noqa: PTH121 (takes a descriptor)
    return False


def is_stream(name: str) -> bool:
    if name in _STANDARD_OUTPUT or name.startswith(("/dev/fd/", "/dev/stderr")):
        return True
    path = Path(name)
    return path.exists() and not (path.is_file() or path.is_dir())


def _open_output(name: str) -> AbstractContextManager[BinaryIO]:
    if name in _STANDARD_OUTPUT:
        return _standard_output()
    return Path(name).open("ab") if is_stream(name) else _replacement(name)


@contextmanager
def _standard_output() -> Iterator[BinaryIO]:
    sys.stdout.flush()
    yield sys.stdout.buffer
    sys.stdout.buffer.flush()


def _replaceable(name: str) -> Path:
    """The file behind any links. A rename would ignore its write protection, so check that."""
    target = Path(os.path.realpath(name))
    if target.is_dir() or name.endswith(os.sep):
        raise OSError(errno.EISDIR, os.strerror(errno.EISDIR), name)
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), name)
    return target


class _SyncingFile(io.FileIO):
    """No signal interrupts fsync, so never leave it much to do."""

    _unsynced = 0

    def write(self, data: Any) -> int:
        written = super().write(memoryview(data)[:_SYNC_BYTES])
        self._unsynced += written
        if self._unsynced >= _SYNC_BYTES:
            os.fsync(self.fileno())
            self._unsynced = 0
        return written


@contextmanager
def _replacement(name: str) -> Iterator[BinaryIO]:
    target = _replaceable(name)
    with _draft(target) as (descriptor, draft):
        _inherit_permissions(descriptor, target)
        # The descriptor outlives the file object, which a wrapper such as gzip may close.
        with io.BufferedRandom(_SyncingFile(descriptor, "r+", closefd=False)) as file:
            yield file
        os.fsync(descriptor)
        with removed_on_signal(draft):
            if not draft.exists():
                # Python only follows the link in /proc when it is given some dir_fd.
                os.link(_OPEN_FILES / str(descriptor), draft, src_dir_fd=descriptor)
            draft.replace(target)
    _sync_folder(target.parent)


@contextmanager
def _draft(target: Path) -> Iterator[tuple[int, Path]]:
    """A new file beside `target`, and the hidden name that it has or may be given."""
    draft = target.with_name(f".nnsembed-{os.urandom(8).hex()}.tmp")
    descriptor = _open_unnamed(target.parent)
    try:
        if descriptor is not None:
            yield descriptor, draft
        else:
            with removed_on_signal(draft):
                descriptor = os.open(draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
                yield descriptor, draft
    except OSError as error:
        if str(draft) in (str(error.filename), str(error.filename2)):
            raise OSError(error.errno, error.strerror, str(target)) from None
        raise
    finally:
        with suppress(OSError):
            draft.unlink()
        if descriptor is not None:
            os.close(descriptor)


def _open_unnamed(folder: Path) -> int | None:
    """A file that not even SIGKILL can leave behind, where the file system offers one."""
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with suppress(OSError):
            return os.open(folder, os.O_RDWR | os.O_TMPFILE, 0o666)
    return None


@contextmanager
def removed_on_signal(draft: Path) -> Iterator[None]:
    """Have the signals that would end the process on the spot remove `draft` first."""

    def remove_and_die(number: int, _frame: object) -> None:
        draft.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    may_handle = threading.current_thread() is threading.main_thread()
    stopping = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if may_handle else ()
    fatal = [number for number in stopping if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, remove_and_die)
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def _inherit_permissions(descriptor: int, target: Path) -> None:
    """As far as this user and the file system allow."""
    with suppress(OSError):
        old = target.stat()
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
        os.fchown(descriptor, -1, old.st_gid)
        os.fchown(descriptor, old.st_uid, -1)


def _sync_folder(folder: Path) -> None:
    """Make the rename durable. Some file systems refuse, and the file is in place by now."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
