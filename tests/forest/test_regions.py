"""Embeddings fitted at the nodes, where the first one collapses clusters or loses their scale."""

import pickle

import numpy as np
import pytest
from scipy.stats import binom
from support import oracles
from support.internals import built
from support.metrics import Eighth
from support.samples import gaussian, matrices_of

import nnsembed

pytestmark = pytest.mark.filterwarnings("error")

CLUSTERS, SIZE, COLUMNS = 6, 500, 64


def noise(count, seed=0):
    return 8 * gaussian(count, COLUMNS, seed=seed)


def centres(kind):
    if kind == "in a row":
        return 1000 * np.arange(CLUSTERS)[:, None] * np.eye(COLUMNS)[0]
    return 1e5 * (
        np.eye(COLUMNS)[:CLUSTERS] if kind == "one-hot" else gaussian(CLUSTERS, COLUMNS, seed=7)
    )


def clusters(kind, count, seed=0):
    return noise(count, seed) + centres(kind)[np.arange(count) % CLUSTERS]


def cost_of_a_miss(points, queries, p):
    index = nnsembed.build(points, p=p, radius=1, threads=1, calibrate=queries[:4])
    found = index.query(queries, near=True)
    assert (found.ids == -1).all()
    return index, found.distance_evaluations.mean()


def assert_promise_kept(ask, points, p):
    steps = gaussian(*points.shape, seed=3)
    found = ask(points + (steps.T / oracles.norms(steps, p)).T * (1 - 1e-6))
    assert binom.cdf((found.ids >= 0).sum(), len(points), 0.93) > 1e-4


@pytest.mark.parametrize(
    ("kind", "p"), [("in a row", 8), ("apart", 2), ("apart", 8), ("one-hot", 8)]
)
def test_far_clusters_cost_little_more_than_one(kind, p):
    points = clusters(kind, CLUSTERS * SIZE)
    index, cost = cost_of_a_miss(points, clusters(kind, 120, seed=1), p)
    assert cost <= 3 * cost_of_a_miss(noise(SIZE), noise(120, seed=1), p)[1] + CLUSTERS
    assert index.info()["guarantee"]["regions"] > 1
    copy = pickle.loads(pickle.dumps(index))
    assert_promise_kept(lambda queries: copy.query(queries, near=True), points[::5], p)


@pytest.mark.parametrize("value", [1e9, 2147483647, -1e300])
def test_one_wild_cell_costs_about_one_distance(value):
    points, queries = noise(2000), noise(200, seed=1)
    clean, usual = cost_of_a_miss(points, queries, 8)
    points[17, 5] = value
    index, cost = cost_of_a_miss(points, queries, 8)
    assert clean.info()["guarantee"]["regions"] == 1
    assert cost <= 1.5 * usual + 2
    assert index.query(points[17] + 0.1, near=True).ids.item() == 17


def test_no_neighbour_is_lost_across_a_split():
    """Points along a line have no gaps, so the splits cut between near ones."""
    points = noise(4000)
    points[:, 0] = np.linspace(0, 4000, 4000)
    index = nnsembed.build(points, p=8, radius=1, success=0.999, calibrate=points[:4])
    near = built(index, "near").structure
    assert near.splits
    for split in near.splits:
        radii = oracles.norms(points - points[split.centre], 8)
        for edge, sign in ((split.inner_radius, 1), (split.outer_radius, -1)):
            row = np.abs(radii - edge).argmin()
            query = points[row] + sign * (points[row] - points[split.centre]) / edge * (1 - 1e-9)
            assert index.query(query, near=True).ids.item() == row


def test_clusters_of_matrices():
    offsets = 1e7 * matrices_of("symmetric", 3, 4, 4, seed=1)
    points = 30 * matrices_of("symmetric", 1500, 4, 4) + offsets[np.arange(1500) % 3]
    index = nnsembed.build(points, norm="schatten", p=4, radius=1)
    assert index.info()["guarantee"]["regions"] >= 3
    assert_promise_kept(lambda queries: index.query(queries, near=True), points[::5], 4)


def test_a_metric_of_one_s_own_is_fitted_again():
    points = clusters("apart", CLUSTERS * SIZE)
    index = nnsembed.MetricIndex(points, Eighth(), radius=1)
    assert index.query(clusters("apart", 60, seed=1)).distance_evaluations.mean() < SIZE / 5
    assert_promise_kept(index.query, points[::10], 8)


class Forgetful(Eighth):
    def fit(self, points):
        self.shift = np.median(points, axis=0)
        return lambda some: oracles.mazur_vectors(some - self.shift, 8, 2)


class Demanding(Eighth):
    def fit(self, points):
        assert len(points) > 100
        return super().fit(points)


@pytest.mark.parametrize("metric", [Forgetful, Demanding])
def test_a_fit_that_works_only_once_keeps_the_promise(metric):
    points = clusters("in a row", CLUSTERS * SIZE)
    index = nnsembed.MetricIndex(points, metric(), radius=1)
    assert index.info()["regions"] == 1
    assert_promise_kept(index.query, points[::10], 8)
