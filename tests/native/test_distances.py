from decimal import Decimal

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import oracles
from support.samples import MATRIX_KINDS, VECTOR_DTYPES, gaussian, matrices_of, vectors_of

from nnsembed import DataError
from nnsembed.arrays import NONE, Lists
from nnsembed.spaces import LpSpace, SchattenSpace
from nnsembed.spaces.collection import Collection

EXPONENTS = (1, 1.0001, 1.5, 2, 2.7, 3, 4, 6, 8, 10, 12, 31, 33.5, 1000, 1e15, np.inf)


def measure(points, queries, p, radii=np.inf, weights=None):
    shape = points.shape[1:]
    space = LpSpace(p, *shape, weights) if len(shape) == 1 else SchattenSpace(p, shape)
    everything = Lists.of_rows(np.tile(np.arange(len(points)), (len(queries), 1)))
    distances = Collection.of(space, space.check(points)).distances(
        space.check(queries), everything, radii
    )
    return distances.reshape(len(queries), len(points))


def assert_true_distances(points, queries, exponents=EXPONENTS):
    for p in exponents:
        expected = oracles.distance_table(queries, points, p)
        found = measure(points, queries, p)
        np.testing.assert_allclose(found, expected, rtol=oracles.TOLERANCE, err_msg=f"p={p}")


@pytest.mark.parametrize("dtype", VECTOR_DTYPES)
@pytest.mark.parametrize("dimension", [1, 3, 7, 17, 65, 257])
def test_vector_distances_are_true(dtype, dimension):
    points = vectors_of(dtype, 9, dimension)
    assert_true_distances(points, np.vstack([points[:1], 300 * gaussian(2, dimension, seed=1)]))


def test_every_finite_float16_is_read_exactly():
    values = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    values = values[np.isfinite(values), None]
    found = measure(values, np.array([[-65504.0]]), 1)
    np.testing.assert_allclose(found[0], values[:, 0].astype(float) + 65504, rtol=1e-10)
    np.testing.assert_array_equal(measure(values, np.zeros((1, 1)), 1)[0], np.abs(values[:, 0]))


@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1e-25, 1e25, 1e300])
@pytest.mark.parametrize("shape", [(13,), (3, 5)])
def test_no_power_overflows_or_vanishes(scale, shape):
    assert_true_distances(scale * gaussian(5, *shape), scale * gaussian(2, *shape, seed=1))


@pytest.mark.parametrize("scale", [1e-310, 1e-200, 1, 1e200, 1e300])
@pytest.mark.parametrize("p", [0.5, 1.5])
def test_powers_by_a_square_root_are_good_to_the_last_places(p, scale):
    points = scale * gaussian(9, 21)
    points[0, 1:] = 0
    found = measure(points, np.zeros((1, 21)), p)[0]
    assert found[0] == abs(points[0, 0])
    expected = [sum(abs(Decimal(x)) ** Decimal(p) for x in row) for row in points]
    expected = [float(each ** (1 / Decimal(p))) for each in expected]
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("p", [0.02, 0.5, 0.999, 1.5, 3, 8, 30.5, 100])
def test_no_bound_on_bytes_rules_out_a_point_at_the_radius(p):
    """Each row holds one gap alone, so no table's slack can hide another's excess."""
    points, query = np.arange(256, dtype="u1").repeat(70).reshape(256, 70), np.zeros((1, 70), "u1")
    true = np.arange(256) * 70 ** (1 / p)
    np.testing.assert_allclose(measure(points, query, p)[0], true, rtol=1e-12)
    found = measure(points, query.repeat(256, axis=0), p, radii=true * (1 + 1e-12))
    np.testing.assert_array_equal(np.isfinite(found), np.tri(256, dtype=bool))


@pytest.mark.parametrize("p", [1, 2, 2.7, np.inf])
def test_weights_mean_what_they_do_in_scipy(p):
    points, queries = gaussian(9, 7), gaussian(3, 7, seed=1)
    weights = np.array([0, 1, 2, 0.5, 1e-3, 40, 0])
    expected = cdist(queries, points, "minkowski", p=p, w=weights)
    np.testing.assert_allclose(measure(points, queries, p, weights=weights), expected, rtol=1e-9)


