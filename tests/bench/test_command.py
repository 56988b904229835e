import json
from unittest import mock

import numpy as np
import pytest
from support import fake_peers
from support.cli import run

import nnsembed
from nnsembed.bench.peers.scans import NumpyScan
from nnsembed.bench.survey import hold_out


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    np.save("points.npy", rng.normal(size=(600, 12)).astype(np.float32))
    np.save("queries.npy", rng.normal(size=(30, 12)))
    np.save("narrow.npy", np.zeros((3, 5)))
    np.save("one.npy", np.zeros((1, 12)))
    np.save("none.npy", np.zeros((0, 12)))


def figures(*arguments):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    output = run("bench", *arguments, "--json", "-").succeeded().stdout
    return json.loads(output, parse_constant=refuse)


def test_every_figure_is_printed():
    text = run("bench", "points.npy", "queries.npy", "--p", 4).succeeded().stdout
    assert "600 points of 12 float32, l_4; queries 30, k 10, threads 1" in text
    headings = [
        "recall",
        "queries/s",
        "x scan",
        "worst ratio",
        "evaluations",
        "median ms",
        "p99 ms",
    ]
    for words in [*headings, "build time", "file size", "--recall 0.95", "--effort", "exact"]:
        assert words in text
    assert "nnsembed nearest" in text.partition("The whole job")[2]


def test_the_figures_agree_with_each_other():
    saved = figures("points.npy", "--p", "inf", "-k", 5, "--calibrate", "queries.npy")
    problem, (default, *efforts, scan) = saved["problem"], saved["results"]
    assert [problem[key] for key in ("points", "queries", "p", "k")] == [540, 60, "inf", 5]
    assert (scan["recall"], scan["worst_ratio"], scan["speed_up_over_scan"]) == (1, 1, 1)
    assert default["recall"] >= 0.9
    for row in (default, *efforts):
        speed_up = row["queries_per_second"] / scan["queries_per_second"]
        assert row["speed_up_over_scan"] == pytest.approx(speed_up)
        assert 0 < row["latency_median_ms"] <= row["latency_p99_ms"]
        assert row["recall"] == 1 or row["worst_ratio"] > 1
    assert saved["machine"]["versions"]["numpy"] == np.__version__


def test_peers_are_measured_or_named():
    kinds = [NumpyScan, fake_peers.Missing]
    with mock.patch("nnsembed.cli.bench.peer_kinds", return_value=kinds):
        saved = figures("points.npy", "--norm", "schatten", "--shape", "3x4", "--p", 1, "--peers")
    assert (saved["results"][-1]["method"], saved["results"][-1]["recall"]) == (NumpyScan.name, 1)
    assert {row["peer"] for row in saved["against_best_peer"]} == {NumpyScan.name}
    assert list(saved["left_out"]) == ["missing"]
    ours, scan = saved["whole_job"]["results"]
    ratio = pytest.approx(scan["seconds"] / ours["seconds"])
    assert saved["whole_job"]["against_best_peer"] == {"peer": NumpyScan.name, "speed_ratio": ratio}


def test_the_plot_is_a_png(tmp_path):
    pytest.importorskip("matplotlib")
    run("bench", "points.npy", "--plot", "curve.png").succeeded()
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_k_is_cut_to_the_number_of_points():
    saved = figures("narrow.npy")
    assert (saved["problem"]["k"], saved["results"][0]["recall"]) == (2, 1)


def test_many_queries_are_sampled_with_a_note():
    np.save("many.npy", np.random.default_rng(1).normal(size=(1001, 5)))
    with mock.patch("nnsembed.bench.survey._LATENCY_SECONDS", 0):
        outcome = run("bench", "narrow.npy", "many.npy").succeeded()
    assert "1,000 of the 1,001 queries" in outcome.stderr
    assert "queries 1,000" in outcome.stdout


def test_the_whole_job_answers_every_query_and_is_scored_on_the_sample():
    np.save("many.npy", np.random.default_rng(1).normal(size=(1200, 12)))
    with (
        mock.patch("nnsembed.bench.survey._LATENCY_SECONDS", 0),
        mock.patch("nnsembed.nearest", wraps=nnsembed.nearest) as nearest,
    ):
        job = figures("points.npy", "many.npy", "--p", 4, "--method", "scan")["whole_job"]
    assert len(nearest.call_args.args[1]) == job["queries"] == 1200
    assert nearest.call_args.kwargs["method"] == "scan"
    assert [(row["method"], row["recall"]) for row in job["results"]] == [("nnsembed nearest", 1)]
    assert job["against_best_peer"] is None


def test_held_out_queries_are_not_indexed():
    points, queries = hold_out(np.arange(50)[:, None], seed=0)
    assert len(queries) == 5
    assert sorted([*points.flat, *queries.flat]) == list(range(50))


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["one.npy"], 1, "one.npy: one point leaves none"),
        (["points.npy", "none.npy"], 1, "none.npy: "),
        (["points.npy", "narrow.npy"], 1, "narrow.npy: each point has 5 columns"),
        (["points.npy", "--calibrate", "narrow.npy"], 1, "narrow.npy: each point has 5 columns"),
        (["points.npy", "--json", "absent/figures.json"], 1, "cannot be written"),
        (["points.npy", "--json", "points.npy"], 2, "both an input and the output"),
        (["points.npy", "--plot", "curve.doc"], 2, "plot"),
        (["points.npy", "--peer-time-limit", 5], 2, "--peers"),
    ],
)
def test_bad_input_is_refused_before_the_build(arguments, code, words):
    with mock.patch("nnsembed.build", side_effect=AssertionError):
        assert words in run("bench", *arguments).refusal(code)


@pytest.mark.parametrize("norm, title", [("schatten", "Schatten-2"), ("riemann", "riemann, p=2")])
def test_the_title_names_the_norm(norm, title):
    np.save("diagonal.npy", np.eye(3) * np.random.default_rng(0).uniform(1, 2, (40, 3, 1)))
    assert title in run("bench", "diagonal.npy", "--norm", norm).succeeded().stdout
