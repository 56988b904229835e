"""Flat ranges, pairs and components, and results as tables and graphs."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from support.rules import ruled
from support.samples import gaussian, matrices_of, sparse_rows

import nnsembed
from nnsembed import DataError, UsageError

pytestmark = pytest.mark.filterwarnings("error")

COUNT, RADIUS = 4200, 0.35
POINTS, QUERIES = np.split(gaussian(COUNT + 300, 4), [COUNT])
POINTS[500:700] = POINTS[7] + 1e-3 * gaussian(200, 4, seed=1)  # This spot is crowded,
POINTS[900:1000] = QUERIES[5] = POINTS[8]  # and these are copies.
GROUPS, ALLOWED = np.arange(COUNT) % 5, np.arange(COUNT) % 7 > 0
TABLE, OWN_TABLE = cdist(QUERIES, POINTS), cdist(POINTS, POINTS)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    """Crowded queries then overflow their share twice."""
    monkeypatch.setattr("nnsembed.index.ranges._CELLS", 6000)
    monkeypatch.setattr("nnsembed.index.ranges._NARROWING", 6)
    monkeypatch.setattr("nnsembed.index.ranges.RANGES_PER_BLOCK", 500)


@pytest.fixture(scope="module", params=["scan", "boxes", "ivf", "graph", "segments", "shards"])
def index(request, tmp_path_factory):
    if request.param == "segments":
        index = nnsembed.build(POINTS[:3900], groups=GROUPS[:3900])
        index.add(POINTS[3900:], groups=GROUPS[3900:])
        return index
    if request.param == "shards":
        path = tmp_path_factory.mktemp("shards") / "index"
        return nnsembed.build(POINTS, groups=GROUPS, method="ivf", shards=3, output=path)
    return nnsembed.build(POINTS, groups=GROUPS, method=request.param)


def assert_pairs(pairs, table, is_due, recall=1.0):
    assert is_due[pairs.queries, pairs.ids].all()
    assert_allclose(pairs.distances, table[pairs.queries, pairs.ids], rtol=1e-5)
    entries = list(zip(pairs.queries, pairs.distances, pairs.ids, strict=True))
    assert entries == sorted(set(entries))
    assert len(pairs) >= recall * is_due.sum() > 0


@pytest.mark.parametrize("within", [RADIUS, np.linspace(0, 0.8, 300)], ids=["one", "each"])
def test_ranges_are_flat_and_whole(index, within):
    is_due = np.reshape(within, (-1, 1)) >= TABLE
    assert_pairs(index.pairs(QUERIES, within=within, exact=True), TABLE, is_due)
    assert_pairs(index.pairs(QUERIES, within=within), TABLE, is_due, 0.93)


def linked(allow=None, **rule):
    is_due = ruled(OWN_TABLE, GROUPS, GROUPS, **{"gap": 0} | rule) <= RADIUS
    return is_due if allow is None else is_due & allow & allow[:, None]


FILTERS = [{}, {"allow": ALLOWED}, {"group": "same"}, {"group": "other", "gap": 150}]


@pytest.mark.parametrize("options", FILTERS, ids=lambda options: " ".join(options))
def test_each_pair_comes_once_and_components_join_them(index, options):
    is_due = linked(**options)
    assert_pairs(index.pairs(within=RADIUS, exact=True, **options), OWN_TABLE, np.triu(is_due))
    _, components = connected_components(sparse.csr_array(is_due))
    least = np.unique(components, return_index=True)[1][components]
    assert_array_equal(index.components(within=RADIUS, exact=True, **options), least)


def test_pairs_reach_the_recall(index):
    assert_pairs(index.pairs(within=RADIUS), OWN_TABLE, np.triu(linked()), 0.93)


def test_every_point_gets_its_allowed_neighbours_in_range(index):
    table = np.where(linked() & ALLOWED, OWN_TABLE, np.inf)
    options = {"within": RADIUS, "allow": ALLOWED, "exact": True}
    for found in index.neighbour_graph(3, **options), nnsembed.nearest(POINTS, k=3, **options):
        assert_allclose(found.distances, np.sort(table)[:, :3], rtol=1e-5)


def test_removed_points_join_no_components():
    index = nnsembed.build(np.arange(40.0)[:, None])
    index.remove([0, 20])
    assert index.components(within=1).tolist() == [1] * 19 + [21] * 19
    assert index.pairs(within=1).queries.tolist() == [*range(1, 19), *range(21, 39)]


@pytest.mark.parametrize("norm", ["lp", "schatten"])
def test_matrices_and_sparse_rows_have_pairs_and_components(norm):
    distinct = sparse_rows(150, 300) if norm == "lp" else matrices_of("square", 150, 3, 3)
    points = np.concatenate([distinct, distinct[:40] * (1 + 1e-5)])
    index = nnsembed.build(sparse.csr_array(points) if norm == "lp" else points, norm=norm, p=1)
    pairs = index.pairs(within=0.01)
    assert (pairs.queries.tolist(), pairs.ids.tolist()) == ([*range(40)], [*range(150, 190)])
    assert index.components(within=0.01).tolist() == [*range(150), *range(40)]


@pytest.mark.parametrize(("copies", "noise"), [(20_000, 0), (2500, 1e-6)])
def test_components_hold_no_list_of_pairs(copies, noise, monkeypatch):
    monkeypatch.setattr("nnsembed.index.ranges._CELLS", 60_000)
    index = nnsembed.build(np.vstack([POINTS[:100], 9 + noise * gaussian(copies, 4)]), expect=1)
    tracemalloc.start()
    components = index.components(within=1e-3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert components.tolist() == [*range(100)] + [100] * copies
    assert peak < 16 << 20


def test_nothing_in_range_is_an_empty_result():
    index = nnsembed.build(POINTS[:50], labels=range(50))
    for pairs in index.pairs(within=0), index.pairs(np.empty((0, 4)), within=1):
        assert (len(pairs), len(pairs.labels), len(pairs.to_pandas())) == (0, 0, 0)
        assert pairs.to_sparse().nnz == 0
    assert index.components(within=1, allow=[]).tolist() == [*range(50)]


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"within": [1, 2]}, UsageError),
        ({"queries": QUERIES, "within": [1, 2]}, UsageError),
        ({"queries": QUERIES[:2], "within": [1, np.nan]}, UsageError),
        ({"queries": QUERIES, "within": 1, "gap": 2}, UsageError),
        ({"within": None}, UsageError),
        ({"within": 1, "one_per_group": True}, UsageError),
        ({"within": 1, "k": 3}, TypeError),
    ],
)
def test_a_range_that_makes_no_sense_is_refused(options, error):
    with pytest.raises(error):
        nnsembed.build(POINTS[:9], groups=range(9)).pairs(**options)


def test_a_graph_that_cannot_fit_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("nnsembed.api.one_step_index", None)
    with pytest.raises(DataError, match="would take"):
        nnsembed.nearest(np.zeros((10**6, 1), "u1"), k=10**6)


def test_neighbours_unpack_in_the_order_of_scipy():
    distances, ids = found = nnsembed.nearest(POINTS, QUERIES, 2)
    assert distances is found.distances
    assert ids is found.ids


@pytest.mark.parametrize("names", [[70, 2**62 + 1, -3], ["70", "8", "9"], ["a", "b", "007"]])
def test_a_table_joins_back_to_the_ids_that_came_in(names):
    index = nnsembed.build([[0.0], [1.0], [3.0]], labels=names)
    table = index.query([[0.0], [9.0], [3.0]], 2, within=1).to_pandas(
        pd.Series([*"xyz"], [9, 8, 7])
    )
    assert table.to_dict("list") == {
        "query": [0, 0, 2],
        "rank": [1, 2, 1],
        "id": [0, 1, 2],
        "distance": [0, 1, 0],
        "label": names,
        "query_label": ["x", "x", "z"],
    }
    index.remove([0], by="ids")
    own = index.neighbour_graph(1).to_pandas()
    assert own[["query", "query_label"]].to_dict("list") == {
        "query": [1, 2],
        "query_label": names[1:],
    }
    assert index.query(np.zeros(1), 1).to_pandas()["label"].tolist() == names[1:2]


def test_a_sparse_graph_stores_zeros_and_has_a_column_for_each_id():
    index = nnsembed.build([[0.0], [0.0], [1.0], [3.0], [99.0]])
    graph = index.query([[0.0], [50.0]], 3, within=1).to_sparse()
    assert (graph.shape, graph.indices.tolist(), graph.data.tolist()) == (
        (2, 5),
        [0, 1, 2],
        [0, 0, 1],
    )
    index.remove([0])
    own = index.neighbour_graph(1).to_sparse().toarray()
    assert (own.shape, own[0].any(), own[3, 2]) == ((5, 5), False, 2)
