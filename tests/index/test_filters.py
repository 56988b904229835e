"""`within`, `allow` and the neighbour graph."""

import numpy as np
import pytest
from support import oracles
from support.internals import built
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed.methods.graph import own_points
from nnsembed.methods.graph.walks import Attempt, Setting, listing
from nnsembed.planning.plans import Batch
from nnsembed.recall.doubt import NO_REACH

pytestmark = pytest.mark.filterwarnings("error")


def only(wanted, table):
    return np.where(wanted, table, np.inf)


def radius_holding(case, count):
    return float(np.median(np.partition(case.table, count)[:, count])) * (1 + 1e-7)


def assert_recall_among(case, allowed):
    found = case.index.query(case.queries, allow=np.flatnonzero(allowed))
    oracles.assert_honest(found, only(allowed, case.table))
    assert (found.ids >= 0).all()
    assert oracles.recall(found.ids, only(allowed, case.table)) >= 0.93
    return found


@pytest.mark.parametrize("count", [0, 3, 30, 300])
def test_within_finds_the_points_in_range(any_cloud, count):
    assert_finds_the_points_in_range(any_cloud, count)


@pytest.mark.parametrize("count", [0, 3, 30, 300])
def test_within_finds_the_points_of_other_clusters(islands, count):
    assert_finds_the_points_in_range(islands, count)


def assert_finds_the_points_in_range(case, count):
    radius = radius_holding(case, count)
    in_range = only(case.table <= radius, case.table)
    total = np.isfinite(in_range).sum()

    exact = case.index.query(case.queries, within=radius, exact=True)
    oracles.assert_exact(exact, in_range)
    assert (exact.ids >= 0).sum() == total

    found = case.index.query(case.queries, within=radius)
    oracles.assert_honest(found, in_range)
    assert (found.ids >= 0).sum() >= 0.93 * total
    is_scan = case.index.info()["method"] == "scan"
    assert count > 3 or is_scan or found.distance_evaluations.mean() < len(case.points) / 3


@pytest.mark.parametrize("p", [1, 2, 2.7, np.inf])
def test_within_includes_its_boundary(p):
    index = nnsembed.build([[0.3, 0], [0, 0], [0, -0.3], [0.3000001, 0]], p=p)
    assert index.query([0, 0], within=0.3).ids.tolist() == [[1, 0, 2]]
    assert index.query([0, 0], within=0).ids.tolist() == [[1]]
    assert index.query([0, 0], within=np.inf).ids.tolist() == [[1, 0, 2, 3]]
    assert index.query([9, 9], within=1).ids.shape == (1, 0)


def test_a_returned_distance_is_a_radius_that_returns_its_point(any_cloud):
    cloud = any_cloud
    nearest = cloud.index.query(cloud.queries[:30], 3, exact=True)
    for query, ids, distances in zip(cloud.queries, nearest.ids, nearest.distances, strict=False):
        assert cloud.index.query(query, within=distances[-1], exact=True).ids.tolist() == [[*ids]]
        assert cloud.index.query(query, within=distances[0], effort=64).ids.tolist() == [[ids[0]]]


def test_k_within_and_allow_combine(any_cloud):
    cloud = any_cloud
    radius, allowed = radius_holding(cloud, 10), np.arange(len(cloud.points)) % 3 == 0
    found = cloud.index.query(
        cloud.queries, 4, within=radius, allow=np.flatnonzero(allowed), exact=True
    )
    assert found.ids.shape[1] == 4
    wanted = only(allowed & (cloud.table <= radius), cloud.table)
    oracles.assert_exact(found, wanted)
    roughly = cloud.index.query(cloud.queries, 4, within=radius, allow=allowed)
    oracles.assert_honest(roughly, wanted)
    assert (roughly.ids >= 0).sum() >= 0.93 * (found.ids >= 0).sum()


@pytest.mark.parametrize("queries", [1, 200])
@pytest.mark.parametrize("share", [0.0005, 0.02, 0.3, 0.9])
def test_exact_answers_among_the_allowed_are_brute_force(any_cloud, share, queries):
    allowed = np.random.default_rng(0).random(len(any_cloud.points)) < share
    found = any_cloud.index.query(any_cloud.queries[:queries], allow=allowed, exact=True)
    oracles.assert_exact(found, only(allowed, any_cloud.table[:queries]))


@pytest.mark.parametrize("method", ["graph", "scan", "boxes"])
@pytest.mark.parametrize("queries", [1, 100])
def test_an_allowed_copy_is_found_though_its_original_is_barred(case_of, method, queries):
    case = case_of(np.tile(gaussian(1000, 4), (3, 1)), gaussian(queries, 4, seed=1), 2, method)
    allowed = np.arange(3000) >= 1500
    oracles.assert_exact(
        case.index.query(case.queries, allow=allowed, exact=True), only(allowed, case.table)
    )
    assert_recall_among(case, allowed)


@pytest.mark.parametrize("form", [np.array, list, iter, lambda mask: np.repeat(mask, 2)[::2]])
def test_a_mask_has_a_flag_for_each_id_in_use(form):
    index = nnsembed.build([[0], [1], [2], [3]])
    index.remove([1])
    assert index.query([3], 3, allow=form([True, True, False])).ids.tolist() == [[2, 0, -1]]


@pytest.mark.parametrize("share", [0.002, 0.05, 0.5, 0.95])
def test_allow_keeps_its_recall_at_any_selectivity(cloud, share):
    found = assert_recall_among(cloud, np.random.default_rng(0).random(len(cloud.points)) < share)
    assert share < 0.9 or found.distance_evaluations.mean() < len(cloud.points) / 3


