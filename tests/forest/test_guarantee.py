"""If a point lies within R of a query, one within cR comes back with the promised probability."""

import math

import numpy as np
import pytest
from scipy.stats import binom
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed import NnsembedWarning, UsageError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

COUNT = 600
SPACES = {
    "l_2": (gaussian(COUNT, 12), {"p": 2, "radius": 0.3}),
    "l_4": (gaussian(COUNT, 12), {"p": 4, "radius": 0.15}),
    "l_1.5": (gaussian(COUNT, 12), {"p": 1.5, "radius": 0.2}),
    "l_inf": (gaussian(COUNT, 12), {"p": np.inf, "radius": 0.08}),
    "l_1, l1 hash": (gaussian(COUNT, 12), {"p": 1, "radius": 0.5, "hash": "l1"}),
    "l_3, l1 hash": (gaussian(COUNT, 12), {"p": 3, "radius": 0.05, "hash": "l1"}),
    "S_1": (matrices_of("square", COUNT, 3, 4), {"norm": "schatten", "p": 1, "radius": 0.05}),
    "S_4": (matrices_of("symmetric", COUNT, 3, 3), {"norm": "schatten", "p": 4, "radius": 0.15}),
}


def build_forest(points, **options):
    """Calibrating top-k search would take most of the time, so it gets a single query."""
    index = nnsembed.build(points, threads=1, calibrate=points[:1], **options)
    assert index.info()["guarantee"]["method"] == "forest"
    return index


def steps(direction, shape, p, rng):
    """Of norm 1: spread over all coordinates, or along a single one."""
    chosen = rng.choice([-1.0, 1.0], (shape[0], math.prod(shape[1:])))
    if direction == "single":
        chosen *= np.eye(chosen.shape[1])[rng.integers(chosen.shape[1], size=len(chosen))]
    chosen = chosen.reshape(shape)
    return (chosen.T / oracles.norms(chosen, p)).T


def assert_likely(answered, success):
    """Fails by chance once in ten thousand times if each is answered with probability `success`."""
    assert binom.cdf(np.sum(answered), np.size(answered), success) > 1e-4, np.mean(answered)


def answers_at_radius(index, points, p, radius, direction, seed=0):
    queries = points + radius * steps(direction, points.shape, p, np.random.default_rng(seed))
    return index.query(queries, near=True), queries


@pytest.mark.parametrize("name", SPACES)
def test_queries_at_exactly_the_radius_succeed_over_many_seeds(name):
    points, options = SPACES[name]
    p, radius = options["p"], options["radius"]
    answered = {"dense": [], "single": []}
    for seed in range(8):
        index = build_forest(points, seed=seed, success=0.8, **options)
        for direction, outcomes in answered.items():
            found, queries = answers_at_radius(index, points[:60], p, radius, direction, seed)
            hit = found.ids[:, 0] >= 0
            true = oracles.norms(points[found.ids[hit, 0]] - queries[hit], p)
            np.testing.assert_allclose(found.distances[hit, 0], true, rtol=oracles.TOLERANCE)
            assert found.distance_evaluations.mean() < COUNT / 5
            outcomes.append(hit)
    for outcomes in answered.values():
        assert_likely(outcomes, 0.8)


@pytest.mark.parametrize("c", [1.1, 3])
def test_nothing_beyond_c_times_the_radius_is_returned(c):
    points, radius = gaussian(COUNT, 12), 0.1
    index = build_forest(points, p=4, radius=radius, c=c)
    inside, _ = answers_at_radius(index, points, 4, c * radius * (1 - 1e-6), "dense")
    outside, _ = answers_at_radius(index, points, 4, c * radius * (1 + 1e-6), "dense")
    assert (inside.ids >= 0).any()
    assert (outside.ids == -1).all()
    assert np.isinf(outside.distances).all()


@pytest.mark.parametrize("hash", ["l2", "l1"])
def test_clusters_become_ball_nodes_and_keep_the_guarantee(hash):
    rng, radius = np.random.default_rng(0), 0.1
    points = np.repeat(10 * gaussian(20, 6), 60, axis=0)
    points += radius * rng.random((1200, 1)) * 0.7 * steps("dense", points.shape, 3, rng)
    index = build_forest(points, p=3, radius=radius, hash=hash)
    assert index.info()["guarantee"]["ball_nodes"] >= 10

    found, queries = answers_at_radius(index, points[::3], 3, radius, "dense")
    oracles.assert_honest(found, oracles.distance_table(queries, points, 3))
    assert_likely(found.ids >= 0, 0.95)
    assert found.distances[found.ids >= 0].max() <= 2 * radius
    assert found.distance_evaluations.mean() < 60  # the size of a cluster


