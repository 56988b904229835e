"""Output appears whole or not at all, with or without unnamed files."""

import errno
import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from nnsembed.errors import DataError, UsageError
from nnsembed.storage import atomic
from nnsembed.storage.atomic import atomic_write, check_writable

WRITE_AND_DIE = """
import os, signal, sys
from nnsembed.storage.atomic import atomic_write
signal.signal(signal.SIGINT, signal.SIG_DFL)
if sys.argv[3] == "named":
    vars(os).pop("O_TMPFILE", None)
with atomic_write(sys.argv[1]) as file:
    file.write(b"half")
    file.flush()
    signal.raise_signal(int(sys.argv[2]))
"""


@pytest.fixture(params=["unnamed", "named"])
def drafts(request, monkeypatch):
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    return request.param


@pytest.fixture
def old(tmp_path, drafts):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    return path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write(path, data=b"new"):
    with atomic_write(path) as file:
        file.write(data)


def test_the_old_file_stands_until_the_new_one_is_whole(old):
    with atomic_write(old) as file:
        file.write(b"new")
        file.flush()
        assert old.read_bytes() == b"old"
    assert contents(old.parent) == {"out": b"new"}


def test_the_data_reaches_the_disk_before_the_rename_and_the_folder_after(old, monkeypatch):
    synced = []

    def record(descriptor):
        status = os.fstat(descriptor)
        synced.append(
            ("folder" if stat.S_ISDIR(status.st_mode) else status.st_size, old.read_text())
        )

    monkeypatch.setattr(os, "fsync", record)
    write(old, b"newer")
    assert synced == [(5, "old"), ("folder", "newer")]


def test_a_large_write_is_synced_in_steps(old, monkeypatch):
    sizes = []
    monkeypatch.setattr(atomic, "_SYNC_BYTES", 100_000)
    monkeypatch.setattr(os, "fsync", lambda descriptor: sizes.append(os.fstat(descriptor).st_size))
    write(old, b"0123456789" * 25_000)
    assert sizes[:3] == [100_000, 200_000, 250_000]
    assert old.read_bytes() == b"0123456789" * 25_000


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_error_leaves_only_the_old_file(old, error):
    with pytest.raises(error), atomic_write(old) as file:
        file.write(b"half")
        raise error
    assert contents(old.parent) == {"out": b"old"}


def test_a_full_disk_is_reported_under_the_outputs_name(old, monkeypatch):
    def fail(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space") as caught:
        write(old)
    assert caught.value.filename == str(old)
    assert contents(old.parent) == {"out": b"old"}


def test_a_missing_folder_is_reported_under_the_outputs_name(tmp_path, drafts):
    with pytest.raises(FileNotFoundError, match="absent/out"):
        write(tmp_path / "absent/out")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_a_fatal_signal_leaves_only_the_old_file(old, drafts, number):
    command = [sys.executable, "-c", WRITE_AND_DIE, old, str(int(number)), drafts]
    assert subprocess.run(command, preexec_fn=heed_hangups).returncode == -number
    assert old.read_bytes() == b"old"
    if number != signal.SIGKILL or (drafts == "unnamed" and sys.platform == "linux"):
        assert contents(old.parent) == {"out": b"old"}


def heed_hangups():
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup


def test_signal_handlers_are_left_as_they_were(old):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    write(old)
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


def test_any_thread_may_write(old):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(write, old).result()
    assert old.read_bytes() == b"new"


def test_an_existing_mode_is_kept_and_a_new_file_follows_the_umask(old):
    old.chmod(0o604)
    umask = os.umask(0o027)
    try:
        write(old)
        write(old.with_name("new"))
    finally:
        os.umask(umask)
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in old.parent.iterdir()}
    assert modes == {"out": 0o604, "new": 0o640}


def test_a_link_is_followed_not_replaced(old):
    link = old.with_name("link")
    link.symlink_to("out")
    write(link)
    assert link.is_symlink()
    assert old.read_bytes() == b"new"


def test_the_longest_file_name_can_be_written(tmp_path, drafts):
    write(tmp_path / ("x" * 255))
    assert contents(tmp_path) == {"x" * 255: b"new"}


def test_a_fifo_is_written_not_replaced(tmp_path):
    fifo = tmp_path / "fifo"
    os.mkfifo(fifo)
    reader = os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)
    write(fifo)
    assert os.read(reader, 10) == b"new"
    assert fifo.is_fifo()
    os.close(reader)


@pytest.mark.parametrize("name", ["-", "/dev/stdout"])
def test_standard_output_is_written_in_order(capfdbinary, name):
    print("first", end=" ")
    write(name)
    assert capfdbinary.readouterr().out == b"first new"


def test_checking_an_output_changes_nothing(old):
    for output in (old, old.with_name("new"), "-", os.devnull):
        check_writable(output, [None, "absent.npy"])
    assert contents(old.parent) == {"out": b"old"}


@pytest.mark.parametrize("output", ["absent/out", ".", "new/", "out/inside", "x" * 300])
def test_an_impossible_output_is_refused(old, monkeypatch, output):
    monkeypatch.chdir(old.parent)
    with pytest.raises(DataError, match="cannot be written"):
        check_writable(output)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anything")
def test_a_write_protected_file_is_not_replaced(old):
    old.chmod(0o444)
    with pytest.raises(PermissionError):
        write(old)


@pytest.mark.parametrize("source", ["out", "./out", "soft", "hard", "out:train"])
def test_an_input_is_refused_as_output_under_any_name(old, monkeypatch, source):
    monkeypatch.chdir(old.parent)
    old.with_name("soft").symlink_to(old)
    old.with_name("hard").hardlink_to(old)
    with pytest.raises(UsageError, match="both an input and the output"):
        check_writable(old, [source])
