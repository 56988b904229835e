import math
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.samples import gaussian

from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.peers.inverted_files import FaissIvfFlat, FaissIvfPq, IvfRabitq
from nnsembed.bench.peers.jobs import JobPeers
from nnsembed.bench.peers.probing import ProbeSweep
from nnsembed.bench.whole_job import Entry, WholeJob
from nnsembed.spaces import space_for


def test_a_point_earns_nothing_for_finding_itself_in_a_join():
    space, points = space_for(gaussian(60, 5))
    rows = np.array([7, 3, 50])
    job = WholeJob.of(space, points, None, rows, 4)
    order = cdist(points[rows], points).argsort()
    assert job.recall(order[:, 1:5]) == job.recall(order[:, [2, 0, 1, 4, 3]]) == 1
    assert job.recall(order[:, [0, 1, 2, 3, 40]]) == job.recall(order[:, :4]) == 0.75


def test_each_peers_best_build_depends_on_the_number_of_queries():
    quick, thorough = Entry("ivf", "", "quick", 1, 1, 0.01), Entry("ivf", "", "thorough", 1, 9, 0)
    scan = Entry("scan", "", "exact", 1, 0, 1)
    peers = JobPeers([quick, thorough, scan])
    assert peers.best_of_each(1) == [scan, quick]
    assert peers.best_of_each(1000) == [thorough, scan]


def sweep_of(place, monkeypatch, **options):
    """A sweep for one neighbour, which stands at `place(probes)` on the shortlist."""

    def shortlists(queries, probes, length):
        return (np.arange(1, length + 1) == place(probes))[None].astype(int)

    def priced(task):
        # A probe costs as much as ten places on the shortlist.
        cost = 10 * task.args[1] + task.args[2] if len(task.args) == 3 else 0
        return task(), cost

    monkeypatch.setattr("nnsembed.bench.peers.probing.timed", priced)
    sizes = {"k": 1, "lists": 200, "point_count": 5000, "target": 0.95}
    return ProbeSweep(shortlists, lambda _, ids: ids, np.sum, np.zeros(1), **sizes, **options)


def test_the_sweep_probes_more_lists_where_that_shortens_the_shortlist(monkeypatch):
    def place(probes):
        return 0 if probes < 3 else 16 if probes == 3 else 2

    best = sweep_of(place, monkeypatch).fastest()
    assert (best.probes, best.length, best.seconds) == (4, 2, 42)


def test_the_sweep_widens_the_shortlist_before_it_gives_up(monkeypatch):
    assert sweep_of(lambda _: 3000, monkeypatch).fastest().length == 3000
    assert sweep_of(lambda _: 3000, monkeypatch, most_seconds=500).fastest() is None
    assert sweep_of(lambda _: math.inf, monkeypatch).fastest() is None


@pytest.mark.parametrize(
    ("kind", "layout"), [(FaissIvfPq, (1, 4)), (FaissIvfFlat, (1,)), (IvfRabitq, (1,))]
)
def test_an_inverted_file_finds_more_as_it_probes_more(kind, layout, tmp_path):
    """Seventy columns do not divide into codes of four."""
    if not all(map(find_spec, kind.modules)):
        pytest.skip(f"{kind.name} is not installed")
    queries, points = np.split(gaussian(430, 70).astype(np.float32), [30])
    peer = kind(*space_for(points), 1, *layout)
    probe = peer.open(BuildStore(tmp_path, 60).fetch(peer)[0])
    nearest = cdist(queries, points).argmin(axis=1)[:, None]
    one, every = ((probe(queries, each, 80) == nearest).any(1).mean() for each in (1, peer.lists))
    assert one < 0.9 < every
