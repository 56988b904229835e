"""The scan and the boxes rule points out by bounds, and must never lose a neighbour that way."""

import numpy as np
import pytest
from support import oracles
from support.samples import VECTOR_DTYPES, gaussian, matrices_of, vectors_of

from nnsembed import _native
from nnsembed.methods.boxes.keys import Keys
from nnsembed.methods.boxes.search import Boxes
from nnsembed.methods.scan.search import Scan
from nnsembed.neighbours import Neighbours
from nnsembed.spaces import rough, space_for
from nnsembed.spaces.collection import Collection

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 700
EXPONENTS = [1, 1.5, 2, 2.7, 4, 8, 40, 1000, np.inf]
WIDTHS = {"cells": 37, "groups": 101, "steps": 99, "dots": 131, "boxes": 5, "rough": 35}


def searcher(method, points, p, weights=None):
    """A function from (queries, k, radii, allowed) to answers, by the method's kernel itself."""
    space, points = space_for(
        points, norm="lp" if points.ndim == 2 else "schatten", p=p, weights=weights
    )
    collection = Collection.of(space, points).with_copies_merged(1)
    if method == "boxes":
        keys = Keys.fit(space, points[0].astype(float), points) or Keys(
            space, np.zeros(space.shape), 1e-200
        )
        return Boxes.grow(collection, keys, 1)[0]._descend
    if method == "rough":

        def search(queries, *request):
            kernel, arguments = _native.kernels.scan_roughly, rough.scaling_for(collection, queries)
            return collection.search(kernel, queries, *request, collection.rows, *arguments)[0]

        return search
    scan = Scan.encoded(collection, 1)
    if method == "dots":  # They serve l_2 alone, and not every scale.
        scan = (p == 2 and scan._on_dots(1)) or scan
    elif method != "cells":  # steps serve l_1 alone, and not every scale
        scan = list(scan.rivals(1))[-1 if method == "steps" else 0]
    return lambda *request: scan._pass(*request)[0]


def assert_brute_force(method, points, queries, p, weights=None):
    scales = 1 if weights is None else np.where(weights > 0, weights ** (1 / p), 0)
    table = oracles.distance_table(queries * scales, points * scales, p)
    search, allowed = searcher(method, points, p, weights), np.arange(len(points)) % 7 == 3
    radii, endless = np.sort(table)[:, 25] * (1 + 1e-9), np.full(len(queries), np.inf)
    for k, radius, mask in (
        (1, endless, None),
        (20, endless, None),
        (5, endless, allowed),
        (len(points), radii, None),
    ):
        wanted = (table <= radius[:, None]) & (True if mask is None else mask)
        rows, distances, _ = search(queries, k, radius, mask)
        assert ((rows >= 0).sum(axis=1) == np.minimum(k, wanted.sum(axis=1))).all()
        oracles.assert_exact(
            Neighbours(rows, distances, None), np.where(wanted, table, np.inf), 1e-9
        )


def near_and_far(points):
    """Copies of points, slight and gross changes to them, and single far coordinates."""
    some = oracles.widened(points[:2])
    noise = gaussian(2, *points.shape[1:], seed=1) * np.abs(some - points[2:4]).max() / 4
    spikes = np.where(np.abs(noise) > np.quantile(np.abs(noise), 0.9), 30 * noise, 0)
    return np.concatenate(
        [some + change for change in (0, 1e-3 * noise, noise, 1e3 * noise, spikes)]
    )


def correlated(width):
    """So that the means of groups say much."""
    return gaussian(COUNT, 4)[:, np.arange(width) % 4] + 0.1 * gaussian(COUNT, width, seed=1)


def with_outliers(width):
    points = correlated(width)
    points[-9:] *= np.geomspace(1e3, 1e40, 9)[:, None]
    return points


