"""Order and range follow float64 wherever it can tell two distances apart."""

from fractions import Fraction

import numpy as np
import pytest
from support.samples import gaussian

import nnsembed

METHODS = ["auto", "scan", "boxes", "graph"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
def test_a_small_second_coordinate_counts_under_a_high_power(method, dtype):
    others = 50 + np.random.default_rng(0).integers(0, 200, (300, 20))
    points = np.vstack([np.pad([[10, 2], [10, 0]], ((0, 0), (0, 18))), others]).astype(dtype)
    index = nnsembed.build(points, method=method, p=15)
    assert index.query(np.zeros(20), 1).ids.tolist() == [[1]]
    assert index.query(np.zeros(20), within=10).ids.tolist() == [[1]]
    assert index.query(np.zeros(20), 2).distances[0, 1] == pytest.approx(
        10 + 2.18453e-11, abs=4e-15
    )


@pytest.mark.parametrize("p", [1, 2, 2.7, 3, 40, np.inf])
def test_neighbouring_floats_are_told_apart(p):
    index = nnsembed.build([[np.nextafter(0.7, 1), 0], [0.7, 0]], p=p)
    assert index.query([0, 0], 2).distances.tolist() == [[0.7, np.nextafter(0.7, 1)]]
    assert index.query([0, 0], within=0.7).ids.tolist() == [[1]]


@pytest.mark.parametrize("p", [1, 2, 3, 4, 15])
def test_the_order_is_that_of_exact_arithmetic(p):
    points = gaussian(1, 9) + 3e-13 * np.random.default_rng(1).permutation(60)[:, None] * np.sign(
        gaussian(1, 9)
    )
    sums = [sum(abs(Fraction(value)) ** p for value in point) for point in points]
    assert (
        nnsembed.nearest(points, np.zeros(9), 60, p=p).ids[0].tolist() == np.argsort(sums).tolist()
    )


@pytest.mark.parametrize(
    ("p", "weights", "points", "distance"),
    [
        (2, None, [[2, 3, 6], [7, 0, 0], [6, 2, 3]], 7),
        (3, None, [[3, 4, 5], [6, 0, 0], [5, 3, 4]], 6),
        (2, [2, 1, 3], [[2, 1, 0], [0, 3, 0], [1, 2, 1]], 3),
    ],
)
def test_whole_numbers_keep_their_exact_ties(p, weights, points, distance):
    found = nnsembed.nearest(points, np.zeros(3), 3, p=p, weights=weights)
    assert (found.ids.tolist(), found.distances.tolist()) == ([[0, 1, 2]], [[distance] * 3])


@pytest.mark.parametrize("p", [1.5, 3, 7.7, 20])
@pytest.mark.parametrize("top", [4, 256])
def test_bytes_in_any_order_tie(p, top):
    rng = np.random.default_rng(0)
    points = rng.permuted(np.tile(rng.integers(0, top, 70, np.uint8), (200, 1)), axis=1)
    assert nnsembed.nearest(points, np.zeros(70), 20, p=p).ids.tolist() == [list(range(20))]
