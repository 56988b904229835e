import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.samples import gaussian

from benchmarks import job_costs, whole_jobs
from benchmarks.job_runs import JobRuns, Outcome, job_runs
from benchmarks.workbench import Case, Workbench
from nnsembed import DataError
from nnsembed.bench.method import BuildCost
from nnsembed.bench.peers.base import PeerUnavailable
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.peers.jobs import JobPeers
from nnsembed.bench.peers.nndescent import NnDescentJoin
from nnsembed.bench.whole_job import Entry

CASE = Case("words", 4)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setattr("benchmarks.job_runs._BRIEF_ROUNDS", 1)
    points, queries = np.split(gaussian(240, 6), [200])
    np.save(tmp_path / "words.base.npy", points)
    np.save(tmp_path / "words.queries.npy", queries)
    return Workbench(tmp_path, tmp_path, BuildStore(tmp_path / "peers", 0))


def test_a_peers_total_is_its_overhead_its_build_and_its_queries(bench, monkeypatch):
    pytest.importorskip("matplotlib")
    peers = JobPeers([Entry("lists", "", "", 0.96, 25, 0), Entry("scan", "", "", 1, 0, 1)])
    monkeypatch.setattr(whole_jobs, "measure_job_peers", lambda *_: peers)
    monkeypatch.setattr(whole_jobs, "JOB_CASES", [CASE])
    monkeypatch.setattr(whole_jobs, "_TARGETS", {10: 1, 40: 1})
    monkeypatch.setattr(JobRuns, "peer_overhead", lambda *_: 2)
    few, many = whole_jobs.whole_jobs(bench)
    for row, name, seconds in ((few, "scan", 12), (many, "lists", 27)):
        assert row.other.startswith(name)
        assert row.ratio == pytest.approx(seconds / row.details["nnsembed"]["seconds"])
        assert row.details["nnsembed"]["recall"] == 1
    assert (bench.output_folder / "jobs.png").read_bytes().startswith(b"\x89PNG")


def test_a_join_through_an_index_file_writes_as_much_as_a_peers_script(bench):
    with job_runs(bench, CASE, None) as runs:
        runs.build()
        assert runs.query(None).recall == 1
        runs.peer_overhead("pynndescent", None)
        with np.load(runs.folder / "found.npz") as ours, np.load(runs.folder / "peer.npz") as peers:
            assert ours["ids"].shape == peers["ids"].shape == (200, 15)


def test_held_out_queries_are_not_among_the_points(bench):
    with job_runs(bench, CASE, [50], holds_out=True) as runs:
        assert cdist(runs.job.queries, np.load(runs.data)).shape == (50, 150)
        assert cdist(runs.job.queries, np.load(runs.data)).min() > 0


def test_a_set_with_too_few_queries_is_refused(bench):
    with pytest.raises(DataError, match="has 40 queries"), job_runs(bench, CASE, [41]):
        pass


def test_pynndescent_gets_more_neighbours_until_it_succeeds_or_cannot_win(bench, monkeypatch):
    order = cdist(*[bench.arrays("words")[0]] * 2, "minkowski", p=4).argsort()

    def fetch(peer):
        np.save(
            path := bench.data_folder / "ids.npy", order[:, :: 2 if peer.neighbours < 24 else 1]
        )
        return path, BuildCost(peer.neighbours, 0, 0)

    monkeypatch.setattr(NnDescentJoin, "modules", ("numpy",))
    with job_runs(bench, CASE, None) as runs:
        entry = whole_jobs.descend(runs.job, SimpleNamespace(fetch=fetch), 100)
        assert (entry.setting, entry.seconds(200)) == ("n_neighbors 24", 24)
        with pytest.raises(PeerUnavailable, match=r"cannot win.*n_neighbors 20"):
            whole_jobs.descend(runs.job, SimpleNamespace(fetch=fetch), 19)


def test_builds_are_set_against_nearest_and_the_baseline(bench, monkeypatch):
    def build(_, *flags, program=()):
        return 2 if flags else 20 if "-I" in program else 5

    monkeypatch.setattr(job_costs, "_BUILD_CASES", [CASE])
    monkeypatch.setattr(job_costs, "_MANY", 40)
    monkeypatch.setattr(JobRuns, "build", build)
    monkeypatch.setattr(JobRuns, "query", lambda *_: Outcome(1, 1))
    monkeypatch.setattr(JobRuns, "nearest", lambda *_: Outcome(2, 1))
    assert [row.ratio for row in job_costs.job_builds(bench)] == [1.5]
    assert "--baseline" in bench.notes[0]
    bench.baseline = sys.executable
    assert [row.ratio for row in job_costs.job_builds(bench)] == [1.5, 0.25]
