"""Updates of one file take turns."""

import errno
import fcntl
from concurrent.futures import ThreadPoolExecutor

import pytest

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
