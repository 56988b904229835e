"""Input that breaks other libraries."""

import numpy as np
import pytest
from support import oracles
from support.samples import VECTOR_DTYPES, gaussian, vectors_of

import nnsembed
from nnsembed import DataError, UsageError

pytestmark = pytest.mark.filterwarnings("error")


def assert_right(points, queries, p, k=5):
    table = oracles.distance_table(queries, points, p)
    for method in ("auto", "graph"):
        index = nnsembed.build(points, method=method, p=p)
        oracles.assert_exact(index.query(queries, k, exact=True), table)
        found = index.query(queries, k)
        oracles.assert_honest(found, table)
        assert oracles.recall(found.ids, table) >= 0.93


def test_a_distance_is_rooted():
    assert nnsembed.build([[0]], p=3).query([[2]], 1).distances.tolist() == [[2]]


def test_a_huge_exponent_does_not_overflow():
    found = nnsembed.build([[1, 2, 3, 4]], p=1000).query(np.zeros(4), 1)
    assert found.distances.item() == pytest.approx(4)


def test_weights_are_those_of_scipy():
    assert nnsembed.build([[0, 0]], p=2, weights=[1, 2]).query([1, 2], 1).distances.item() == 3


@pytest.mark.parametrize("p", [1, 2.7, np.inf])
def test_weights_decide_who_is_nearest(p):
    points, queries = np.split(gaussian(420, 5), [400])
    weights = np.array([1e4, 1, 0, 1e-3, 7])
    scales = np.where(weights > 0, weights ** (1 / p), 0)
    found = nnsembed.build(points, p=p, weights=weights).query(queries, exact=True)
    oracles.assert_exact(found, oracles.distance_table(queries * scales, points * scales, p))


@pytest.mark.parametrize("p", [1.5, 8])
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("float32", 1e-30, 0),
        ("float32", 1e37, 0),
        ("float32", 1, 1e6),
        ("float64", 1e-310, 0),
        ("float64", 1e-200, 0),
        ("float64", 1e200, 0),
        ("float64", 1e306, 0),
        ("float64", 1, 1e14),
    ],
)
def test_very_small_and_very_large_values_keep_their_order(p, dtype, scale, offset):
    assert_right(*np.split((gaussian(330, 5) * scale + offset).astype(dtype), [300]), p)


@pytest.mark.parametrize("dtype", ["float64", "int32", "int64", "uint64"])
def test_neighbouring_large_numbers_are_told_apart(dtype):
    found = nnsembed.build(np.array([[10**8], [10**8 + 1]], dtype)).query([1e8 + 1], 2)
    assert (found.ids.tolist(), found.distances.tolist()) == ([[1, 0]], [[0, 1]])


@pytest.mark.parametrize("dtype", [*VECTOR_DTYPES, "int16", "uint16", "uint32"])
def test_queries_may_have_another_dtype_and_range(dtype):
    points = vectors_of(dtype, 300, 7)
    far = 100 * float(points.max()) * gaussian(10, 7)
    queries = np.vstack([points[:10] + np.float64(0.25), far, np.full(7, -1e300)])
    assert_right(points, queries, 3)


def test_many_copies_of_two_values_are_returned_by_id():
    points = np.tile(np.float32([[0, 0, 0], [1, 1, 1]]), (100_000, 1))
    index = nnsembed.build(points, p=1)
    found = index.query([[0, 0, 0], [2, 1, 1]], 3)
    assert found.ids.tolist() == [[0, 2, 4], [1, 3, 5]]
    assert found.distances.tolist() == [[0, 0, 0], [1, 1, 1]]
    assert index.info()["distinct_points"] == 2


@pytest.mark.parametrize("value", [0, 7.5])
@pytest.mark.parametrize("how", [{}, {"exact": True}, {"effort": 1}])
def test_all_points_equal(value, how):
    found = nnsembed.build(np.full((5000, 4), value), p=4).query(np.full(4, value + 1), 3, **how)
    assert found.ids.tolist() == [[0, 1, 2]]
    np.testing.assert_allclose(found.distances, 4**0.25)


@pytest.mark.parametrize("p", [1.5, 4, np.inf])
def test_a_point_equal_to_the_shift(p):
    points = np.vstack([gaussian(100, 5), -gaussian(100, 5), np.zeros(5)])
    assert_right(points, points[-20:], p)


@pytest.mark.parametrize("p", [1, 2.7, np.inf])
def test_ties_go_to_the_lower_id(p):
    rng = np.random.default_rng(0)
    points = rng.permuted(np.tile([0.1, -0.2, 0.3, 0.7, -1.1, 1.3, 0.9], (500, 1)), axis=1)
    found = nnsembed.build(points, p=p).query(np.zeros(7), 20, exact=True)
    assert found.ids.tolist() == [list(range(20))]


