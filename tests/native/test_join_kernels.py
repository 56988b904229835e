"""The leaves of a join and the votes of a descent, against plain NumPy."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from support import oracles
from support.samples import gaussian

from nnsembed.arrays import NONE
from nnsembed.methods.join.descent import Descent
from nnsembed.model.leaf_join import LeafJoin
from nnsembed.model.router import Overlap, grouped
from nnsembed.progress import Progress
from nnsembed.spaces import LpSpace
from nnsembed.spaces.collection import Collection

COUNT = 8


def join_of(points, leaves, p=2):
    collection = Collection.of(LpSpace(p, points.shape[1]), points)
    return LeafJoin.fit(collection, np.random.default_rng(0), 1, leaves)


def neighbours_of(join, assignments, depth=COUNT, threads=1):
    return join.neighbours(assignments, COUNT, depth, threads, Progress())


def descent_of(edges, sure, leaves=None):
    padded = np.full((len(edges), 16), NONE, np.int32)
    if leaves is not None:
        padded[:, 3 : 3 + leaves.shape[1]] = leaves
    return Descent(edges, padded, sure, np.arange(len(edges)), edges.shape[1])


def assert_distinct_others(neighbours):
    ordered = np.sort(np.column_stack([neighbours, np.arange(len(neighbours))]))
    assert ((ordered[:, 1:] != ordered[:, :-1]) | (ordered[:, 1:] == NONE)).all()


@pytest.mark.parametrize("width", [1, 7, 64, 129, 700])
def test_each_point_gets_its_nearest_leaf_mates(width):
    points = gaussian(600, 5) @ gaussian(5, width, seed=1)
    join = join_of(points, 12)
    assignments = join.assign(Overlap(3), 1)
    neighbours = neighbours_of(join, assignments)
    is_mate = (assignments[:, None, :, None] == assignments[None, :, None, :]).any(axis=(2, 3))
    table = np.where(is_mate & ~np.eye(600, dtype=bool), cdist(points, points), np.inf)
    found, best = np.take_along_axis(table, neighbours, axis=1), np.sort(table)[:, :COUNT]
    assert_distinct_others(neighbours)
    assert np.isfinite(found).all()
    # Bytes resolve a leaf to about a fiftieth of its extent.
    assert np.quantile(found - best, 0.9) < 0.02 * np.median(table[np.isfinite(table)])


@pytest.mark.parametrize("p", [0.5, 1, 3, 4, np.inf])
def test_under_another_p_the_mates_are_measured_in_it(p):
    points, assignments = gaussian(300, 21), np.zeros((300, 1), np.int32)
    join, table = join_of(points, 1, p), oracles.distance_table(points, points, p)
    np.fill_diagonal(table, np.inf)
    assert oracles.recall(neighbours_of(join, assignments, depth=300), table) > 0.98
    depth = join.depth(assignments, COUNT, 0.9)
    assert COUNT < depth < 150
    assert oracles.recall(neighbours_of(join, assignments, depth), table) > 0.87


def test_points_lie_in_as_many_leaves_as_asked_on_average():
    points = gaussian(3000, 8)
    join, nearest = join_of(points, 100), KDTree(points).query(points[:200], 6)[1].astype(np.int32)
    for fanout in (2, 5):
        assignments = join.assign(join.overlap(fanout), 1)
        assert (assignments != NONE).sum(axis=1).mean() == pytest.approx(fanout, rel=0.1)
        leaves = [set(row) - {NONE} for row in assignments]
        shared = [bool(leaves[own] & leaves[other]) for own, *others in nearest for other in others]
        assert join.coverage(nearest, fanout) == pytest.approx(np.mean(shared))


def test_a_small_leaf_gives_a_padded_list():
    join = join_of(gaussian(6, 4), 1)
    assignments = np.array([[0], [0], [0], [NONE], [NONE], [NONE]], np.int32)
    neighbours = neighbours_of(join, assignments)
    assert np.sort(neighbours[:3, :2]).tolist() == [[1, 2], [0, 2], [0, 1]]
    assert (neighbours[:3, 2:] == NONE).all()
    assert (neighbours[3:] == NONE).all()


def test_an_outlier_does_not_blur_its_leaf():
    points = np.vstack([gaussian(300, 6), np.full((1, 6), 1e4)])
    neighbours = neighbours_of(join_of(points, 1), np.zeros((301, 1), np.int32))
    nearest = cdist(points, points).argsort()[:300, 1]
    assert (neighbours[:300] == nearest[:, None]).any(axis=1).mean() > 0.95


def test_a_crowded_leaf_is_split_and_threads_change_nothing():
    points = gaussian(4500, 4)
    join, assignments = join_of(points, 1), np.zeros((4500, 1), np.int32)
    alone, shared = (neighbours_of(join, assignments, threads=each) for each in (1, 3))
    np.testing.assert_array_equal(alone, shared)
    assert_distinct_others(alone)
    assert (alone == KDTree(points).query(points, [2])[1]).any(axis=1).mean() > 0.95


def test_grouping_by_list():
    assignments = np.random.default_rng(0).integers(NONE, 9, (50, 3), np.int32)
    starts, items = grouped(assignments, 10)
    for each, members in enumerate(np.split(items, starts[1:-1])):
        np.testing.assert_array_equal(members, np.nonzero(assignments == each)[0])
    with pytest.raises(ValueError, match="out of bounds"):
        grouped(assignments, 8)


def test_candidates_are_the_strangers_two_steps_away():
    rng, vertices = np.random.default_rng(0), np.arange(200, dtype=np.int32)
    edges = np.array([rng.choice(np.delete(vertices, own), 6, False) for own in vertices])
    edges[::7, 4:], leaves = NONE, rng.integers(NONE, 20, (200, 3))
    descent = descent_of(edges, 3, leaves)
    ranked = descent.candidates(vertices, descent.most_candidates)
    np.testing.assert_array_equal(ranked[:, :3], edges[:, :3])
    assert_distinct_others(ranked)
    for own, row in enumerate(ranked):
        far = set(edges[edges[own][edges[own] != NONE]].ravel()) - {own, NONE}
        strangers = {each for each in far if set(leaves[own]) & set(leaves[each]) <= {NONE}}
        assert set(row) - {NONE} == {*edges[own, :3], *strangers}


def test_a_vertex_that_more_neighbours_lead_to_ranks_higher():
    edges = np.array([[1, 2], [3, 4], [5, 4], [0, 1], [0, 1], [0, 1]], np.int32)
    first = np.zeros(1, np.int32)
    assert descent_of(edges, 2).candidates(first, 5).tolist() == [[1, 2, 4, 3, 5]]
    with pytest.raises(ValueError, match="out of bounds"):
        descent_of(edges + 1, 2).candidates(first, 5)