@pytest.mark.parametrize("kind", MATRIX_KINDS)
@pytest.mark.parametrize("side", [1, 2, 3, 7, 12, 33])
def test_schatten_distances_agree_with_the_svd(kind, side):
    points = matrices_of(kind, 19 if side < 33 else 3, side, side)
    assert_true_distances(points, np.stack([0 * points[0], points[1]]))


@pytest.mark.parametrize("kind", ["square", "complex", "singular", "graded"])
@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (3, 5), (11, 4), (2, 131), (67, 65)])
def test_rectangular_matrices_have_their_true_norm(kind, shape):
    points = matrices_of(kind, 3, *shape)
    assert_true_distances(points, 0 * points[:1], (1, 2, 3, 4, 6, np.inf))


@pytest.mark.parametrize(
    ("kind", "side"),
    [
        *[(kind, side) for kind in MATRIX_KINDS for side in (64, 65)],
        ("symmetric", 256),
        ("graded", 256),
    ],
)
def test_large_matrices_have_their_true_norm(kind, side):
    points = matrices_of(kind, 1, side, side)
    assert_true_distances(points, 0 * points, (1, 4, np.inf))


def test_many_faint_singular_values_add_up_under_the_nuclear_norm():
    rotation = matrices_of("repeated", 1, 64, 64)[0]
    left, _, right = np.linalg.svd(rotation)
    faint = np.geomspace(1e-9, 1e-6, 25)
    points = np.array([left * np.r_[1, np.full(63, size)] @ right for size in faint])
    assert_true_distances(points, 0 * points[:1], (1,))


@pytest.mark.parametrize("dtype", [*VECTOR_DTYPES, "complex64"])
@pytest.mark.parametrize("query_kind", ["square", "complex"])
def test_matrices_of_any_dtype_meet_real_and_complex_queries(dtype, query_kind):
    if dtype == "complex64":
        points = matrices_of("complex", 5, 3, 5).astype(dtype)
    else:
        points = vectors_of(dtype, 5, 15).reshape(5, 3, 5)
    assert_true_distances(points, matrices_of(query_kind, 2, 3, 5, seed=1), (1, 2, 4, 6, np.inf))


def test_matrices_with_many_zeros_do_not_stall_the_solver():
    points = np.random.default_rng(0).choice([-1, 0, 0, 0, 0, 1], (400, 6, 6))
    assert_true_distances(points, 0 * points[:1], (1, 3, np.inf))


@pytest.mark.parametrize("kind", [*MATRIX_KINDS, "vector"])
@pytest.mark.parametrize("side", [1, 2, 5])
def test_a_radius_keeps_the_points_on_it_and_drops_those_beyond(kind, side):
    points = gaussian(12, side) if kind == "vector" else matrices_of(kind, 12, side, side)
    origins = np.zeros_like(points)
    for p in EXPONENTS:
        sizes = oracles.norms(points, p)
        on, beyond = (measure(points, origins, p, share * sizes) for share in (1 + 1e-6, 1 - 1e-4))
        np.testing.assert_allclose(on.diagonal(), sizes, rtol=oracles.TOLERANCE, err_msg=f"p={p}")
        assert np.isinf(beyond.diagonal()).all()


def test_a_distance_does_not_depend_on_its_companions_in_a_batch():
    points, query = matrices_of("square", 37, 5, 5), np.zeros((1, 5, 5))
    alone = [measure(point[None], query, 1).item() for point in points]
    assert measure(points, query, 1)[0].tolist() == alone


def test_padding_is_infinitely_far_and_other_ids_are_refused():
    collection, query = Collection.of(LpSpace(1, 1), np.array([[3.0]])), np.zeros((1, 1))
    assert collection.distances(query, Lists.of_rows(np.array([[0, NONE]]))).tolist() == [3, np.inf]
    for row in (1, -2):
        with pytest.raises(DataError, match="out of bounds"):
            collection.distances(query, Lists.of_rows(np.array([[row]])))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf])
def test_one_odd_value_is_found_at_any_place(kernels, dtype, odd):
    values = np.full(70, -np.finfo(dtype).max)
    assert kernels.are_finite(values)
    assert not any(map(kernels.are_finite, np.where(np.eye(70, dtype=bool), dtype(odd), values)))
