"""An update that is killed or runs out of disk leaves the old index or the new one, whole."""

import errno
import itertools
import os
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from support import cli, oracles
from support.samples import gaussian
from support.shards import contents_of

import nnsembed
from nnsembed.shards.manifest import Shard
from nnsembed.storage import atomic
from nnsembed.storage.lock import write_lock

POINTS, NEW = gaussian(90, 4), gaussian(6, 4, seed=1)
EVERY = np.vstack([POINTS, NEW])
# Each update, and the ids that it leaves. The first point of the shards has gone before.
UPDATES = {
    "add index new.npy --labels new.txt": range(1, 96),
    "add index new.npy --labels old.txt --replace": range(7, 96),
    "remove index few.txt": [1, *range(3, 90)],
    "remove index old.txt": range(7, 90),
    "compact index": range(1, 90),
}
STEPS = [(atomic._SyncingFile, "write"), (os, "fsync"), (os, "link"), (os, "replace")]


@pytest.fixture(params=["manifest", "file", "large file"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = [f"p{row}" for row in range(90)]
    np.save("new.npy", NEW)
    Path("new.txt").write_text("".join(f"n{row}\n" for row in range(6)))
    Path("old.txt").write_text("".join(f"p{row}\n" for row in range(1, 7)))
    Path("few.txt").write_text("p2\n")
    if request.param == "large file":
        monkeypatch.setattr("nnsembed.index.source.LARGE_BYTES", 1000)
        monkeypatch.setattr("nnsembed.index.source._LARGE_SEGMENTS", 2)
    options = {"shards": 3, "output": "index"} if request.param == "manifest" else {}
    index = nnsembed.build(POINTS, labels=labels, **options)
    index.remove(0)
    index.save("index")
    return tmp_path


def failing_at(step, fail, steps):
    """Patch the calls that change the disk, so that the one of this number fails."""
    count = itertools.count()

    def patched(owner, name):
        real = getattr(owner, name)

        def call(*arguments, **options):
            return fail() if next(count) == step else real(*arguments, **options)

        return mock.patch.object(owner, name, call)

    return [patched(*each) for each in steps]


def surviving_ids():
    index = nnsembed.load("index")
    table = np.where(
        np.isin(np.arange(96), index.ids), oracles.distance_table(NEW, EVERY, 2), np.inf
    )
    oracles.assert_exact(index.query(NEW), table)
    return index.ids.tolist()


def restore(folder, contents):
    for path in folder.iterdir():
        path.unlink()
    for name, data in contents.items():
        (folder / name).write_bytes(data)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("update", UPDATES)
def test_a_kill_at_any_step(folder, update):
    before, old, new = contents_of(folder), list(range(1, 90)), list(UPDATES[update])
    for step in itertools.count():
        if not (child := os.fork()):
            try:
                kill = lambda: os.kill(os.getpid(), signal.SIGKILL)  # noqa: E731
                for patch in failing_at(step, kill, [*STEPS, (os, "unlink")]):
                    patch.start()
                os._exit(cli.run(*update.split(), "--threads", 1).code)
            finally:
                os._exit(1)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if code != -signal.SIGKILL:
            break
        ids = surviving_ids()
        assert ids in (old, new)
        if ids != new:
            cli.run(*update.split()).succeeded()
            assert surviving_ids() == new
        restore(folder, before)
    assert (code, surviving_ids()) == (0, new)
    assert step > 4


@pytest.mark.parametrize("update", UPDATES)
def test_a_full_disk_at_any_step(folder, update):
    def fail():
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before, refused = contents_of(folder), 0
    for step in range(16):
        for patch in failing_at(step, fail, STEPS):
            patch.start()
        try:
            outcome = cli.run(*update.split())
        finally:
            mock.patch.stopall()
        if outcome.code:
            assert "No space left" in outcome.refusal()
            assert contents_of(folder) == before
            refused += 1
        else:
            assert surviving_ids() == list(UPDATES[update])
            restore(folder, before)
    assert refused >= 4


@pytest.mark.parametrize("folder", ["manifest"], indirect=True)
class TestBesideAnUpdate:
    def test_a_reader_keeps_the_shards_that_it_has_opened(self, folder):
        reader = nnsembed.load("index")
        expected = nnsembed.load("index").neighbour_graph(3)
        cli.run("remove", "index", "old.txt").succeeded()
        cli.run("compact", "index").succeeded()
        oracles.assert_same(reader.neighbour_graph(3), expected)

    def test_a_reader_that_was_overtaken_opens_the_new_manifest(self, folder):
        real, updates = Shard.open, [["remove", "index", "old.txt"]]

        def open_after_an_update(*arguments):
            if updates:
                cli.run(*updates.pop()).succeeded()
            return real(*arguments)

        with mock.patch.object(Shard, "open", open_after_an_update):
            assert surviving_ids() == list(range(7, 90))

    def test_writers_take_turns_and_lose_nothing(self, folder):
        commands = "add index new.npy --labels new.txt", "remove index old.txt", "compact index"
        with write_lock("index"):
            processes = [cli.start(*command.split()) for command in commands]
            for process in processes:
                assert b"waiting for another update" in process.stderr.readline()
        while any(process.poll() is None for process in processes):
            assert len(surviving_ids()) in (89, 95, 83)
        assert all("other builds" not in cli.finish(each).succeeded().stderr for each in processes)
        assert surviving_ids() == list(range(7, 96))
