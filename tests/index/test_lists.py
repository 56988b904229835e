"""A graph that is entered by an inverted file."""

import copy

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian

import nnsembed

COUNT = 9000


def source(count, seed):
    signal = gaussian(count, 12, seed=seed) @ gaussian(12, 96, seed=9)
    return np.tanh(signal / 4 + 0.1 * gaussian(count, 96, seed=seed + 1)).astype(np.float32)


@pytest.fixture(scope="module")
def case(case_of):
    points = source(COUNT, 0)
    points[-300:] = points[:300]
    case = case_of(points, source(300, 2), 3)
    assert case.index.info()["calibration"]["k=10"]["recall 0.95"].startswith("lists")
    return case


@pytest.mark.parametrize("recall", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("k", [3, 10, 100])
def test_the_recall_is_met(case, k, recall):
    found = case.index.query(case.queries, k, recall=recall)
    oracles.assert_honest(found, case.table)
    assert oracles.recall(found.ids, case.table) >= recall - 0.015
    assert np.median(found.distance_evaluations) < COUNT / 4


def test_a_query_gets_the_same_answer_alone_as_in_a_small_batch(case):
    alone = [case.index.query(query).ids[0] for query in case.queries[:50]]
    np.testing.assert_array_equal(case.index.query(case.queries[:50]).ids, alone)


@pytest.mark.parametrize("share", [0.03, 0.1, 0.4])
@pytest.mark.parametrize("kind", ["random", "one side", "a slab"])
def test_filters_keep_the_recall_wherever_the_allowed_points_lie(case, share, kind):
    along = case.points[:, :8].sum(axis=1)
    keys = {"random": gaussian(COUNT), "one side": along, "a slab": np.abs(along)}[kind]
    allowed = keys <= np.quantile(keys, share)
    found, table = (
        case.index.query(case.queries, allow=allowed),
        np.where(allowed, case.table, np.inf),
    )
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.94


def test_a_sparse_filter_scores_only_the_allowed_points_nearby(case):
    allowed = gaussian(COUNT) < -1.5
    found = case.index.query(case.queries, 1, allow=allowed)
    assert np.median(found.distance_evaluations) < 0.7 * allowed.sum()


def test_the_neighbour_graph(case):
    table = oracles.distance_table(case.points[400:600], case.points, 3)
    table[np.arange(200), np.arange(400, 600)] = np.inf
    assert oracles.recall(case.index.neighbour_graph().ids[400:600], table) >= 0.935


@pytest.mark.parametrize("is_purged", [False, True])
def test_the_lists_serve_on_after_updates(case, is_purged):
    index, more = case.copy_of_index(), source(400, 5)
    index.add(more)
    index.remove(np.arange(400))
    index = copy.copy(index) if is_purged else index
    table = np.hstack([case.table, oracles.distance_table(case.queries, more, 3)])
    table[:, :400] = np.inf
    assert [len(segment) for segment in index._snapshot.segments] == [COUNT - 400, 400]
    assert oracles.recall(index.query(case.queries).ids, table) >= 0.94
    np.testing.assert_array_equal(index.query(more, 1).ids[:, 0], COUNT + np.arange(400))


def test_the_file_does_not_depend_on_the_threads(case, tmp_path):
    case.index.save(tmp_path / "1")
    nnsembed.build(case.points, p=3, method="graph", threads=3).save(tmp_path / "3")
    assert (tmp_path / "1").read_bytes() == (tmp_path / "3").read_bytes()
