"""The neighbour graph of a one-step job, as a join."""

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of, natural

import nnsembed
from nnsembed.methods.join.search import Join
from nnsembed.planning.method import Estimate

pytestmark = pytest.mark.filterwarnings("error")

POINTS, K = 6000, 15
CHECKED, CLUSTERS = np.arange(0, POINTS, 20), np.arange(POINTS)[:, None] % 5

DATA = {
    "natural, p=1": (lambda: natural(POINTS, 48), 1),
    "natural, p=4": (lambda: natural(POINTS, 48), 4),
    "natural, p=inf": (lambda: natural(POINTS, 48), np.inf),
    "tight clusters": (lambda: gaussian(POINTS, 8).repeat(5, 1) + 1e4 * CLUSTERS, 2),
    "tiny and offset": (lambda: 1e-200 * (1e9 + natural(POINTS, 40).astype(float)), 2),
    "copies": (lambda: natural(5000, 48)[np.arange(POINTS) % 5000], 2),
    "ties": (lambda: np.random.default_rng(0).integers(0, 4, (POINTS, 9), np.int8), 1),
    "matrices": (lambda: matrices_of("hermitian", POINTS, 3, 3), 1),
}


@pytest.fixture
def free_join(monkeypatch):
    """No flag forces a join, and a scan is cheaper among so few points."""
    estimate = Join.estimate
    monkeypatch.setattr(Join, "estimate", lambda builder: estimate(builder) and Estimate(0, 0))
    monkeypatch.setattr(Join, "_cost", 1)


def checked_recall(found, points, p, rows=CHECKED):
    table = oracles.distance_table(points[rows], points, p)
    table[np.arange(len(rows)), rows] = np.inf
    some = type(found)(found.ids[rows], found.distances[rows], found.distance_evaluations[rows])
    oracles.assert_honest(some, table)
    return oracles.recall(some.ids, table)


@pytest.mark.parametrize("kind", DATA)
def test_on_any_data(free_join, kind):
    make, p = DATA[kind]
    points = make()
    found = nnsembed.nearest(points, k=K, p=p, norm="schatten" if points.ndim > 2 else "lp")
    assert checked_recall(found, points, p) >= 0.93
    assert np.median(found.distance_evaluations) < 300


@pytest.mark.parametrize(("k", "recall"), [(1, 0.95), (60, 0.95), (K, 0.5), (K, 0.99)])
def test_for_other_requests(free_join, k, recall):
    points = natural(POINTS, 48)
    found = nnsembed.nearest(points, k=k, p=4, recall=recall)
    assert checked_recall(found, points, 4) >= recall - 0.02
    assert np.median(found.distance_evaluations) < POINTS / 5


def test_it_gives_way_where_leaves_miss_the_neighbours(free_join):
    points = gaussian(POINTS, 100) ** 3
    assert checked_recall(nnsembed.nearest(points, k=K, p=np.inf), points, np.inf) >= 0.93


def test_threads_change_nothing(free_join):
    points = natural(POINTS, 48)
    oracles.assert_same(*(nnsembed.nearest(points, k=K, threads=each) for each in (1, 3)))


def test_a_large_job_chooses_it_unasked(capsys):
    points = matrices_of("square", 30_000, 3, 3)
    found = nnsembed.nearest(points, k=K, norm="schatten", p=1, progress=True)
    assert "joining the leaves" in capsys.readouterr().err
    assert checked_recall(found, points, 1, np.arange(0, len(points), 600)) >= 0.92
