import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed import DataError, NnsembedWarning

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def schatten(points, p, method="auto", **options):
    return nnsembed.build(points, method=method, norm="schatten", p=p, **options)


def covariances(count, side):
    factors = gaussian(count, side, side + 2)
    return factors @ factors.swapaxes(1, 2)


def density_matrices(count):
    """Hermitian only to rounding."""
    factors = matrices_of("complex", count, 4, 2)
    states = factors @ factors.conj().swapaxes(1, 2) + 1e-16 * matrices_of("complex", count, 4, 4)
    return states / np.trace(states, axis1=1, axis2=2)[:, None, None]


def test_the_nuclear_norm_is_not_the_frobenius_norm():
    found = schatten([[[1, 1], [1, -1]]], 1).query(np.zeros((2, 2)), 1)
    assert found.distances.item() == pytest.approx(8**0.5)


@pytest.mark.parametrize("p", [1, 2.7, 4, np.inf])
def test_diagonal_matrices_give_the_lp_answer(p):
    vectors = gaussian(110, 4)
    points, queries = np.split(vectors[:, None, :] * np.eye(4), [100])
    found = schatten(points, p).query(queries, exact=True)
    oracles.assert_exact(found, oracles.distance_table(vectors[100:], vectors[:100], p))


@pytest.mark.parametrize("p", [1, 3, np.inf])
def test_rotating_all_matrices_changes_no_distance(p):
    stack = matrices_of("symmetric", 110, 4, 4)
    left, right = np.linalg.qr(gaussian(2, 4, 4, seed=1))[0]
    points, queries = np.split(left @ stack @ right, [100])
    found = schatten(points, p).query(queries, exact=True)
    oracles.assert_exact(found, oracles.distance_table(stack[100:], stack[:100], p))


@pytest.mark.parametrize("p", [1, 4, np.inf])
@pytest.mark.parametrize(
    "stack",
    [
        matrices_of("square", 160, 3, 5),
        matrices_of("complex", 160, 4, 2).astype(np.complex64),
        matrices_of("singular", 160, 4, 4),
        (1e-25 * covariances(160, 5)).astype(np.float32),
        1e200 * covariances(160, 3),
        density_matrices(160),
    ],
    ids=["wide", "tall complex", "singular", "tiny", "huge", "density"],
)
@pytest.mark.parametrize("method", ["scan", "graph"])
def test_every_kind_of_matrix_gets_its_brute_force_neighbours(stack, p, method):
    points, queries = np.split(stack, [150])
    index, table = schatten(points, p, method), oracles.distance_table(queries, points, p)
    oracles.assert_exact(index.query(queries, exact=True), table)
    assert oracles.recall(index.query(queries).ids, table) >= 0.93


def test_large_matrices_get_their_brute_force_neighbours():
    points, queries = np.split(covariances(8, 70), [6])
    found = schatten(points, 1.5).query(queries, 3)
    oracles.assert_exact(found, oracles.distance_table(queries, points, 1.5))


@pytest.mark.parametrize("kind", ["square", "complex"])
@pytest.mark.parametrize("method", ["scan", "graph"])
def test_a_query_is_never_made_symmetric_like_the_data(kind, method):
    points, queries = matrices_of("symmetric", 200, 3, 3), matrices_of(kind, 10, 3, 3, seed=1)
    index, table = schatten(points, 1, method), oracles.distance_table(queries, points, 1)
    assert index.info()["graph"]["hermitian"]
    oracles.assert_exact(index.query(queries, exact=True), table)
    oracles.assert_honest(index.query(queries, effort=5), table)


def test_flat_rows_with_a_shape_are_the_same_matrices():
    stack = matrices_of("square", 50, 3, 5)
    rows, expected = stack.reshape(50, 15), schatten(stack, 3).query(stack)
    for shape in ((3, 5), "3x5"):
        oracles.assert_same(schatten(rows, 3, shape=shape).query(rows), expected)


def test_flat_rows_without_a_shape_are_told_to_pass_one():
    with pytest.raises(DataError, match=r"shape=\(rows, columns\)"):
        schatten(gaussian(5, 16), 1)


def test_queries_of_another_shape_are_told_what_to_pass():
    with pytest.raises(DataError, match=r"pass shape \(m, 3, 5\)"):
        schatten(gaussian(5, 3, 5), 1).query(gaussian(2, 5, 3))


def test_under_lp_a_stack_is_flattened_with_a_note():
    with pytest.warns(NnsembedWarning, match="flattened"):
        index = nnsembed.build([[[1, 1], [1, -1]]], p=1)
    assert index.query(np.zeros((1, 2, 2)), 1).distances.item() == 4


@pytest.mark.filterwarnings("ignore::nnsembed.NnsembedWarning")
def test_entries_near_the_largest_float_are_no_obstacle():
    stack = gaussian(50, 2, 2).clip(-1, 1) * 1.7e308
    assert schatten(stack, 3).query(stack, 1).ids[:, 0].tolist() == list(range(50))
