"""Shards from the shell."""

import gzip
import json
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support import cli
from support.samples import gaussian
from support.shards import contents_of, shard_files

import nnsembed
from nnsembed.formats import ReadOptions
from nnsembed.formats.large import spooled_points

POINTS = gaussian(90, 6).astype(np.float32)
_TEXT = "".join(",".join(map(repr, row)) + "\n" for row in POINTS.tolist()).encode()
_NAMED = b"name,a,b,c,d,e,f\n" + b"".join(
    b"row%d,%b\n" % numbered for numbered in enumerate(_TEXT.splitlines())
)


@pytest.fixture(autouse=True)
def _in_a_folder_of_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    np.save("points.npy", POINTS)
    np.save("fortran.npy", np.asfortranarray(POINTS.astype(">f8")))
    np.save("last.npy", POINTS.reshape(90, 2, 3).transpose(1, 2, 0))
    np.savez("points.npz", points=POINTS)
    np.hstack([np.full((90, 1), 6, np.int32), POINTS.view(np.int32)]).tofile("points.fvecs")
    Path("points.fbin").write_bytes(np.array([90, 6], "<u4").tobytes() + POINTS.tobytes())
    Path("named.csv.gz").write_bytes(gzip.compress(_NAMED))
    Path("labels.txt").write_text("".join(f"l{row}\n" for row in range(90)))
    Path("weights.txt").write_text("1 2 3 0 5 6")


@pytest.mark.parametrize(
    "arguments",
    [
        "points.npy --p 4 --labels labels.txt --weights weights.txt --calibrate points.npy",
        "points.npy --norm schatten --p 1 --shape 2x3",
        "points.npy --columns 2-4 --label-column 1",
        "fortran.npy",
        "last.npy --norm schatten --stack-axis last",
        "points.npz:points",
        "points.fvecs",
        "points.fbin",
        "named.csv.gz",
        "-",
    ],
)
def test_any_input_gives_the_unsharded_answers_and_leaves_no_litter(arguments):
    outcomes = []
    for index, options in {"whole": [], "out/index": ["--shards", 4]}.items():
        cli.run("build", *arguments.split(), "-o", index, *options, stdin=_TEXT).succeeded()
        graph = cli.run("query", index, "--self", "--exact").rows()
        outcomes.append((graph, nnsembed.load(index).column_names))
    assert outcomes[0] == outcomes[1]
    assert len(contents_of(Path("out"))) == 5


@pytest.mark.parametrize("listed", ["3\n80\n", "l3\nl80\n"])
def test_ids_and_labels_may_be_allowed(listed):
    cli.run("build", "points.npy", "--labels", "labels.txt", "--shards", 4).succeeded()
    outcome = cli.run("query", "index.msgpack", "points.npy", "--allow", "-", stdin=listed.encode())
    assert {(row[2], row[4]) for row in outcome.rows()} == {("3", "l3"), ("80", "l80")}


def test_info_lists_the_shards():
    cli.run("build", "points.npy", "--shards", 2, "-o", "out/index").succeeded()
    names = [path.name for path in shard_files(Path("out"))]
    facts = json.loads(cli.run("info", "out/index", "--json").stdout)
    assert (facts["points"], [shard["file"] for shard in facts["shards"]]) == (90, names)
    assert re.search(rf"{names[1]} +45 +45", cli.run("info", "out/index").stdout)


def test_a_missing_shard_gives_no_partial_answer():
    cli.run("build", "points.npy", "--shards", 2, "-o", "out/index").succeeded()
    shard_files(Path("out"))[1].unlink()
    outcome = cli.run("query", "out/index", "points.npy")
    assert "is missing" in outcome.refusal()
    assert not outcome.output


@pytest.mark.parametrize("text", [b"", _TEXT + b"1,2\n"])
def test_bad_input_leaves_nothing_behind(text):
    cli.run("build", "-", "--shards", 2, "-o", "out/index", stdin=text).refusal()
    assert not contents_of(Path("out"))


@pytest.mark.parametrize(
    "arguments",
    [
        "build points.npy --scheduler tcp://127.0.0.1:1",
        "build points.npy --shards 0",
        "build - --shards 2 -o -",
        "query index.msgpack points.npy --scheduler tcp://127.0.0.1:1",
    ],
)
def test_bad_usage_is_refused(arguments):
    cli.run("build", "points.npy").succeeded()
    assert "shards" in cli.run(*arguments.split()).refusal(2)


def test_the_copy_that_a_killed_build_left_is_removed():
    Path("out/.index.input-0123456789abcdef.npy").touch()
    cli.run("build", "-", "--shards", 2, "-o", "out/index", stdin=_TEXT).succeeded()
    assert len(contents_of(Path("out"))) == 3


def test_a_stream_is_copied_in_flat_memory():
    with gzip.open("large.npy.gz", "wb", compresslevel=1) as file:
        np.save(file, np.zeros((1 << 18, 128), np.uint8))
    tracemalloc.start()
    with spooled_points(
        "large.npy.gz", ReadOptions(), 1 << 20, "out/index", False, True, print
    ) as table:
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < table.values.nbytes / 4


@pytest.mark.skipif(not Path("/proc/self/smaps").exists(), reason="needs Linux")
def test_a_finished_shard_s_rows_leave_memory():
    np.save("wide.npy", gaussian(200, 2048))
    points = np.load("wide.npy", mmap_mode="r")
    nnsembed.build(points, shards=4, output="out/index")
    resident = re.search(r"/wide\.npy\n.*?Rss: +(\d+)", Path("/proc/self/smaps").read_text(), re.S)
    assert 1024 * int(resident[1]) < points.nbytes / 4
