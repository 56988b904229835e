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


def add(rows, labels, *flags):
    Path("new.txt").write_text("".join(f"{label}\n" for label in labels))
    return run("add", "index.msgpack", "-", "--labels", "new.txt", *flags, stdin=rows)


def test_replacing_can_be_run_again_and_may_replace_every_point():
    build_labelled("a", "b")
    for first in (2, 5):
        outcome = add(b"1 1 1 1\n2 2 2 2\n3 3 3 3\n", "abc", "--replace").succeeded()
        assert f"Added ids {first} to {first + 2}, in place of" in outcome.stderr
        index = nnsembed.load("index.msgpack")
        assert (index.labels, index.points(index.ids)[:, 0].tolist()) == (list("abc"), [1, 2, 3])


def test_a_plain_add_of_known_labels_gets_a_note():
    build_labelled("a", "b")
    assert "1 in all, such as 'b'" in add(b"1 1 1 1\n2 2 2 2\n", "bc").succeeded().stderr
    assert nnsembed.load("index.msgpack").labels == list("abbc")


def test_replacing_needs_labels(nothing_changes):
    assert "goes by labels" in run("add", "index.msgpack", "queries.npy", "--replace").refusal(2)


@pytest.mark.parametrize(("listed", "by"), [(b"b\nz\n", ""), (b"1\n99\n", "--by ids")])
def test_removing_can_be_run_again(listed, by):
    build_labelled("a", "b", "c")
    for _ in range(2):
        remove(listed, "--ignore-missing", *by.split()).succeeded()
        assert ids() == [0, 2]


@pytest.mark.parametrize("flags", ["", "--replace"])
@pytest.mark.parametrize("source", ["-", "none.npy", "header.csv"])
def test_an_empty_update_succeeds_and_leaves_the_file_alone(source, flags):
    run("build", "-", stdin=b"name,x,y\na,0.5,2\nb,7,1\n").succeeded()
    np.save("none.npy", np.empty((0, 2)))
    Path("header.csv").write_text("name,x,y\n")
    before = Path("index.msgpack").stat()
    outcome = run("add", "index.msgpack", source, *flags.split()).succeeded()
    assert outcome.stderr.endswith("Added no points.\n")
    remove(b"").succeeded()
    assert Path("index.msgpack").stat().st_ino == before.st_ino


def test_labels_for_no_points_are_refused():
    build_labelled("a", "b")
    assert "1 labels" in add(b"", "c").refusal()


def test_compacting_joins_the_segments_and_changes_no_id():
    np.save("many.npy", np.random.default_rng(1).normal(size=(1500, 4)))
    run("build", "many.npy").succeeded()
    run("add", "index.msgpack", "queries.npy").succeeded()
    remove(b"3\n1506\n").succeeded()
    before = run("query", "index.msgpack", "queries.npy").rows()
    assert nnsembed.load("index.msgpack").info()["segments"] == 2
    run("compact", "index.msgpack").succeeded()
    assert nnsembed.load("index.msgpack").info()["segments"] == 1
    assert run("query", "index.msgpack", "queries.npy").rows() == before
    assert "1507 to" in run("add", "index.msgpack", "queries.npy").stderr
