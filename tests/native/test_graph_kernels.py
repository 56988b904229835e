import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, vectors_of

from nnsembed.arrays import NONE, aligned_empty, padded
from nnsembed.methods.graph.walks import BeamWidth, Graph

EXPONENTS = (1, 1.2, 1.5, 2, 2.7, 3, 3.5, 4, 5, 8, 13, 1000, np.inf)


def as_codes(values):
    codes = aligned_empty((len(values), padded(values.shape[1], values.dtype)), values.dtype)
    codes.fill(0)
    codes[:, : values.shape[1]] = values
    return codes


def path_graph(count):
    """Points on a line, each linked to the two beside it."""
    steps = np.arange(count, dtype=np.int32)[:, None]
    edges = np.hstack([np.abs(steps - 1), np.minimum(steps + 1, count - 1)])
    return Graph(as_codes(steps.astype(np.uint8)), (1.0, 1.0), edges)


@pytest.mark.parametrize("dimension", [1, 7, 67])
def test_byte_codes_are_rounded_and_clipped(kernels, dimension):
    points, offsets = 100 * gaussian(9, dimension), gaussian(dimension, seed=1) - 60
    scales = np.linspace(1, 2, dimension)
    codes, clipped = np.full((9, padded(dimension, np.uint8)), 7, np.uint8), np.empty(9)
    kernels.encode(codes, points, offsets, scales, clipped)
    exact = (points - offsets) * scales
    np.testing.assert_array_equal(codes, as_codes(np.rint(exact.clip(0, 255)).astype(np.uint8)))
    np.testing.assert_allclose(clipped, np.linalg.norm(exact - exact.clip(0, 255), axis=1))


