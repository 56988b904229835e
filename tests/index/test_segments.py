"""Segments, their masks and the merge policy, against a plain table of points."""

import pickle
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from support import oracles
from support.internals import first_segment
from support.samples import definite_matrices, gaussian

import nnsembed
from nnsembed import DataError
from nnsembed.index import merge_policy
from nnsembed.methods import choosable

pytestmark = pytest.mark.filterwarnings("error")

SEEDED = {"derandomize": True, "database": None, "deadline": None}
SEEDS = st.integers(0, 2**32)


class Updates(RuleBasedStateMachine):
    """The values are few, so that copies come and go, within segments and across them."""

    def __init__(self, start):
        super().__init__()
        self.index, self.points = pickle.loads(start[0]), start[1]
        self.is_live = np.ones(len(self.points), bool)
        self.queries = 4 + 2 * gaussian(5, 3)

    @rule(count=st.sampled_from([1, 3, 25, 120]), seed=SEEDS, step=st.sampled_from([1, 0.5]))
    def add(self, count, seed, step):
        new = step * np.random.default_rng(seed).integers(0, 9, (count, 3))
        ids = len(self.points) + np.arange(count)
        np.testing.assert_array_equal(self.index.add(new, labels=[f"p{id_}" for id_ in ids]), ids)
        self.points = np.concatenate([self.points, new])
        self.is_live = np.append(self.is_live, np.ones(count, bool))

    @rule(
        count=st.sampled_from([1, 8, 150]),
        seed=SEEDS,
        where=st.sampled_from(["any", "first", "last"]),
    )
    def remove(self, count, seed, where):
        live = np.flatnonzero(self.is_live)
        order = {
            "any": np.random.default_rng(seed).permutation(live),
            "first": live,
            "last": live[::-1],
        }
        gone = order[where][: min(count, len(live) - 1)]
        self.index.remove([f"p{id_}" for id_ in gone] if seed % 2 else gone)
        self.is_live[gone] = False

    @rule()
    def save_and_load(self):
        with tempfile.TemporaryDirectory() as folder:
            self.index.save(Path(folder) / "index")
            loaded = nnsembed.load(Path(folder) / "index")
        oracles.assert_same(loaded.query(self.queries), self.index.query(self.queries))
        self.index = loaded

    @invariant()
    def it_holds_the_live_points(self):
        index, ids = self.index, np.flatnonzero(self.is_live)
        assert (len(index), index.ids.tolist()) == (len(ids), ids.tolist())
        assert index.labels == [f"p{id_}" for id_ in ids]
        stored = index.points(ids[::-1])
        np.testing.assert_array_equal(
            getattr(stored, "toarray", stored.copy)(), self.points[ids[::-1]]
        )
        assert index.info()["distinct_points"] == len(np.unique(self.points[ids], axis=0))

    @invariant()
    def it_answers_as_brute_force_does(self):
        index, queries = self.index, self.queries
        table = np.where(self.is_live, oracles.distance_table(queries, self.points, 1.5), np.inf)
        for k in (4, len(table[0])):
            oracles.assert_exact(index.query(queries, k, exact=True), table)
        oracles.assert_honest(index.query(queries, effort=3), table)
        oracles.assert_honest(index.query(queries[0]), table[:1])
        is_even = np.arange(len(self.points)) % 2 == 0
        found = index.query(queries, within=2, allow=is_even[self.is_live], exact=True)
        oracles.assert_exact(found, np.where(is_even & (table <= 2), table, np.inf))
        assert (found.ids >= 0).sum() == (is_even & (table <= 2)).sum()

    def teardown(self):
        ids = np.flatnonzero(self.is_live)
        table = np.where(
            self.is_live, oracles.distance_table(self.points[ids], self.points, 1.5), np.inf
        )
        table[np.arange(len(ids)), ids] = np.inf
        oracles.assert_exact(self.index.neighbour_graph(2, exact=True), table)


@pytest.mark.parametrize("method", choosable())
def test_any_run_of_updates_matches_a_plain_table(method, monkeypatch):
    monkeypatch.setattr(merge_policy, "SMALLEST", 8)  # A few hundred points then fill three.
    points = np.random.default_rng(0).integers(0, 9, (400, 3), np.uint8)
    index = nnsembed.build(points, p=1.5, method=method, labels=[f"p{row}" for row in range(400)])
    start = pickle.dumps(index), points
    limits = settings(max_examples=4, stateful_step_count=14, **SEEDED)
    run_state_machine_as_test(lambda: Updates(start), settings=limits)


