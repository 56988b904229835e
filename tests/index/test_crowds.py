"""Near copies, crowded ranges and groups that are regions, on rows long enough to get lists."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import oracles
from support.rules import recall_of, ruled
from support.samples import gaussian

import nnsembed
from nnsembed import _native

pytestmark = pytest.mark.filterwarnings("error")

COUNT, ASKED, WIDTH = 9000, 400, 72


def latent(count, seed=0):
    mixing = gaussian(12, WIDTH, seed=9) / np.sqrt(WIDTH)
    return (gaussian(count, 12, seed=seed) @ mixing).astype(np.float32)


POINTS, QUERIES = latent(COUNT), latent(ASKED, seed=1)
TABLE = cdist(QUERIES, POINTS)


@pytest.mark.skipif(not _native.kernels.HAS_SHUFFLE, reason="there are no 4-bit codes")
@pytest.mark.parametrize("copies", [8, 20])
def test_near_copies_leave_the_graph_its_lists(copies):
    points = POINTS[: COUNT // copies].repeat(copies, axis=0) + 0.003 * gaussian(COUNT, WIDTH)
    index = nnsembed.build(points, method="graph")
    assert index.info()["graph"]["codes"] == "4-bit"
    for queries in QUERIES, points[:: COUNT // ASKED] + 0.001:
        assert oracles.recall(index.query(queries).ids, cdist(queries, points)) >= 0.93


REGIONS = {
    "even": lambda points: points[:, :6].argmax(axis=1),
    "dominant": lambda points: np.where(points[:, 0] < 0.3, 0, 1 + (points[:, 1] > 0)),
}


@pytest.fixture(scope="module", params=[(m, r) for m in ("graph", "ivf") for r in REGIONS], ids=str)
def by_region(request):
    method, region = request.param[0], REGIONS[request.param[1]]
    return nnsembed.build(POINTS, method=method, groups=region(POINTS)), region


@pytest.mark.parametrize("group", ["same", "other"])
@pytest.mark.parametrize("allow", [None, np.arange(COUNT) % 3 > 0], ids=["all", "filtered"])
def test_groups_that_are_regions(by_region, group, allow):
    index, region = by_region
    table = ruled(TABLE, region(POINTS), region(QUERIES), group=group)
    table = table if allow is None else np.where(allow, table, np.inf)
    options = {"groups": region(QUERIES), "group": group, "allow": allow}
    found = index.query(QUERIES, **options)
    oracles.assert_honest(found, table)
    assert recall_of(found, table) >= 0.93
    assert recall_of(index.query(QUERIES, exact=True, **options), table) == 1


@pytest.mark.parametrize("method", ["graph", "ivf"])
def test_a_crowded_spot_costs_its_neighbours_no_recall(method, monkeypatch):
    points, queries = POINTS.copy(), QUERIES.copy()
    points[:1500] = points[0] + 0.6 * latent(1500, seed=2)
    queries[:60] = points[0] + 0.6 * latent(60, seed=3)
    table, calls, kernel = cdist(queries, points), [], _native.kernels.scan_outward
    monkeypatch.setattr(_native.kernels, "scan_outward", lambda *a: calls.append(1) or kernel(*a))
    index, radius = nnsembed.build(points, method=method), np.median(np.sort(table)[:, 1])
    for allowed in np.ones(COUNT, bool), np.arange(COUNT) % 2 > 0:
        pairs = index.pairs(queries, within=radius, allow=allowed)
        is_due = (table <= radius * (1 + 1e-6)) & allowed
        assert is_due[pairs.queries, pairs.ids].all()
        assert len({*zip(pairs.queries, pairs.ids, strict=True)}) == len(pairs)
        found, due = np.bincount(pairs.queries, minlength=ASKED), is_due.sum(axis=1)
        assert found.sum() >= 0.93 * due.sum()
        assert np.mean(found[due > 0] / due[due > 0]) >= 0.93
    assert calls or not _native.kernels.HAS_SHUFFLE
