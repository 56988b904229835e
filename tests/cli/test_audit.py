"""What the commands say of the audit, and how they audit files and streams."""

import json
import threading

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import cli, oracles

import nnsembed
from benchmarks import hard_cases
from nnsembed.cli.queries import Queries, in_large_blocks

CASE = hard_cases.blends(np.random.default_rng(0), 20_000, 2000)
NOTE = "nnsembed: note: the usual effort could not be shown to reach the recall"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    CASE.build(method="graph").save(folder / "index")
    np.save(folder / "queries.npy", CASE.queries)
    np.save(folder / "points.npy", CASE.points)
    return folder / "index", folder / "queries.npy", folder / "points.npy"


@pytest.fixture(scope="module")
def table():
    return cdist(CASE.queries[:500], CASE.points)


def ids_of(outcome):
    return np.array([int(row[2]) for row in outcome.rows()]).reshape(-1, 10)


def audit_of(outcome):
    return json.loads(outcome.succeeded().stderr.splitlines()[-1])["audit"]


def test_a_raised_effort_gets_a_note_and_an_estimate(files, table):
    outcome = cli.run("query", *files[:2], "--stats", "--check", 300)
    audit, recall = audit_of(outcome), oracles.recall(ids_of(outcome)[:500], table)
    assert outcome.stderr.count(NOTE) == 1
    assert audit["raised"] == len(CASE.queries)
    assert 0.93 <= audit["interval"][0] <= min(recall, audit["recall"])
    assert max(recall, audit["recall"]) <= audit["interval"][1]
    assert "short of" not in outcome.stderr


@pytest.mark.parametrize("flags", [["--effort", 1], ["--exact"], ["--c", 2]])
def test_other_requests_are_not_audited(files, flags):
    outcome = cli.run("query", *files[:2], *flags, "--stats")
    assert audit_of(outcome) is None
    assert NOTE not in outcome.stderr


@pytest.mark.parametrize("command", ["query", "nearest"])
def test_the_neighbour_graph_reports_its_recall(files, command):
    source = files[0] if command == "query" else files[2]
    audit = audit_of(cli.run(command, source, "--self", "--stats", "-o", "/dev/null"))
    assert audit["raised"] == 0
    assert audit["interval"][0] < audit["recall"] <= audit["interval"][1]
    assert audit["interval"][1] >= 0.95


@pytest.mark.parametrize("flags", [[], ["--c", 1.2]])
def test_no_clock_or_thread_changes_the_answers(files, flags, monkeypatch):
    quick = cli.run("query", *files[:2], *flags, "--threads", 1).succeeded()
    monkeypatch.setattr("nnsembed.cli.answers._BLOCK_SECONDS", 0)
    assert cli.run("query", *files[:2], *flags, "--threads", 3).output == quick.output


def test_a_file_in_many_small_parts_is_one_batch(files, tmp_path):
    for number, part in enumerate(np.split(CASE.queries, 40)):
        np.save(tmp_path / f"part-{number}.npy", part)
    whole = nnsembed.load(files[0]).query(CASE.queries).ids
    np.testing.assert_array_equal(ids_of(cli.run("query", files[0], tmp_path)), whole)


def test_small_parts_are_not_all_held_at_once(monkeypatch):
    parts = np.split(CASE.queries, 40)
    monkeypatch.setattr("nnsembed.cli.queries._JOINED_BYTES", 4 * parts[0].nbytes)
    assert [len(block) for block in in_large_blocks(map(Queries, parts))] == [400] * 5


def test_ranges_in_small_blocks_are_audited_before_the_first_answer(files, table, monkeypatch):
    monkeypatch.setattr("nnsembed.cli.answers.RANGES_PER_BLOCK", 16)
    monkeypatch.setattr("nnsembed.recall.approximate._CAUTIONS", ())
    radius = np.median(np.sort(table)[:, 9])
    outcome = cli.run("query", *files[:2], "--within", radius)
    numbers = np.array([int(row[0]) for row in outcome.rows()])
    assert NOTE in outcome.stderr
    assert (numbers < 100).sum() >= 0.92 * (table[:100] <= radius).sum()


def test_a_trickle_is_audited_now_and_then(files):
    process, lines = cli.start("query", files[0], "-", "-k", 10, "--no-header", "--stats"), []
    watchdog = threading.Timer(100, process.kill)
    watchdog.start()
    for query in CASE.queries[:150]:
        process.stdin.write(" ".join(map(str, query)).encode() + b"\n")
        process.stdin.flush()
        lines += [process.stdout.readline() for _ in range(10)]
    watchdog.cancel()
    outcome = cli.finish(process)
    assert [int(line.split()[0]) for line in lines[::10]] == list(range(150))
    assert NOTE in outcome.stderr
    assert audit_of(outcome)["raised"] > 0
