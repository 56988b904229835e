"""Ranges from whole lists, taken in doubling rounds."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.samples import gaussian

from nnsembed import DataError, _native
from nnsembed.arrays import Lists
from nnsembed.model.router import grouped
from nnsembed.spaces import rough, space_for
from nnsembed.spaces.collection import Collection

POINTS, QUERIES, CENTROIDS = (gaussian(n, 5, seed=n) for n in (2000, 41, 37))
ASSIGNMENTS, RADIUS = cdist(POINTS, CENTROIDS).argmin(axis=1), 1.3
SQUARES = cdist(QUERIES, CENTROIDS, "sqeuclidean").astype(np.float32)
IS_NEAR = cdist(QUERIES, POINTS, "minkowski", p=3) <= RADIUS


def search(first_round, least_yield, k=2000, members=None):
    collection = Collection.of(*space_for(POINTS, norm="lp", p=3))
    members = members or grouped(ASSIGNMENTS, len(CENTROIDS))
    arguments = members, SQUARES, first_round, least_yield, *rough.scaling_for(collection, QUERIES)
    radii = np.full(len(QUERIES), RADIUS)
    found, _ = collection.search(_native.kernels.scan_outward, QUERIES, k, radii, None, *arguments)
    return [sorted(rows[rows >= 0]) for rows in found.rows]


def reference(query, lists, least_yield):
    ranks, found = SQUARES[query].argsort().argsort()[ASSIGNMENTS], None
    while True:
        before, found = found, np.flatnonzero(IS_NEAR[query] & (ranks < lists))
        is_spent = before is not None and len(found) - len(before) <= least_yield * len(found)
        if is_spent or lists >= len(CENTROIDS):
            return list(found)
        lists *= 2


@pytest.mark.parametrize("first_round", [1, 3, 37, 1000])
@pytest.mark.parametrize("least_yield", [0.0, 0.1, 0.9])
def test_a_query_stops_after_a_round_that_adds_little(first_round, least_yield):
    expected = [reference(query, first_round, least_yield) for query in range(len(QUERIES))]
    assert search(first_round, least_yield) == expected


def test_a_query_stops_once_its_list_is_full():
    for rows, is_near in zip(search(37, 0.0, k=5), IS_NEAR, strict=True):
        assert len(rows) == min(5, is_near.sum()) and is_near[rows].all()


def test_a_member_out_of_bounds_is_refused():
    members = Lists.of_rows(np.full((len(CENTROIDS), 2), len(POINTS), np.int32))
    with pytest.raises(DataError, match="out of bounds"):
        search(1, 0.0, members=members)