@pytest.mark.parametrize("dimension", [65, 128, 130])
def test_nibbles_pair_the_upper_halves_of_a_row_s_bytes(kernels, dimension):
    points, half = vectors_of("uint8", 9, dimension), padded(dimension, np.uint8) // 2
    codes = np.full((9, padded(half, np.uint8) // 2), 7, np.uint16)
    kernels.encode(codes, points, np.zeros(dimension), np.ones(dimension), np.empty(9))
    nibbles = as_codes(points) >> 4
    np.testing.assert_array_equal(
        codes.view(np.uint8), as_codes(nibbles[:, :half] | nibbles[:, half:] << 4)
    )


def test_float_codes_stay_finite(kernels):
    points = np.array([[0.1, -3, 7], [1e300, -1e300, 1e308]])
    codes, clipped = np.full((2, padded(3, np.float32)), 7, np.float32), np.empty(2)
    kernels.encode(codes, points, np.array([0, 1, -1e308]), np.array([1.0, 2, 0]), clipped)
    np.testing.assert_array_equal(codes[:1], as_codes(np.float32([[0.1, -8, 0]])))
    assert np.isfinite(np.square(codes).sum())
    assert clipped[0] == 0 < clipped[1]


def test_bfloats_are_the_rounded_upper_halves_of_floats(kernels):
    points = gaussian(9, 37) * np.geomspace(1e-9, 1e9, 37)
    codes = np.full((9, padded(37, np.int16)), 7, np.int16)
    kernels.encode(codes, points, np.zeros(37), np.ones(37), np.empty(9))
    widened = (codes.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    np.testing.assert_allclose(widened, np.pad(points, ((0, 0), (0, 27))), rtol=2**-8)


def assert_ranked_well(values, codes, p):
    """The first 20 rows are queries, and rank all the others."""
    table = oracles.distance_table(values[:20], values[20:], p)
    count, typical_gap = table.shape[1], np.median(table.min(axis=1)) / values.shape[1] ** (1 / p)
    edges = np.full((count, 1), NONE, np.int32)
    graph = Graph(codes[20:], (float(p), float(typical_gap)), edges)
    everyone = np.tile(np.arange(count, dtype=np.int32), (20, 1))
    found, evaluations = graph.walk(codes[:20], everyone, (BeamWidth(1, 1, 0, 1.0),), count)

    np.testing.assert_array_equal(np.sort(found), everyone)
    assert (evaluations == count).all()
    ranked, best = np.take_along_axis(table, found, axis=1)[:, :10], np.sort(table)[:, :10]
    assert np.mean(ranked - best) < 0.25 * np.mean(table.mean() - best)  # a shuffle gives 1


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
@pytest.mark.parametrize("dimension", [5, 67, 301])
@pytest.mark.parametrize("p", EXPONENTS)
def test_scores_rank_nearly_as_true_distances_do(dtype, dimension, p):
    values = (128 + 30 * gaussian(119, dimension)).clip(0, 255).astype(dtype)
    assert_ranked_well(values, as_codes(values), p)


@pytest.mark.parametrize("p", [0.5, 1, 2, 4, np.inf])
def test_scores_of_bfloats_rank_nearly_as_true_distances_do(p):
    values = gaussian(119, 67).astype(np.float32)
    assert_ranked_well(values, as_codes(values.view(np.int16)[:, 1::2]), p)


@pytest.mark.parametrize("dimension", [258, 786])
@pytest.mark.parametrize("p", [1, 1.5, 2, 2.7, 4, 10])
def test_scores_of_nibbles_rank_nearly_as_true_distances_do(dimension, p):
    nibbles = vectors_of("uint8", 119, dimension) >> 4
    packed = as_codes(nibbles[:, ::2] | nibbles[:, 1::2] << 4).view(np.uint16)
    assert_ranked_well(16 * nibbles, packed, p)


@pytest.mark.parametrize("p", EXPONENTS)
def test_the_widest_gaps_of_a_long_row_do_not_wrap_round(p):
    levels = np.uint8([255, 60, 190, 0, 120])
    points = np.repeat(levels[:, None], 70_001, axis=1)
    graph = Graph(as_codes(points), (float(p), 100.0), np.full((5, 1), NONE, np.int32))
    seeds = np.arange(5, dtype=np.int32)[None]
    found, _ = graph.walk(graph.codes[3:4], seeds, (BeamWidth(1, 1, 0, 1.0),), 5)
    assert found[0].tolist() == np.argsort(levels).tolist()


def test_a_walk_follows_edges_until_its_budget_ends():
    graph, start = path_graph(200), np.zeros((1, 1), np.int32)
    found, _ = graph.walk(graph.codes[150:151], start, (BeamWidth(1, 3, 500, 1.0),), 3)
    assert found.tolist() == [[150, 149, 151]]
    found, evaluations = graph.walk(graph.codes[150:151], start, (BeamWidth(1, 3, 20, 1.0),), 1)
    assert (found.item(), evaluations.item()) == (20, 21)


def test_a_walk_forgets_the_ones_before_it():
    graph, targets = path_graph(200), np.arange(600) * 9 % 200  # past a byte of marks
    starts = np.full((len(targets), 1), 77, np.int32)
    found, _ = graph.walk(graph.codes[targets], starts, (BeamWidth(1, 2, 500, 1.0),), 1)
    np.testing.assert_array_equal(found[:, 0], targets)


def test_a_hidden_vertex_is_neither_found_nor_crossed():
    graph, start = path_graph(9), np.zeros((1, 1), np.int32)
    found, _ = graph.walk(
        graph.codes[8:], start, (BeamWidth(1, 9, 99, 1.0),), 4, hidden=np.int32([[3, NONE]])
    )
    assert found.tolist() == [[2, 1, 0, NONE]]


def test_a_novel_query_gets_a_later_beam():
    graph, starts = path_graph(200), np.zeros((3, 1), np.int32)
    beams = BeamWidth(1, 3, 10, 1.0), BeamWidth(1, 3, 30, 1.0)
    found, _ = graph.walk(graph.codes[[150] * 3], starts, beams, 1, np.uint8([0, 1, 3]))
    assert found.ravel().tolist() == [10, 30, 30]


@pytest.mark.parametrize("keep", [1, 7, 8, 9, 33, 200, 700])
def test_a_wide_walk_keeps_the_best_in_order(keep):
    values = vectors_of("uint8", 620, 5)
    edges = np.random.default_rng(0).integers(600, size=(600, 6), dtype=np.int32)
    edges[:, 0] = np.roll(np.arange(600), 1)
    graph, starts = Graph(as_codes(values[20:]), (1.0, 1.0), edges), np.zeros((20, 1), np.int32)
    found, _ = graph.walk(as_codes(values[:20]), starts, (BeamWidth(1, 1, 600, 1e9),), keep)
    table = oracles.distance_table(values[:20], values[20:], 1)
    ranked = np.take_along_axis(table, found[:, :600], axis=1)
    np.testing.assert_allclose(ranked, np.sort(table)[:, :keep])
    assert (found[:, 600:] == NONE).all()


def test_linking_prefers_one_edge_in_each_direction(kernels):
    graph, chosen, scores = path_graph(12), np.empty((1, 7), np.int32), np.empty((1, 2), np.float32)
    unlinked, mates = np.full((12, 1), NONE, np.int32), np.int32([[11, 4, 0, 9, 3, 2]])
    kernels.link(
        graph.codes,
        graph.norm,
        unlinked,
        np.int32([4]),
        mates,
        (1, 1, 0, 1.0),
        8,
        1.1,
        chosen,
        scores,
    )
    assert chosen.tolist() == [[3, 9, 2, 0, 11, NONE, NONE]]
    assert scores.tolist() == [[1, 2]]


def test_ways_back_come_before_a_vertex_s_lesser_edges(kernels):
    chosen, edges = np.int32([[1, 2], [0, 3], [0, 1], [NONE, NONE]]), np.empty((4, 2), np.int32)
    kernels.add_ways_back(chosen, edges)
    assert edges.tolist() == [[1, 2], [0, 3], [0, 1], [NONE, NONE]]
    chosen[3, 0] = 2
    kernels.add_ways_back(chosen, edges)
    assert edges.tolist() == [[1, 2], [0, 3], [0, 3], [2, NONE]]


@pytest.mark.parametrize("dimension", [4, 16, 67])
def test_residuals_are_what_the_axes_leave(kernels, dimension):
    points, centre, scales = (
        gaussian(9, dimension),
        gaussian(dimension, seed=1),
        np.linspace(1, 2, dimension),
    )
    axes, squares = np.zeros((dimension, 16), np.float32), np.empty(9, np.float32)
    axes[:, : dimension // 5 + 1] = np.linalg.qr(gaussian(dimension, dimension // 5 + 1, seed=2))[0]
    kernels.residuals(points, (centre, scales, axes), squares)
    values = (points - centre) * scales
    np.testing.assert_allclose(squares, np.square(values - values @ axes @ axes.T).sum(1), 1e-4)


@pytest.mark.parametrize("p", [1, 1.5, 2, 4, 9])
def test_vectors_are_hashed_by_their_mazur_images(kernels, p):
    points, shift, scales = gaussian(11, 37), gaussian(37, seed=1), np.linspace(1, 2, 37)
    directions, values = as_codes(gaussian(37, 20, seed=2).astype("f4")), np.empty((11, 32), "f4")
    kernels.hash_vectors(points, (shift, scales, float(p), 3.0, directions), values)
    centred = (points - shift) * scales
    lengths = np.linalg.norm(centred, p, axis=1, keepdims=True) ** min(0, 1 - p / 2)
    expected = np.sign(centred) * np.abs(centred) ** (p / 2) * lengths / 3 @ directions
    np.testing.assert_allclose(values, expected, atol=0.02 * np.abs(expected).max())