@settings(max_examples=200, **SEEDED)
@given(st.lists(st.integers(0, 20).map(lambda power: 2**power - 1), min_size=1, max_size=12))
def test_the_policy_leaves_each_segment_ten_times_the_next(sizes):
    runs = merge_policy.runs_to_merge(sizes, [False] * len(sizes))
    assert [size for run in runs for size in sizes[run]] == sizes
    merged = [sum(sizes[run]) for run in runs]
    assert all(size >= max(1024, 10 * after) for size, after in pairwise(merged))
    assert len(merge_policy.runs_to_merge(merged, [False] * len(merged))) == len(merged)


def test_a_small_update_rebuilds_nothing_and_a_tenth_does(cloud):
    index = cloud.copy_of_index()
    methods = first_segment(index).methods
    index.add(cloud.queries)
    index.remove(range(1200))
    assert first_segment(index).methods is methods
    index.remove(1200)
    assert len(first_segment(index).rows) == 12_000 - 1201
    assert index.info()["segments"] == 2


def test_removals_count_towards_that_tenth_after_they_are_purged():
    index = nnsembed.build(gaussian(2000, 3))
    index.remove(range(150))
    index = pickle.loads(pickle.dumps(index))
    assert first_segment(index).changes == 150
    index.remove(range(150, 201))
    assert (first_segment(index).changes, first_segment(index).live) == (0, None)


@pytest.mark.parametrize("method", choosable())
def test_a_removed_point_leaves_the_file_and_the_pickle(method, tmp_path):
    points = gaussian(1150, 3)
    labels = [f"<{row}>" for row in range(1150)]
    index = nnsembed.build(points[:1100], method=method, labels=labels[:1100])
    index.add(points[1100:], labels=labels[1100:])
    index.remove([5, 1105])
    pickled = pickle.dumps(index)
    index.save(tmp_path / "index")
    for stored in (pickled, (tmp_path / "index").read_bytes()):
        for row in (5, 6, 1105, 1106):
            is_kept = row in (6, 1106)
            assert (points[row].tobytes() in stored) == is_kept
            assert (labels[row].encode() in stored) == is_kept


def test_a_removed_point_is_unknown_before_it_is_purged():
    index = nnsembed.build(gaussian(50, 2), labels=[f"p{row}" for row in range(50)])
    index.remove(7)
    for use in (lambda: index.remove(7), lambda: index.remove("p7"), lambda: index.points([7])):
        with pytest.raises(DataError, match="no point has"):
            use()
    assert index.query([0, 0], 1, allow=[7]).ids.tolist() == [[-1]]


def test_the_guarantee_spans_the_segments():
    points = gaussian(1300, 8)
    index = nnsembed.build(points[:1200], p=4, radius=0.05, method="scan")
    index.add(points[1200:])
    facts = index.info()
    assert (facts["segments"], facts["guarantee"]["method"]) == (2, "forest")
    hits = index.query(points[1100:] + 0.02, near=True).ids[:, 0] == np.arange(1100, 1300)
    assert hits.reshape(2, 100).mean(axis=1).min() >= 0.9


def test_riemann_distances_across_segments_and_masks():
    points, queries = np.split(definite_matrices(1110, 2), [1100])
    index = nnsembed.build(points[:1050], norm="riemann")
    index.add(points[1050:])
    index.remove(range(0, 1100, 25))
    ratios = np.linalg.eigvals(np.linalg.solve(queries[:, None], points)).real
    table = np.where(np.arange(1100) % 25, np.linalg.norm(np.log(ratios), axis=2), np.inf)
    oracles.assert_exact(index.query(queries), table)


def test_another_p_across_segments_and_masks(cloud):
    index = cloud.copy_of_index()
    index.add(cloud.queries + 0.3)
    index.remove(range(300))
    table = oracles.distance_table(cloud.queries, np.vstack([cloud.points, cloud.queries + 0.3]), 1)
    table[:, :300] = np.inf
    found = index.query(cloud.queries, p=1)
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.935
    assert found.distance_evaluations.mean() < len(index) / 4