@pytest.mark.parametrize(
    "rearrange",
    [
        np.asfortranarray,
        lambda array: np.repeat(array, 2, axis=1)[:, ::2],
        lambda array: array[::-1].copy()[::-1],
        lambda array: array.astype(">f4"),
        lambda array: np.frombuffer(b"." + array.tobytes(), "f4", offset=1).reshape(array.shape),
        np.ndarray.tolist,
    ],
    ids=["fortran", "strided", "reversed", "big-endian", "misaligned", "lists"],
)
def test_the_layout_in_memory_changes_no_answer(rearrange):
    points, queries = np.split(vectors_of("float32", 210, 5), [200])
    expected = nnsembed.build(points, p=3).query(queries)
    oracles.assert_same(nnsembed.build(rearrange(points), p=3).query(rearrange(queries)), expected)


def test_changing_the_array_afterwards_does_not_change_the_index():
    points = gaussian(20, 3)
    index, first = nnsembed.build(points), points[0].copy()
    points += 1
    assert index.query(first, 1).distances.item() == 0


@pytest.mark.parametrize("count", [1, 2, 3, 12, 33, 103])
@pytest.mark.parametrize("how", [{}, {"exact": True}, {"effort": 1}])
def test_more_neighbours_than_points_gives_what_exists(count, how):
    points, queries = gaussian(count, 1), gaussian(3, 1, seed=1)
    found = nnsembed.build(points, p=4).query(queries, count + 2, **how)
    assert found.ids.shape == (3, count + 2)
    oracles.assert_exact(found, oracles.distance_table(queries, points, 4))


@pytest.mark.parametrize(("queries", "rows"), [(np.zeros(3), 1), (np.zeros((0, 3)), 0), ([], 0)])
def test_a_result_always_has_a_row_for_each_query(queries, rows):
    found = nnsembed.build(gaussian(20, 3)).query(queries, 4)
    assert found.ids.shape == found.distances.shape == (rows, 4)
    assert (found.ids.dtype, found.distances.dtype) == (np.int64, np.float64)
    assert found.distance_evaluations.shape == (rows,)


@pytest.mark.parametrize(
    ("data", "options", "error", "cause"),
    [
        ([[0, 1], [2, np.nan]], {}, DataError, "row 1.*NaN"),
        ([[0], [1], [-np.inf]], {}, DataError, "row 2.*inf"),
        ([[0], [2**60 + 1]], {}, DataError, "row 1.*cannot hold it"),
        (np.zeros((0, 3)), {}, DataError, "no points"),
        ([1, 2, 3], {}, DataError, "reshape"),
        ([[1, 2], [3]], {}, DataError, "differ in length"),
        ([["a"]], {}, DataError, "must be numbers"),
        ([[1j]], {}, DataError, "real numbers"),
        ([[1]], {"p": -1}, UsageError, "at least 1"),
        ([[1]], {"p": np.nan}, UsageError, "at least 1"),
        ([[1]], {"norm": "cosine"}, UsageError, "norm must be"),
        ([[1]], {"seed": -1}, UsageError, "seed"),
        ([[1]], {"threads": 0}, UsageError, "threads"),
        ([[1]], {"weights": [1, 2]}, DataError, "2 weights for 1 column"),
        ([[1]], {"weights": [-1]}, DataError, "negative"),
        ([[1]], {"labels": ["a", "b"]}, DataError, "2 labels for 1 point"),
        ([[1]], {"column_names": ["a", "b"]}, DataError, "2 column names"),
        ([[1]], {"calibrate": [[1, 2]]}, DataError, "2 columns"),
    ],
)
def test_a_bad_build_is_refused_in_one_line(data, options, error, cause):
    with pytest.raises(error, match=cause) as refusal:
        nnsembed.build(data, **options)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("queries", "options", "error", "cause"),
    [
        ([[0, 0], [0, np.nan]], {}, DataError, "row 1.*NaN"),
        ([[0, 0, 0]], {}, DataError, "3 columns, but 2"),
        ([0, 0], {"k": 0}, UsageError, "k must be"),
        ([0, 0], {"k": 1.5}, UsageError, "k must be"),
        ([0, 0], {"k": 10**15}, DataError, "memory"),
        ([0, 0], {"recall": 95}, UsageError, "recall must be"),
        ([0, 0], {"effort": 0}, UsageError, "effort must be"),
        ([0, 0], {"recall": 0.9, "exact": True}, UsageError, "choose one"),
        ([0, 0], {"within": np.nan}, UsageError, "within must be"),
        ([0, 0], {"near": True}, UsageError, "radius"),
        ([0, 0], {"near": True, "within": 1}, UsageError, "cannot be combined"),
        ([0, 0], {"allow": [True, False, True]}, DataError, "each of the 2 ids"),
        ([0, 0], {"allow": [0.5]}, DataError, "whole-number ids"),
        ([0, 0], {"allow": ["a"]}, DataError, "no labels"),
    ],
)
def test_a_bad_query_is_refused(queries, options, error, cause):
    with pytest.raises(error, match=cause):
        nnsembed.build([[0, 1], [2, 3]]).query(queries, **options)
