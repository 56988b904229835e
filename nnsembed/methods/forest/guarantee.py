"""The cheapest shape of forest that provably keeps a (c, r) guarantee.

Distances here are between embedded points, in units of stretch * r: two points within r of each
other are at most 1 apart. Such a pair shares a key with probability at least P, so it survives h
hash nodes with probability f = P^h, and ball nodes lose nothing. Then ln(1 - success) / ln(1 - f)
independent trees suffice, whatever the data. The data only decides which P and h are cheapest.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnsembed.model.hashing import Projections, Thresholds
from nnsembed.planning.job import Guarantee

LEAF_SIZE = 16
MOST_TREES = 512
_MOST_HASHES = 48
_MOST_TESTS = 4096
_ROUNDING = 1e-6  # a generous bound on float32's relative error


class Shape(NamedTuple):
    """The costs are estimates for a query that finds nothing, counted in distance evaluations."""

    trees: int
    hashes: int  # the most on any path
    width: float  # of a bucket
    tests: int  # thresholds in each l_1 hash function
    floor: float  # the least chance that one tree succeeds
    candidates: float
    cost: float  # the candidates, the hashing and the descents


def cheapest_shape(guarantee: Guarantee, embedded: np.ndarray, gaps: np.ndarray) -> Shape | None:
    """None if no forest halves the cost of a scan, whose distances come cheaper.

    Args:
        embedded: all the points.
        gaps: the embedded distances of random pairs; inf for a pair that one ball could cover.
    """
    count, dimension = embedded.shape
    shares, gaps = _histogram(gaps)
    shapes = []
    for width, tests, near_rate, far_rates in _families(guarantee, embedded, gaps):
        hashing = 1 + (tests / dimension if tests else 1)
        for hashes in range(1, _MOST_HASHES + 1):
            floor = min(near_rate**hashes, 1 - 1e-12)
            if floor * MOST_TREES < 1e-3:
                break
            trees = math.ceil(math.log1p(-guarantee.success) / math.log1p(-floor))
            candidates = trees * (LEAF_SIZE / 2 + count * float(shares @ far_rates**hashes))
            cost = 1 + candidates + trees * hashes * hashing
            if trees <= MOST_TREES and cost < count / 2:
                shapes.append(Shape(trees, hashes, width, tests, floor, candidates, cost))
    return min(shapes, key=lambda shape: shape.cost, default=None)


def _families(
    guarantee: Guarantee, embedded: np.ndarray, gaps: np.ndarray
) -> Iterator[tuple[float, int, float, np.ndarray]]:
    """Choices of (width, tests), with the collision rates of a near pair and of `gaps`."""
    low, high = embedded.min(axis=0).astype(float), embedded.max(axis=0).astype(float)
    extent = np.linalg.norm(np.maximum(-low, high), guarantee.q)
    near = np.array(1 + _ROUNDING * (1 + 4 * extent))
    if guarantee.hash == "l2":
        for width in float(near) * 2 ** np.arange(0.5, 12, 0.5):
            rates = Projections.collision_rate(np.append(near, gaps), width)
            yield float(np.float32(width)), 0, float(rates[0]) * (1 - _ROUNDING), rates[1:]
    elif (edges := float((high - low).sum())) > near:
        for tests in np.unique(np.geomspace(1, _MOST_TESTS, 49).astype(int)).tolist():
            rates = Thresholds.collision_rate(np.append(near, gaps), edges, tests)
            yield 1.0, tests, float(rates[0]), rates[1:]


def _histogram(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of all pairs at each finite gap, with gaps rounded to 2%."""
    steps = np.round(50 * np.log(np.maximum(gaps[np.isfinite(gaps)], 1e-3)))
    steps, counts = np.unique(steps, return_counts=True)
    return counts / len(gaps), np.exp(steps / 50)