AWKWARD = {
    "correlated": correlated,
    "outliers": with_outliers,
    "ties": lambda width: np.rint(correlated(width)).astype(np.int8),
    "copies": lambda width: np.tile(correlated(width)[: COUNT // 10], (10, 1)),
    "units": lambda width: correlated(width) * np.geomspace(1e-6, 1e6, width),
    "scales": lambda width: correlated(width) * np.geomspace(1e-30, 1, COUNT)[::-1, None],
    "offset": lambda width: 1e14 + 8 * correlated(width),
    "far clusters": lambda width: correlated(width) + 1e11 * (np.arange(COUNT) // 300)[:, None],
    "subnormal": lambda width: 1e-310 * correlated(width),
    "huge": lambda width: 1e300 * correlated(width),
    "huge float32": lambda width: (6e37 * correlated(width)).astype(np.float32),
    "tiny float32": lambda width: (1e-40 * correlated(width)).astype(np.float32),
}


@pytest.mark.parametrize("method", WIDTHS)
@pytest.mark.parametrize("p", EXPONENTS)
def test_for_any_exponent_with_and_without_weights(method, p):
    points = correlated(WIDTHS[method]).astype(np.float32)
    assert_brute_force(method, points, near_and_far(points), p)
    weights = np.resize([1, 0, 1e-4, 30, 2], points.shape[1])
    assert_brute_force(method, points, near_and_far(points), p, weights)


@pytest.mark.parametrize("method", WIDTHS)
@pytest.mark.parametrize("kind", AWKWARD)
def test_on_awkward_points(method, kind):
    points = AWKWARD[kind](WIDTHS[method])
    for p in {"steps": (1,), "dots": (2,)}.get(method, (1, 2.7, 4, np.inf)):
        assert_brute_force(method, points, near_and_far(points), p)


@pytest.mark.parametrize("method", WIDTHS)
@pytest.mark.parametrize("dtype", VECTOR_DTYPES)
def test_for_any_dtype_and_queries_far_out_of_its_range(method, dtype):
    points = vectors_of(dtype, COUNT, WIDTHS[method])
    queries = np.vstack([near_and_far(points), np.full_like(points[0], -1e200, float)])
    assert_brute_force(method, points, queries, 1 if method == "steps" else 2)


@pytest.mark.parametrize("method", ["cells", "boxes", "rough"])
@pytest.mark.parametrize("count", [26, 127, 128, 129, 256, 257, 4097])
@pytest.mark.parametrize("width", [1, 17])
def test_for_full_and_partial_blocks(method, count, width):
    assert_brute_force(method, gaussian(count, width), gaussian(3, width, seed=1), 3)


@pytest.mark.parametrize("width", [32, 63, 64, 65, 700])
@pytest.mark.parametrize("count", [63, 64, 193])
def test_dot_products_of_full_and_partial_runs_and_blocks(width, count):
    """Points of signs alone have the longest runs that the codes allow."""
    for points in gaussian(count, width), np.sign(correlated(width)[:count]):
        assert_brute_force("dots", points, near_and_far(points), 2)


def test_dot_products_rule_most_points_out():
    points = gaussian(3000, 100)
    found = searcher("dots", points, 2)(points[:20] + 0.5, 3, np.full(20, np.inf), None)
    assert found.evaluations.mean() < 100


def test_rough_distances_over_many_tiles_of_long_rows():
    points = correlated(700)
    assert_brute_force("rough", points, near_and_far(points), 2)


@pytest.mark.parametrize("p", [1, 3, np.inf])
@pytest.mark.parametrize("kind", ["symmetric", "hermitian", "singular"])
@pytest.mark.parametrize("smallest", [1, 1e-9])
def test_on_the_cells_of_matrices(p, kind, smallest):
    points = matrices_of(kind, 300, 3, 3) * np.geomspace(1, smallest, 300)[:, None, None]
    table = oracles.distance_table(near_and_far(points), points, p)
    rows, distances, _ = searcher("cells", points, p)(
        near_and_far(points), 7, np.full(10, np.inf), None
    )
    oracles.assert_exact(Neighbours(rows, distances, None), table)


@pytest.mark.parametrize("method", WIDTHS)
@pytest.mark.parametrize("p", [1, 2.7, np.inf])
def test_the_bounds_do_rule_points_out(method, p):
    points = correlated(WIDTHS[method])
    found = searcher(method, points, p)(points[:20], 3, np.full(20, np.inf), None)
    assert found.evaluations.mean() < COUNT / 3