@pytest.mark.parametrize("edge", [-1, 0, 2])
def test_allow_keeps_its_recall_when_it_follows_position(cloud, edge):
    assert_recall_among(cloud, cloud.points[:, 0] > edge)


@pytest.mark.parametrize("clusters", [30, 80, 130])
def test_allow_keeps_its_recall_when_it_bars_whole_clusters(islands, clusters):
    assert_recall_among(islands, np.arange(len(islands.points)) % 160 < clusters)


@pytest.mark.parametrize(
    ("allow", "expected"),
    [([4, 1, 1, 99, -1], [1, 4, -1]), ({3}, [3, -1, -1]), (2, [2, -1, -1]), ([], [-1, -1, -1])],
)
def test_fewer_allowed_than_k_gives_what_there_is(allow, expected):
    index = nnsembed.build([[0], [0], [0], [1], [2]])
    assert index.query([0], 3, allow=allow).ids.tolist() == [expected]


def test_allow_takes_labels_and_results_carry_them():
    index = nnsembed.build([[0], [1], [2], [3]], labels=["a", "ü\n", "c", "ü\n"])
    found = index.query([3], 3, allow=["ü\n", "unknown"])
    assert found.ids.tolist() == [[3, 1, -1]]
    assert found.labels.tolist() == [["ü\n", "ü\n", None]]


def test_filters_work_on_matrices(case_of):
    case = case_of(*np.split(matrices_of("hermitian", 210, 3, 3), [200]), 1)
    radius, allowed = radius_holding(case, 8), np.arange(200) % 2 == 1
    found = case.index.query(case.queries, 99, within=radius, allow=range(1, 200, 2), exact=True)
    oracles.assert_exact(found, only(allowed & (case.table <= radius), case.table))


@pytest.mark.parametrize(("k", "recall"), [(1, 0.9), (1, 0.95), (5, 0.95)])
def test_the_neighbour_graph_has_the_requested_recall(cloud, k, recall):
    graph = cloud.index.neighbour_graph(k, recall=recall)
    table = oracles.distance_table(cloud.points[:300], cloud.points, 3)
    np.fill_diagonal(table, np.inf)
    assert graph.ids.shape == (len(cloud.points), k)
    assert (graph.ids != cloud.index.ids[:, None]).all()
    assert oracles.recall(graph.ids[:300], table) >= recall - 0.02


@pytest.mark.parametrize("k", [2, 60])
def test_the_neighbour_graph_leaves_out_a_point_but_not_its_copies(k):
    points = np.tile(gaussian(10, 3), (5, 1))
    table = oracles.distance_table(points, points, 1)
    np.fill_diagonal(table, np.inf)
    graph = nnsembed.build(points, p=1).neighbour_graph(k, exact=True)
    assert graph.ids.shape == (50, k)
    oracles.assert_exact(graph, table)


def test_the_neighbour_graph_speaks_in_ids_after_a_removal():
    index = nnsembed.build([[0], [1], [3], [7]])
    index.remove([1])
    assert index.neighbour_graph(1).ids.tolist() == [[2], [0], [2]]
    index.remove([0, 3])
    assert index.neighbour_graph(1).ids.tolist() == [[-1]]


@pytest.mark.parametrize("p", [1.5, 2.7])
def test_a_point_at_exactly_the_radius_is_in_range(p):
    points, query = gaussian(200, 9), gaussian(1, 9, seed=1)
    index = nnsembed.build(points, p=p)
    for count, radius in enumerate(np.sort(oracles.distance_table(query, points, p)[0]), 1):
        assert index.query(query, within=radius, exact=True).ids.shape == (1, count)


@pytest.mark.parametrize("count", [64, 1003])
def test_scoring_every_allowed_code_misses_no_row_of_the_mask(case_of, count):
    case = case_of(np.tile(gaussian(count, 4), (2, 1))[:-1], gaussian(30, 4, seed=1), 2)
    allowed = np.random.default_rng(0).random(len(case.points)) < 0.3
    allowed[[0, -1]] = True
    walker, k = built(case.index, "graph").walker, int(allowed.sum())
    setting = Setting("graph", 1, 1, (Attempt(listing(k, 0.5, 0.0), np.inf, NO_REACH),))
    found, _ = walker.search(k, setting, Batch(case.queries, allowed=allowed))
    assert (np.sort(found.rows) == np.flatnonzero(allowed)).all()
    assert (found.evaluations == len(np.unique(case.points[allowed], axis=0))).all()


@pytest.mark.parametrize("share", [0.02, 0.05])
def test_a_filtered_answer_alone_is_the_one_in_a_small_batch(cloud, share):
    allowed = np.random.default_rng(0).random(len(cloud.points)) < share
    assert_recall_among(cloud, allowed)
    together = cloud.index.query(cloud.queries[:99], allow=allowed)
    alone = [cloud.index.query(query, allow=allowed).ids[0] for query in cloud.queries[:99]]
    np.testing.assert_array_equal(alone, together.ids)


@pytest.mark.parametrize("recall", [0.95, 0.99])
def test_the_neighbour_graph_takes_less_effort_and_keeps_its_recall(cloud, recall, monkeypatch):
    monkeypatch.setattr(own_points, "_BUDGET_SHARE", 0)
    usual = cloud.index.neighbour_graph(10, recall=recall)
    monkeypatch.setattr(own_points, "_BUDGET_SHARE", np.inf)
    found = cloud.index.neighbour_graph(10, recall=recall)
    table = oracles.distance_table(cloud.points[:600], cloud.points, 3)
    np.fill_diagonal(table, np.inf)
    assert oracles.recall(found.ids[:600], table) >= recall - 0.01
    assert found.distance_evaluations.mean() < usual.distance_evaluations.mean()
