"""Bounds from the moments of a symmetric difference must never lose a neighbour."""

from dataclasses import replace

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed.methods.scan.moments import Triangles
from nnsembed.methods.scan.search import Scan
from nnsembed.neighbours import Neighbours
from nnsembed.spaces import space_for
from nnsembed.spaces.collection import Collection

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 333


def on_triangles(points, p):
    collection = Collection.of(*space_for(points, norm="schatten", p=p)).with_copies_merged(1)
    scan = Scan.encoded(collection, 1)
    fitted = Triangles.fit(scan.bounds.coordinates, collection.sample())
    return replace(scan, bounds=fitted.filled(collection, 1))


def assert_brute_force(points, queries, p):
    scan, table = on_triangles(points, p), oracles.distance_table(queries, points, p)
    radii, endless = np.sort(table)[:, 25] * (1 + 1e-9), np.full(len(queries), np.inf)
    some = np.arange(len(points)) % 7 == 3
    for k, radius, mask in (1, endless, None), (9, endless, some), (len(points), radii, None):
        wanted = (table <= radius[:, None]) & (True if mask is None else mask)
        (rows, distances, _), _ = scan._pass(queries, k, radius, mask)
        assert ((rows >= 0).sum(axis=1) == np.minimum(k, wanted.sum(axis=1))).all()
        oracles.assert_exact(Neighbours(rows, distances, None), np.where(wanted, table, np.inf))


def near_and_far(points):
    """Copies, and changes of every size: symmetric, skew and complex."""
    some, side = points[:2], points.shape[1]
    size = np.abs(some - points[2:4]).max() / 4
    noise = size * matrices_of("symmetric", 2, side, side, seed=1)
    skew = size * matrices_of("square", 2, side, side, seed=2)
    return np.concatenate([some + change for change in (0, 1e-4 * noise, noise, 1e3 * noise, skew)])


def rank_one(side, count=COUNT):
    """The bounds are tight on the multiples of one projection, so any excess would lose a point."""
    direction = gaussian(side, seed=3)
    return gaussian(count)[:, None, None] * np.outer(direction, direction)


def symmetric(side):
    return matrices_of("symmetric", COUNT, side, side)


AWKWARD = {
    "rank one": rank_one,
    "flat spectra": lambda side: gaussian(COUNT)[:, None, None] * np.eye(side)[::-1],
    "diagonal": lambda side: gaussian(COUNT, 1, side) * np.eye(side),
    "outliers": lambda side: symmetric(side) * 1e4 ** np.arange(-COUNT, 0).clip(-12)[:, None, None],
    "offset": lambda side: 1e13 + rank_one(side),
    "far clusters": lambda side: rank_one(side) + 1e9 * (np.arange(COUNT) // 150)[:, None, None],
    "scales": lambda side: rank_one(side) * np.geomspace(1e-30, 1, COUNT)[:, None, None],
    "ties": lambda side: np.rint(symmetric(side)),
    "huge": lambda side: 1e250 * symmetric(side),
    "tiny": lambda side: 1e-250 * symmetric(side),
}


@pytest.mark.parametrize("p", [1, 1.5, 3, 4, 7, 100, np.inf])
@pytest.mark.parametrize("side", [3, 4, 11, 32])
def test_for_any_side_and_exponent(p, side):
    for points in symmetric(side)[:90].astype(np.float32), rank_one(side, 90):
        assert_brute_force(points, near_and_far(points)[::3], p)


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.parametrize("p", [1, 1.5, 5, np.inf])
def test_on_awkward_points(kind, p):
    points = AWKWARD[kind](5)
    assert_brute_force(points, near_and_far(points), p)


def test_for_queries_that_are_complex_or_beyond_float32():
    points = symmetric(4)
    assert_brute_force(points, points[:3] + 0.3j * points[3:6], 1)
    assert_brute_force(points, points[:3] * np.array([1e12, 1e40, 1e300])[:, None, None], np.inf)


@pytest.mark.parametrize("p", [1, np.inf])
def test_they_rule_out_more_than_the_frobenius_norm(p):
    points, endless = matrices_of("symmetric", 2000, 6, 6), np.full(10, np.inf)
    scan = on_triangles(points, p)
    scans = scan, Scan.encoded(scan.collection, 1)
    ours, cells = (
        each._pass(points[:10], 3, endless, None)[0].evaluations.mean() for each in scans
    )
    assert ours < cells / 5


def test_an_index_keeps_them_through_its_file_a_removal_and_other_exponents(tmp_path):
    points = matrices_of("symmetric", 3000, 6, 6)
    nnsembed.build(points, norm="schatten", p=1, method="scan").save(tmp_path / "index")
    index, queries = nnsembed.load(tmp_path / "index"), near_and_far(points)
    assert b"triangles" in (tmp_path / "index").read_bytes()
    index.remove(np.arange(2000, 3000))
    index.compact()
    for p in 1, 2, np.inf:
        table = oracles.distance_table(queries, points[:2000], p)
        oracles.assert_exact(index.query(queries, 5, exact=True, p=p), table)
