"""Data too large to hold goes through in parts. Here a few kilobytes count as large."""

import gzip
import json
import os
from pathlib import Path

import numpy as np
import pytest
from support import oracles
from support.cli import run
from support.samples import classes
from support.shards import contents_of

import nnsembed
from nnsembed.formats.spool import discard, spooled
from nnsembed.index.segment import Segment

COUNT = 9000
POINTS, QUERIES = classes(COUNT), classes(1000, seed=5)
TABLE = oracles.distance_table(QUERIES[::4], POINTS, 4)
INPUTS = ["data.npy", "data.fvecs", "data.npy.gz", "parts", "data.parquet", "-"]
LABELS = [f"p{row}" for row in range(COUNT)]


@pytest.fixture(autouse=True)
def _large(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("index.source.LARGE_BYTES", "cli.large_data.LARGE_BYTES"):
        monkeypatch.setattr(f"nnsembed.{name}", POINTS.nbytes // 2)
    for module in ("cli.large_data", "cli.nearest"):
        monkeypatch.setattr(f"nnsembed.{module}.WHOLE_BYTES", 1000)
        monkeypatch.setattr(f"nnsembed.{module}.HELD_BYTES", 1000)
    monkeypatch.setattr("nnsembed.methods.ivf.shared._FEWEST_UNFORCED", 0)
    Path("out").mkdir()
    np.save("queries.npy", QUERIES)
    np.save("data.npy", POINTS)


@pytest.fixture
def built(monkeypatch):
    """The number of rows of each segment that is built."""
    sizes, real = [], Segment.build
    monkeypatch.setattr(
        Segment,
        "build",
        lambda rows, *rest, **more: sizes.append(len(rows)) or real(rows, *rest, **more),
    )
    return sizes


def write(name, points=POINTS):
    """Return what standard input is to hold."""
    np.save("data.npy", points)
    if name == "data.fvecs":
        np.hstack([np.full((COUNT, 1), 16, np.int32), points.view(np.int32)]).tofile(name)
    elif name == "data.npy.gz":
        Path(name).write_bytes(gzip.compress(Path("data.npy").read_bytes(), 1))
    elif name == "parts":
        Path(name).mkdir()
        for number, part in enumerate(np.split(points, 12)):
            np.save(f"parts/part-{number}.npy", part)
    elif name == "data.parquet":
        arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
        vectors = arrow.FixedSizeListArray.from_arrays(points.ravel(), 16)
        parquet.write_table(arrow.table({"id": LABELS, "vector": vectors}), name)
    return Path("data.npy").read_bytes()


def found_in(path):
    with np.load(path) as found:
        return nnsembed.Neighbours(found["ids"][::4], found["distances"][::4], None)


@pytest.mark.parametrize("name", INPUTS)
def test_any_input_gives_the_bytes_that_python_does(name, built):
    flags = ["--p", 4, "--expect", 2000, "-o", "out/index"]
    run("build", name, *flags, stdin=write(name)).succeeded()
    assert built == [COUNT // 10] * 10
    labels = LABELS if name == "data.parquet" else None
    nnsembed.build(POINTS, p=4, expect=2000, labels=labels).save("expected")
    assert contents_of(Path("out")) == {"index": Path("expected").read_bytes()}


def test_a_file_of_many_segments_is_searched_and_described_as_one():
    Path("index").write_bytes(run("build", "data.npy", "--p", 4, "-o", "-").succeeded().output)
    facts = json.loads(run("info", "index", "--json").succeeded().stdout)
    assert (facts["segments"], facts["method"], facts["distinct_points"]) == (10, "ivf", COUNT)
    assert facts["bytes"]["points"] == POINTS.nbytes
    assert "share one model" in run("info", "index").succeeded().stdout
    found = nnsembed.load("index").query(QUERIES[::4])
    assert oracles.recall(found.ids, TABLE) >= 0.93
    assert np.median(found.distance_evaluations) < COUNT / 20


@pytest.mark.parametrize("flags", [["--method", "boxes"], ["--radius", 0.1, "--expect", 1]])
def test_a_guarantee_or_another_method_gets_one_segment(flags, built):
    run("build", "data.npy", *flags).succeeded()
    assert built == [COUNT]


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.parametrize("flags", [[], ["--exact"]])
def test_nearest_takes_a_part_at_a_time_unless_it_can_search_in_place(name, flags, built):
    run(
        "nearest", name, "queries.npy", "--p", 4, *flags, "-o", "out/found.npz", stdin=write(name)
    ).succeeded()
    assert (built == [COUNT]) == (name == "data.npy" and not flags)
    assert sum(built) == COUNT
    oracles.assert_honest(found := found_in("out/found.npz"), TABLE)
    assert oracles.recall(found.ids, TABLE) >= (1 if flags else 0.93)
    assert list(contents_of(Path("out"))) == ["found.npz"]


@pytest.mark.parametrize("name", ["data.npy", "parts", "-"])
def test_nearest_with_a_filter_a_range_or_a_check(name):
    stdin, is_allowed = write(name), (np.arange(COUNT) >= 4000) & (np.arange(COUNT) % 2 == 0)
    np.savetxt("allowed.txt", np.flatnonzero(is_allowed), "%d")
    nearest = ["nearest", name, "queries.npy", "--p", 4, "--exact", "-o", "out/found.npz"]
    outcome = run(*nearest, "--allow", "allowed.txt", "--check", 9, stdin=stdin).succeeded()
    assert "recall 1.000 on 9" in outcome.stderr
    oracles.assert_exact(found_in("out/found.npz"), np.where(is_allowed, TABLE, np.inf))
    run(*nearest, "--within", 0.7, stdin=stdin).succeeded()
    assert (found_in("out/found.npz").ids >= 0).sum() == (TABLE <= 0.7).sum() > 0


def test_a_filter_that_passes_nothing_and_a_mask_in_one_pass():
    assert (nnsembed.nearest(POINTS, QUERIES[:2], allow=[]).ids == -1).all()
    is_allowed = np.arange(COUNT) % 1000 == 999
    found = nnsembed.nearest(POINTS, QUERIES[::4], p=4, allow=is_allowed, labels=LABELS)
    oracles.assert_exact(found, np.where(is_allowed, TABLE, np.inf))


def test_labels_of_a_stream_come_back():
    write("data.parquet")
    rows = run("nearest", "data.parquet", "queries.npy", "-k", 1).rows()
    assert all(label == f"p{id_}" for _, _, id_, _, label in rows)


@pytest.mark.parametrize("command", ["nearest parts", "query index.msgpack"])
def test_the_neighbour_graph_is_written_block_by_block(command, monkeypatch):
    monkeypatch.setattr("nnsembed.index.snapshot.OWN_CELLS_PER_BLOCK", 3000)
    write("parts")
    run("build", "data.npy", "--expect", 2000).succeeded()
    asked, search = [], nnsembed.Index._search
    monkeypatch.setattr(
        nnsembed.Index,
        "_search",
        lambda *given, **how: asked.append(len(given[1])) or search(*given, **how),
    )
    run(*command.split(), "--self", "-k", 5, "-o", "out/found.npz").succeeded()
    assert (sum(asked), max(asked) <= 500) == (COUNT, True)
    table = oracles.distance_table(POINTS[::40], POINTS, 2)
    table[np.arange(len(table)), np.arange(0, COUNT, 40)] = np.inf
    assert oracles.recall(found_in("out/found.npz").ids[::10], table) >= 0.92


@pytest.mark.parametrize("name", ["data.npy", "parts", "-"])
@pytest.mark.parametrize("command", ["build", "nearest"])
def test_a_bad_row_in_a_late_part_is_named_and_nothing_is_left(name, command):
    points = POINTS.copy()
    points[8765, 3] = np.inf
    queries = ["queries.npy"] * (command == "nearest")
    outcome = run(command, name, *queries, "-o", "out/found", stdin=write(name, points))
    assert "row 8765, column 3 holds inf" in outcome.refusal()
    assert not contents_of(Path("out"))


def test_a_spool_widens_for_a_late_block_and_gives_its_disk_back():
    blocks = [np.ones((3000, 100), np.uint8), np.full((3000, 100), 0.1)]
    with spooled(blocks, "out/index", is_named=False) as rows:
        np.testing.assert_array_equal(rows, np.concatenate(blocks))
        discard(np.asarray(rows)[:4501])
        assert (rows[4501:] == 0.1).all()
        assert 512 * os.fstat(rows.file.fileno()).st_blocks < 0.3 * rows.nbytes
