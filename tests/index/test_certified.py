"""`c`: each j-th distance is at most c times the true j-th, for every query."""

from dataclasses import replace

import numpy as np
import pytest
from support import oracles
from support.internals import built, first_segment
from support.samples import gaussian, matrices_of

import nnsembed
from nnsembed import UsageError


def assert_certified(found, table, c):
    oracles.assert_honest(found, table)
    true = oracles.least(table, found.ids.shape[1])
    assert (found.distances <= c * true * (1 + 1e-9)).all()


@pytest.mark.parametrize("c", [1, 1.01, 1.5, 4])
@pytest.mark.parametrize("k", [1, 10, 300])
def test_on_any_index(any_cloud, c, k):
    assert_certified(any_cloud.index.query(any_cloud.queries, k, c=c), any_cloud.table, c)


@pytest.mark.parametrize("shift", [3, 1e6])
def test_for_queries_far_from_the_data(any_cloud, shift):
    queries = any_cloud.queries[:70] + shift
    table = oracles.distance_table(queries, any_cloud.points, 3)
    assert_certified(any_cloud.index.query(queries, c=1.05), table, 1.05)


@pytest.mark.parametrize("c", [1.1, 2])
def test_with_a_graph_made_useless(cloud, c):
    """Its codes and edges are shuffled, and its answers are taken at any distance."""
    segment, graph = first_segment(cloud.index), built(cloud.index, "graph")
    rng = np.random.default_rng(0)
    good = graph.walker.graph
    spoilt = replace(good, codes=rng.permutation(good.codes), edges=0 * good.edges)
    useless = replace(graph, walker=replace(graph.walker, graph=spoilt))
    segment = replace(segment, methods=segment.methods.exact.followed_by(useless))
    index = nnsembed.Index(replace(cloud.index._snapshot, segments=(segment,)))
    assert oracles.recall(index.query(cloud.queries, effort=1).ids, cloud.table) < 0.5
    assert_certified(index.query(cloud.queries, c=c, effort=1), cloud.table, c)
    assert_certified(index.query(cloud.queries, c=c), cloud.table, c)


@pytest.mark.parametrize("method", ["graph", "scan"])
@pytest.mark.parametrize("p", [1, 2.5, np.inf])
def test_where_one_planted_point_is_far_nearer_than_the_rest(case_of, method, p):
    points = np.repeat(gaussian(600, 40), 2, axis=0)
    case = case_of(points, points[::12] + 0.2 * gaussian(100, 40, seed=1), p, method)
    assert_certified(case.index.query(case.queries, 3, c=1.5), case.table, 1.5)


@pytest.mark.parametrize("method", ["graph", "scan"])
@pytest.mark.parametrize("p", [1, np.inf])
def test_for_matrices(case_of, method, p):
    case = case_of(*np.split(matrices_of("hermitian", 870, 3, 3), [800]), p, method)
    assert_certified(case.index.query(case.queries, c=1.2), case.table, 1.2)


@pytest.mark.parametrize("c", [1.1, 1.5, 5])
def test_on_real_images_behind_a_tier_of_groups(images, c):
    assert len(built(images.index, "scan").bounds.tiers) == 2
    assert_certified(images.index.query(images.queries, c=c), images.table, c)


@pytest.mark.parametrize("share", [0.0003, 0.05, 0.6])
def test_among_the_allowed_points(any_cloud, share):
    allowed = np.random.default_rng(0).random(len(any_cloud.points)) < share
    found = any_cloud.index.query(any_cloud.queries, c=1.2, allow=allowed)
    assert_certified(found, np.where(allowed, any_cloud.table, np.inf), 1.2)


@pytest.mark.parametrize("k", [None, 5])
def test_a_range_loses_no_place(any_cloud, k):
    radius = np.median(np.sort(any_cloud.table)[:, 5])
    found = any_cloud.index.query(any_cloud.queries, k, c=2, within=radius)
    assert_certified(found, np.where(any_cloud.table <= radius, any_cloud.table, np.inf), 2)


def test_a_recall_beside_it_holds_too(any_cloud):
    found = any_cloud.index.query(any_cloud.queries, c=10, recall=0.99)
    assert oracles.recall(found.ids, any_cloud.table) >= 0.98


def test_in_the_neighbour_graph(any_cloud):
    table = oracles.distance_table(any_cloud.points[:100], any_cloud.points, 3)
    np.fill_diagonal(table, np.inf)
    graph = any_cloud.index.neighbour_graph(5, c=1.1)
    first = replace(graph, ids=graph.ids[:100], distances=graph.distances[:100])
    assert_certified(first, table, 1.1)


def test_in_one_step_and_in_shards(cloud, tmp_path):
    assert_certified(nnsembed.nearest(cloud.points, cloud.queries, p=3, c=1.3), cloud.table, 1.3)
    sharded = nnsembed.build(cloud.points, p=3, shards=3, output=tmp_path / "manifest")
    assert_certified(sharded.query(cloud.queries, c=1.3), cloud.table, 1.3)


@pytest.mark.parametrize(
    "options",
    [
        {"c": 0.9},
        {"c": np.nan},
        {"c": np.inf},
        {"c": "2"},
        {"c": 2, "exact": True},
        {"c": 2, "near": True},
    ],
)
def test_a_factor_with_no_meaning_is_refused(cloud, options):
    with pytest.raises(UsageError, match=r"\bc\b"):
        cloud.index.query(cloud.queries, **options)
