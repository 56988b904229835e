"""Updates of one file take turns."""

import errno
import fcntl
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import cli

from nnsembed.errors import NnsembedWarning
from nnsembed.storage.atomic import atomic_write
from nnsembed.storage.lock import write_lock


@pytest.fixture
def counter(tmp_path):
    path = tmp_path / "counter"
    path.write_text("0")
    return path


def increment(path):
    with write_lock(path), atomic_write(path) as file:
        file.write(b"%d" % (int(path.read_text()) + 1))


@pytest.mark.filterwarnings("ignore:waiting for another update")
def test_updates_at_once_lose_nothing_and_leave_no_litter(counter):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(increment, [counter] * 100))
    assert counter.read_text() == "100"
    assert list(counter.parent.iterdir()) == [counter]


def test_a_file_system_without_locks_gets_a_warning_and_its_update(counter, monkeypatch):
    def refuse(*_arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with pytest.warns(NnsembedWarning, match="one update of it at a time"):
        increment(counter)
    assert counter.read_text() == "1"


def test_updates_read_through_the_locked_descriptor(tmp_path, monkeypatch):
    """As they must on SMB, where a lock bars every other."""
    monkeypatch.chdir(tmp_path)
    np.save("points.npy", np.eye(4))
    builds = [("build", "points.npy"), ("build", "points.npy", "--shards", 2, "-o", "manifest")]
    for build in builds:
        cli.run(*build).succeeded()
    real_open = Path.open

    def open_unless_locked(path, mode="r", *arguments, **options):
        file = real_open(path, mode, *arguments, **options)
        if mode == "rb":
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                fcntl.flock(file, fcntl.LOCK_UN)
            except BlockingIOError:
                file.close()
                raise PermissionError(errno.EACCES, "Permission denied", str(path)) from None
        return file

    monkeypatch.setattr(Path, "open", open_unless_locked)
    cli.run("add", "index.msgpack", "points.npy").succeeded()
    cli.run("remove", "index.msgpack", "-", stdin=b"1").succeeded()
    cli.run(*builds[1], "--p", 3).succeeded()
