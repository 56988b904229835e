import numpy as np
import pytest
from support.samples import gaussian

from nnsembed import DataError
from nnsembed.arrays import NONE
from nnsembed.model.hashing import Projections
from nnsembed.model.trees import ARGUMENT, BALL, COUNT, FIRST, HASH, LEAF, Forest, Tree


def tree(nodes, cut, members):
    cuts = np.tile(np.float32(cut), (len(nodes), 1))
    return Tree(np.int32(nodes), cuts, np.int32(members))


def ball_over_hash():
    """Point 5 is a ball's centre. The rest lie under the keys floor((value + 0.5) / 2)."""
    nodes = [
        [BALL, 5, 0, 1, 1],
        [HASH, 1, 0, 2, 3],
        [LEAF, 0, -1, 0, 2],
        [LEAF, 0, 0, 2, 1],
        [LEAF, 0, 3, 3, 2],
    ]
    return Forest.of([tree(nodes, (0.5, 2), [4, 0, 2, 1, 3, 5])])


def halves(*orders):
    """Tree t sends the first three of its order to the negative side of hash value t."""
    return Forest.of(
        tree([[HASH, t, 0, 1, 2], [LEAF, 0, -1, 0, 3], [LEAF, 0, 0, 3, 3]], (0, 1e30), order)
        for t, order in enumerate(orders)
    )


@pytest.mark.parametrize("count", [1, 4, 7])
@pytest.mark.parametrize("dimension", [1, 13, 131])
def test_projection_is_a_matrix_product_whatever_the_block(count, dimension):
    hashes = Projections.draw(dimension, 37, np.random.default_rng(0))
    points = gaussian(count, dimension).astype(np.float32)
    values = hashes.values(points)
    np.testing.assert_allclose(values, points.astype(float) @ hashes.directions, atol=1e-4)
    np.testing.assert_array_equal(values[-1:], hashes.values(points[-1:]))


@pytest.mark.parametrize("width", [1e-4, 0.7, 1e30])
def test_splitting_sorts_a_node_by_key_stably(kernels, width):
    values = gaussian(2, 101).astype(np.float32)
    before = np.random.default_rng(0).permutation(101).astype(np.int32)
    members, cuts = before.copy(), np.float32([[0.25, width]])
    buckets = kernels.split(values, members, np.int32([[HASH, 1, 0, 10, 77]]), cuts)

    keys = np.floor((values[1, before[10:87]].astype(float) + 0.25) / cuts[0, 1])
    before[10:87] = before[10:87][np.argsort(keys, kind="stable")]
    distinct, counts = np.unique(keys, return_counts=True)
    expected = np.column_stack([0 * counts, distinct, 10 + np.cumsum(counts) - counts, counts])
    np.testing.assert_array_equal(members, before)
    np.testing.assert_array_equal(buckets.reshape(-1, 4), expected)


@pytest.mark.parametrize(
    ("value", "expected"),
    [(-0.6, [5, 4, 0]), (-0.5, [5, 2]), (1.5, [5]), (6, [5, 1, 3]), (1e38, [5]), (np.nan, [5])],
)
def test_descent_collects_ball_centres_and_the_leaf_under_the_key(value, expected):
    found = ball_over_hash().descend(np.float32([[0, value]]), range(1))
    assert found.items.tolist() == expected


@pytest.mark.parametrize(
    ("node", "field", "value"),
    [(0, ARGUMENT, 6), (0, FIRST, 0), (1, ARGUMENT, 2), (1, COUNT, 4), (3, FIRST, -1)],
)
def test_descent_refuses_a_node_that_points_astray(node, field, value):
    forest = ball_over_hash()
    forest.nodes[node, field] = value
    with pytest.raises(DataError, match="malformed"):
        forest.descend(np.zeros((1, 2), np.float32), range(1))


def test_probing_prefers_points_that_share_more_leaves():
    forest = halves([0, 1, 2, 3, 4, 5], [5, 2, 0, 1, 3, 4], [2, 0, 4, 1, 3, 5])
    values = np.float32([[-1, -1, -1]])
    assert set(forest.probe(values, 3, 2)[0]) == {0, 2}
    assert sorted(forest.probe(values, 3, 6)[0]) == [NONE, 0, 1, 2, 4, 5]
    assert sorted(forest.probe(-values, 1, 3)[0]) == [3, 4, 5]


def test_probing_ranks_points_by_their_votes():
    forest = halves([0, 1, 2, 3, 4, 5], [2, 1, 5, 0, 3, 4], [2, 3, 4, 0, 1, 5])
    assert forest.probe(np.float32([[-1, -1, -1]]), 3, 2).tolist() == [[2, 1]]
