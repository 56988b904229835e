import io
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import oracles
from support.cli import run
from support.embeddings import matrices, norms, paper_formula, vectors

POINTS = vectors("gaussian")
CENTRED = POINTS - np.median(POINTS, axis=0)


@pytest.fixture(autouse=True)
def folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("data.npy", POINTS)


@pytest.fixture
def saved_map():
    run("embed", "data.npy", "--p", 4, "--save", "map", "-o", "fitted.npy").succeeded()
    return "map"


def assert_embedded(centred, p, q=2):
    assert_allclose(np.load("embedded.npy"), paper_formula(centred, p, q), rtol=1e-6, atol=1e-9)


def test_the_default_output_holds_the_papers_formula():
    outcome = run("embed", "data.npy", "--norm", "lp", "--p", 6, "--q", 3).succeeded()
    assert (outcome.stdout, outcome.stderr) == ("", "")
    assert_embedded(CENTRED, 6, 3)


def test_a_snowflake_is_announced():
    assert "snowflake" in run("embed", "data.npy", "--p", 1.5).succeeded().stderr
    assert_embedded(CENTRED, 1.5)


def test_the_exponent_announced_for_infinity_is_the_one_used():
    note = run("embed", "data.npy", "--p", "inf").succeeded().stderr
    assert_embedded(CENTRED, float(note.split()[-1]))


@pytest.mark.parametrize("flags", [[], ["--p", 4, "--norm", "lp"], ["--report"]])
def test_a_saved_map_keeps_its_shift_for_new_points(saved_map, flags):
    np.save("new.npy", POINTS[:9] + 5)
    run("embed", "new.npy", "--using", saved_map, *flags).succeeded()
    assert_embedded(CENTRED[:9] + 5, 4)


def test_a_saved_map_finds_columns_by_name():
    np.savetxt("data.csv", POINTS[:, :3], delimiter=",", header="x,y,z", comments="")
    np.savetxt("new.csv", POINTS[:, 2::-1], delimiter=",", header="z,y,x", comments="")
    run("embed", "data.csv", "--p", 4, "--save", "map").succeeded()
    run("embed", "new.csv", "--using", "map").succeeded()
    assert_embedded(CENTRED[:, :3], 4)


@pytest.mark.parametrize("flags", [["--p", 4], ["--using", "map"]])
def test_a_pipe_carries_only_the_points(saved_map, flags):
    outcome = run("embed", "-", "-o", "-", "--report", *flags, stdin=Path("data.npy").read_bytes())
    assert_array_equal(np.load(io.BytesIO(outcome.succeeded().output)), np.load("fitted.npy"))
    assert "largest stretch" in outcome.stderr


def test_an_empty_stream_gives_no_rows(saved_map):
    run("embed", "-", "--using", saved_map).succeeded()
    assert np.load("embedded.npy").shape == (0, 12)


def test_the_report_puts_each_figure_beside_its_bound():
    lines = run("embed", "data.npy", "--p", 6, "--report").succeeded().stdout.splitlines()
    stretch, average = ([float(cell) for cell in line.split()[-2:]] for line in lines[1:3])
    assert 1 < stretch[0] < stretch[1] == 3
    assert 1 < average[0] < average[1] == 6
    assert "exact, over all 19,900 pairs" in lines[4]


def test_the_weak_case_is_announced():
    np.save("heavy.npy", vectors("heavy-tailed"))
    assert "one column" in run("embed", "heavy.npy", "--p", 4, "--weak").succeeded().stderr
    assert np.load("embedded.npy").shape == (200, 1)


def test_flat_matrices_embed_with_their_shape():
    stack = matrices("wide")
    np.save("flat.npy", stack.reshape(60, 15))
    assert "--shape" in run("embed", "flat.npy", "--norm", "schatten").refusal()
    run("embed", "flat.npy", "--norm", "schatten", "--shape", "3x5", "--p", 3).succeeded()
    images = np.load("embedded.npy")
    assert np.linalg.norm(images.mean(axis=0)) < 2e-3 * norms(images, 2).mean()


@pytest.mark.parametrize("scale", [1e-200, 1e300])
def test_the_output_keeps_extreme_magnitudes(scale):
    np.save("scaled.npy", POINTS * scale)
    run("embed", "scaled.npy", "--p", 4).succeeded()
    assert_allclose(np.load("embedded.npy") / scale, paper_formula(CENTRED, 4, 2), atol=1e-6)


def test_memory_does_not_grow_with_the_output():
    np.save("bytes.npy", np.random.default_rng(0).integers(0, 256, (80_000, 100), np.uint8))
    tracemalloc.start()
    try:
        run("embed", "bytes.npy", "--p", 4, "--threads", 1).succeeded()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < Path("embedded.npy").stat().st_size / 3


def test_a_late_bad_row_is_named_and_spares_the_old_output(saved_map):
    points = np.zeros((70_000, 12), np.float32)
    points[69_999, 3] = np.nan
    np.save("bad.npy", points)
    before = Path("fitted.npy").read_bytes()
    error = run("embed", "bad.npy", "--using", saved_map, "-o", "fitted.npy").refusal()
    assert "bad.npy: row 69999" in error
    assert Path("fitted.npy").read_bytes() == before


def test_bad_weights_are_blamed_on_their_file():
    np.savetxt("weights.txt", np.ones(5))
    assert "weights.txt: " in run("embed", "data.npy", "--weights", "weights.txt").refusal()


@pytest.mark.parametrize(
    "flags",
    [
        ["--p", 2, "--q", 3],
        ["--using", "map", "--p", 3],
        ["--using", "map", "--weak"],
        ["--using", "map", "--save", "other"],
        ["--using", "map", "-o", "map"],
        ["--save", "embedded.npy"],
        ["--save", "data.npy"],
        ["--save", "-", "-o", "-"],
    ],
)
def test_contradictions_are_usage_errors(saved_map, flags):
    run("embed", "data.npy", *flags).refusal(2)
    assert not Path("embedded.npy").exists()


@pytest.mark.parametrize("p", [2, 6])
def test_the_report_counts_the_neighbours_that_l2_finds(tmp_path, p):
    points = np.random.default_rng(0).normal(size=(150, 20))
    np.save(tmp_path / "points.npy", points)
    outcome = run(
        "embed", tmp_path / "points.npy", "--p", p, "--report", "-o", tmp_path / "out.npy"
    )
    table = oracles.distance_table(points, points, p) + np.diag(np.full(150, np.inf))
    lines = outcome.succeeded().stdout.splitlines()[-2:]
    for line, images in zip(lines, (np.load(tmp_path / "out.npy"), points), strict=True):
        ids = oracles.distance_table(images, images, 2).argsort()[:, 1:11]
        assert line.endswith(f" {oracles.recall(ids, table):.0%}")
