"""`add` and `remove` change exactly what was asked, or nothing."""

from pathlib import Path

import numpy as np
import pytest
from support.cli import finish, run, start

import nnsembed
from nnsembed.storage.lock import write_lock

pytestmark = pytest.mark.usefixtures("folder")


def ids():
    return list(nnsembed.load("index.msgpack").ids)


def build_labelled(*labels):
    np.save("few.npy", np.eye(len(labels), 4))
    run("build", "few.npy", "--labels", "-", stdin="\n".join(labels).encode()).succeeded()


def remove(listed, *flags):
    return run("remove", "index.msgpack", "-", *flags, stdin=listed)


def test_added_points_are_found_under_the_reported_ids():
    assert run("add", "index.msgpack", "queries.npy").stderr == "Added ids 300 to 306.\n"
    rows = run("query", "index.msgpack", "queries.npy", "-k", 1).rows()
    assert rows == [[str(row), "1", str(300 + row), "0"] for row in range(7)]


def test_added_points_bring_their_labels():
    build_labelled("a", "b")
    Path("new.txt").write_text("c\n")
    run("add", "index.msgpack", "-", "--labels", "new.txt", stdin=b"9 9 9 9\n").succeeded()
    assert list(nnsembed.load("index.msgpack").labels) == ["a", "b", "c"]


def test_added_columns_are_matched_by_name():
    run("build", "-", stdin=b"x,y\n0,0\n").succeeded()
    run("add", "index.msgpack", "-", stdin=b"y,x\n1,2\n").succeeded()
    assert run("query", "index.msgpack", "-", stdin=b"2 1\n").rows()[0] == ["0", "1", "1", "0"]


def test_removing_changes_no_other_id():
    remove(b"0\n298\n").succeeded()
    assert ids() == [*range(1, 298), 299]


@pytest.mark.parametrize(
    ("labels", "listed", "flags", "left"),
    [
        ("abc", b"b\n", [], [0, 2]),
        ("abc", b"2\n", [], [0, 1]),
        ("789", b"7\n", [], [1, 2]),
        ("012", b"1\n", [], [0, 2]),
        ("a0c", b"0\nc\n", [], [0]),
        ("210", b"0\n", ["--by", "ids"], [1, 2]),
        ("210", b"0\n", ["--by", "labels"], [0, 1]),
    ],
)
def test_a_list_with_one_meaning_needs_no_flag(labels, listed, flags, left):
    build_labelled(*labels)
    remove(listed, *flags).succeeded()
    assert ids() == left


def test_numbers_that_could_be_ids_or_labels_are_not_guessed():
    build_labelled("2", "1", "0")
    assert "--by ids or --by labels" in remove(b"0\n").refusal(2)
    allowed = run("query", "index.msgpack", "queries.npy", "--allow", "-", stdin=b"0\n")
    assert "--by ids or --by labels" in allowed.refusal(2)
    assert ids() == [0, 1, 2]


@pytest.mark.parametrize(
    ("listed", "cause"),
    [(b"1\n300\n", "300"), (b"1\nx\n", "line 2"), (b"-1\n", "line 1"), (b"9" * 5000, "line 1")],
    ids=["unknown", "text", "negative", "endless"],
)
def test_one_bad_id_removes_nothing(nothing_changes, listed, cause):
    error = remove(listed).refusal()
    assert "standard input" in error
    assert cause in error


def test_one_bad_point_adds_nothing(queries, nothing_changes):
    queries[5, 0] = np.nan
    np.save("bad.npy", queries)
    assert "bad.npy: row 5" in run("add", "index.msgpack", "bad.npy").refusal()


def start_together(*commands):
    """Hold the lock until every process has said that it is waiting for it."""
    with write_lock("index.msgpack"):
        processes = [start(*command) for command in commands]
        for process in processes:
            assert b"waiting for another update" in process.stderr.readline()
        assert len(ids()) == 300
    for process in processes:
        finish(process).succeeded()


def test_updates_at_once_lose_nothing(folder):
    Path("ids.txt").write_text("0\n")
    before = set(folder.iterdir())
    add = ["add", "index.msgpack", "queries.npy"]
    start_together(add, ["remove", "index.msgpack", "ids.txt"], add)
    assert ids() == list(range(1, 314))
    assert set(folder.iterdir()) == before


def test_a_rebuild_waits_for_an_update():
    start_together(["build", "queries.npy"])
    assert len(ids()) == 7
