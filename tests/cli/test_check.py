"""`--check`."""

import io
import json

import numpy as np
import pytest
from support import cli, oracles
from support.samples import gaussian

import nnsembed
from nnsembed.recall.estimate import RecallEstimate

POINTS, QUERIES = gaussian(4000, 14), gaussian(300, 14, seed=1)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("check")
    nnsembed.build(POINTS, method="graph", p=3, radius=0.05).save(folder / "index")
    np.save(folder / "queries.npy", QUERIES)
    np.save(folder / "points.npy", POINTS)
    return folder / "index", folder / "queries.npy", folder / "points.npy"


def figures(outcome):
    return json.loads(outcome.succeeded().stderr.splitlines()[-1])["check"]


def test_it_reports_the_true_recall_and_changes_no_answer(files):
    arguments = "query", *files[:2], "--effort", 1
    checked = cli.run(*arguments, "--check", 1000, "--stats")
    assert checked.stdout == cli.run(*arguments).stdout
    ids = np.array([int(row[2]) for row in checked.rows()]).reshape(-1, 10)
    true = oracles.recall(ids, oracles.distance_table(QUERIES, POINTS, 3))
    found = figures(checked)
    assert (found["queries"], found["recall"]) == (300, pytest.approx(true, abs=1e-6))
    assert found["interval"][0] < true < found["interval"][1] < 1
    assert f"recall {true:.3f} on 300 of 300 queries" in checked.stderr
    assert "warning" not in checked.stderr


def test_a_stream_gets_the_same_sample_as_a_file(files):
    text = io.BytesIO()
    np.savetxt(text, QUERIES)
    options = "--effort", 1, "--check", 40, "--stats"
    streamed = figures(cli.run("query", files[0], "-", *options, stdin=text.getvalue()))
    assert streamed == figures(cli.run("query", *files[:2], *options))
    assert streamed["queries"] == 40


def test_it_warns_of_a_recall_that_is_short(files, monkeypatch):
    monkeypatch.setattr("nnsembed.recall.curves.Curve.effort_for", lambda *_: 0.3)
    monkeypatch.setattr("nnsembed.recall.approximate.FEWEST_AUDITED", 10**6)
    monkeypatch.setattr("nnsembed.recall.approximate._CAUTIONS", ())
    outcome = cli.run("query", *files[:2], "--check", 99).succeeded()
    assert "short of the 0.95 requested" in outcome.stderr


@pytest.mark.parametrize(
    "options", [["--exact"], ["--exact", "--within", 2.3], ["--c", 1, "-k", 5000]]
)
def test_exact_answers_score_one(files, options):
    found = figures(
        cli.run("query", *files[:2], *options, "--check", 9, "--stats", "-o", "/dev/null")
    )
    assert found["recall"] == found["requested"] == found["interval"][1] == 1


def test_own_points_filters_and_one_step_jobs(files, tmp_path):
    (tmp_path / "allow").write_text("\n".join(map(str, range(0, 4000, 7))))
    for command in (("query", files[0]), ("nearest", files[2], "--p", 3)):
        for options in (["--self"], [files[1], "--allow", tmp_path / "allow"]):
            assert figures(cli.run(*command, *options, "--check", 80, "--stats"))["recall"] > 0.9


def test_near_queries_are_judged_by_their_promise(files):
    found = figures(cli.run("query", files[0], files[2], "--near", "--check", 50, "--stats"))
    assert (found["recall"], found["requested"]) == (1, 0.95)
    nothing = cli.run("query", *files[:2], "--near", "--check", 50, "--stats")
    assert figures(nothing)["recall"] is None


@pytest.mark.parametrize("size", [20, 200])
@pytest.mark.parametrize("lost", [0, 0.03])
def test_the_interval_holds_the_truth_about_as_often_as_it_says(size, lost):
    """A share of the queries is `lost`, and misses everything."""
    rng, true = np.random.default_rng(0), 0.95 * (1 - lost)
    samples = rng.binomial(10, 0.95, (500, size)) * (rng.random((500, size)) >= lost)
    intervals = [RecallEstimate.of(hits, np.full(size, 10))[1:] for hits in samples]
    assert np.mean([low <= true <= high for low, high in intervals]) >= 0.92