def test_scattered_points_give_no_ball_nodes():
    assert build_forest(gaussian(COUNT, 12), radius=0.1).info()["guarantee"]["ball_nodes"] == 0


@pytest.mark.parametrize("success", [0.5, 0.95, 0.9999])
def test_there_are_just_enough_trees_for_the_bound(success):
    points, options = SPACES["l_2"]
    shape = build_forest(points, success=success, **options).info()["guarantee"]
    miss = 1 - shape["success_per_tree"]
    assert miss ** shape["trees"] <= 1 - success < miss ** (shape["trees"] - 1)
    assert shape["expected_cost"] < COUNT


def test_where_no_forest_beats_a_scan_it_says_so_and_never_misses():
    points = gaussian(100, 40)
    with pytest.warns(NnsembedWarning, match="cannot beat a scan"):
        index = nnsembed.build(points, p=8, radius=1.2, c=1.1)
    assert index.info()["guarantee"]["method"] == "scan"
    found, _ = answers_at_radius(index, points, 8, 1.2, "single")
    np.testing.assert_array_equal(found.ids[:, 0], np.arange(100))
    assert index.query(points[0] + 9, near=True).ids.item() == -1


@pytest.mark.parametrize("hash", ["l2", "l1"])
@pytest.mark.parametrize("count", [30, COUNT])
def test_the_guarantee_covers_added_points_and_forgets_removed_ones(hash, count):
    old, new, radius = gaussian(COUNT, 12), 5 + gaussian(count, 12, seed=1), 0.05
    index = build_forest(old, p=3, radius=radius, hash=hash)
    ids = index.add(new)
    index.remove(range(count // 2))
    assert index.info()["guarantee"]["method"] == "forest"
    found, _ = answers_at_radius(index, new, 3, radius, "single")
    assert_likely(found.ids[:, 0] == ids, 0.95)
    assert (index.query(old[: count // 2], near=True).ids == -1).all()


def test_top_k_queries_still_work():
    points, options = SPACES["l_4"]
    found = build_forest(points, **options).query(points[:20], exact=True)
    oracles.assert_exact(found, oracles.distance_table(points[:20], points, 4))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"radius": 0}, "radius must be"),
        ({"radius": np.nan}, "radius must be"),
        ({"radius": 1, "c": 1}, "c must be"),
        ({"radius": 1, "success": 1}, "success must"),
        ({"radius": 1, "hash": "l3"}, "hash must be"),
        ({"radius": 1, "hash": "l1", "norm": "schatten", "shape": (1, 1)}, "lp' only"),
    ],
)
def test_an_impossible_promise_is_refused(options, cause):
    with pytest.raises(UsageError, match=cause):
        nnsembed.build([[0]], **options)


@pytest.mark.filterwarnings("ignore::nnsembed.NnsembedWarning")
@pytest.mark.parametrize("hash", ["l2", "l1"])
@pytest.mark.parametrize("radius", [1e-320, 1e-30, 1e30, 1e308])
def test_any_radius_finds_an_indexed_point(hash, radius):
    points = gaussian(200, 3)
    found = nnsembed.build(points, p=4, radius=radius, hash=hash).query(points, near=True)
    assert (found.distances <= min(2 * radius, 100)).all()


def test_a_batch_leaves_a_dear_forest_once_it_keeps_missing():
    points, others = np.split(gaussian(10_200, 128).astype(np.float32), [10_000])
    index = nnsembed.build(points, method="scan", p=4, radius=1.4)
    hits, _ = answers_at_radius(index, points[:200], 4, 1, "dense")
    assert_likely(hits.ids >= 0, 0.95)
    assert hits.distance_evaluations.mean() < 300
    misses = index.query(others, near=True)
    assert (misses.ids == -1).all()
    assert (misses.distance_evaluations == len(points)).mean() > 0.9


def test_with_no_forest_a_walk_goes_first_and_a_scan_catches_what_it_misses(monkeypatch):
    monkeypatch.setattr("nnsembed.methods.forest.near_search._GLANCE_MARGIN", 0)
    points, queries = gaussian(3000, 20), gaussian(300, 20, seed=1)
    table = oracles.distance_table(queries, points, 4)
    radius = np.median(table.min(axis=1))
    with pytest.warns(NnsembedWarning, match="cannot beat a scan"):
        index = nnsembed.build(points, method="graph", p=4, radius=radius, c=1.05)
    found = index.query(queries, near=True)
    oracles.assert_honest(found, np.where(table <= 1.05 * radius, table, np.inf))
    assert (found.ids[table.min(axis=1) <= radius] >= 0).all()
    assert 0.2 < (found.distance_evaluations < len(points)).mean() < 0.9
