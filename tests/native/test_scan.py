"""The scan rules points out by their codes, and must never lose a true neighbour that way."""

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of, vectors_of

import nnsembed

COUNT = 200


def assert_scan_is_brute_force(points, queries, p, floats):
    norm = "lp" if points.ndim == 2 else "schatten"
    index = nnsembed.build(points, norm=norm, p=p, calibrate=points[:1], threads=1)
    table = oracles.distance_table(queries, points, p)
    assert (index.info()["graph"]["codes"] == "float32") == floats
    for k in (1, 7):
        oracles.assert_exact(index.query(queries, k, exact=True, threads=1), table)


def near_and_far(points):
    """Copies of points, slight and gross changes to them, and single far coordinates."""
    noise = gaussian(4, *points.shape[1:], seed=1) * oracles.widened(points[:99]).std()
    spikes = np.where(np.abs(noise) > np.quantile(np.abs(noise), 0.9), 30 * noise, 0)
    changes = [0 * noise, 1e-3 * noise, noise / 3, noise, 1e3 * noise, spikes]
    return np.concatenate([points[:4] + change for change in changes])


@pytest.mark.parametrize("p", [1, 1.5, 2, 2.7, 8, 1000, np.inf])
@pytest.mark.parametrize(("dtype", "dimension"), [("uint8", 301), ("float32", 13)])
def test_on_byte_codes(p, dtype, dimension):
    points = vectors_of(dtype, COUNT, dimension)
    assert_scan_is_brute_force(points, near_and_far(points), p, floats=False)


@pytest.mark.parametrize("p", [1, 1.5, 2, 2.7, 8, 1000, np.inf])
@pytest.mark.parametrize("dimension", [5, 259])
def test_on_float_codes(p, dimension):
    points = gaussian(COUNT, dimension) * np.geomspace(1e-9, 1, COUNT)[:, None]
    assert_scan_is_brute_force(points, near_and_far(points), p, floats=True)


@pytest.mark.parametrize("p", [1, 3, np.inf])
@pytest.mark.parametrize("kind", ["symmetric", "hermitian", "singular"])
@pytest.mark.parametrize("smallest", [1, 1e-9])
def test_on_the_codes_of_matrices(p, kind, smallest):
    points = matrices_of(kind, COUNT, 3, 3) * np.geomspace(smallest, 1, COUNT)[:, None, None]
    assert_scan_is_brute_force(points, near_and_far(points), p, floats=smallest < 1)
