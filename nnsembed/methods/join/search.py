"""A self-join as a method: all pairs in overlapping leaves, and then NN-descent."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.methods.join.descent import Descent
from nnsembed.model.leaf_join import FANOUTS, LeafJoin, joining_cost
from nnsembed.model.router import Overlap
from nnsembed.neighbours import Audit
from nnsembed.planning.method import Builder, Estimate, Method, Methods
from nnsembed.planning.plans import Batch, Plan, Request
from nnsembed.planning.probes import Probes
from nnsembed.recall.calibration import recall_bound
from nnsembed.recall.estimate import RecallEstimate
from nnsembed.recall.exact import settled_own
from nnsembed.recall.top_k import Tentative
from nnsembed.recall.truth import Allowance, Truth
from nnsembed.spaces import Space

_FEWEST_POINTS, _LARGEST_K, _HIGHEST_RECALL = 4096, 64, 0.99
_TYPICAL_FANOUT = 7
# In shares of the misses that the recall allows, the leaves may lose the first with no descent, and
# the second if a descent is to repair them. That pays once another leaf would keep the third share.
_FEW_MISSES, _REPAIRABLE_MISSES, _STALLED = 0.8, 1.5, 0.75
# Where l_2 says little of the true norm, many mates must be measured, and other methods do better.
_DEEPEST, _MOST_MEASURED_VALUES = 400, 50_000
_ROUNDS, _SOURCES = 2, (3, 6, 12)
_TRUTH_SHARE = 0.1  # The probes' true neighbours may cost this share of the join,
_FEWEST_PROBES = 300  # but fewer would need a wide margin.


@dataclass(frozen=True, eq=False)
class Join(Method):
    """It answers one request, for the collection's own points. Others go to the earlier methods."""

    name: ClassVar[str] = "join"
    is_exact: ClassVar[bool] = False
    can_be_forced: ClassVar[bool] = False

    request: Request
    descent: Descent
    candidates: int
    audit: Audit  # Its probes are the real queries, so no other audit is needed.

    @classmethod
    def refusal(cls, space: Space) -> str | None:
        return "is approximate" if space.gives_lower_bounds else None

    @classmethod
    def estimate(cls, builder: Builder) -> Estimate | None:
        collection, request = builder.collection, builder.job.request
        if not (builder.job.is_self_join and request.is_plain and request.k) or request.effort:
            return None
        if request.c > 1 or request.recall > _HIGHEST_RECALL or request.k > _LARGEST_K:
            return None
        if collection.vertices < _FEWEST_POINTS:
            return None
        build = joining_cost(collection, _TYPICAL_FANOUT, _list_length(request.k))
        return Estimate(build, 3 * request.k * collection.space.distance_cost)

    @classmethod
    def build(cls, builder: Builder) -> Self | None:
        """Return None if the probes show that it cannot reach the recall."""
        request = builder.job.request
        assert request.k
        truth = _true_neighbours(builder, request.k - 1)
        if not (descent := _joined(builder, truth)):
            return None
        for round_ in range(_ROUNDS):
            if round_:
                with builder.progress.stage("trying neighbours of neighbours"):
                    descent = descent.improved(builder.collection, builder.threads)
            joins = [
                cls(builder.collection, request, each, *least)
                for each in (replace(descent, sources=sources) for sources in _SOURCES)
                if (least := _least_candidates(each, truth, request.recall))
            ]
            if joins:
                return min(joins, key=lambda join: join._cost)
        return None

    def explain(self, builder: Builder) -> str:
        return "every point is a query"

    def plan(self, request: Request, earlier: Methods) -> Plan | None:
        if request != self.request:
            return None
        collection = self.collection

        def run(batch: Batch) -> Answers:
            if not batch.are_own:
                return earlier.plan(request).run(batch)
            assert request.k
            batch.report(self.audit)
            found = self.descent.nearest(collection, self.candidates, request.k, batch.threads)
            is_short = found.rows[:, -1] == NONE
            return settled_own(earlier.exact, request, Tentative(found, is_short), batch.threads)

        return Plan(self.name, self._cost, run)

    @property
    def _cost(self) -> float:
        return self.descent.cost(self.collection.space, self.candidates)


def _list_length(k: int) -> int:
    return 8 * math.ceil(max(12, 1.5 * k) / 8)


def _true_neighbours(builder: Builder, k: int) -> Truth:
    collection, methods = builder.collection, builder.methods.without_copies()
    probes = Probes.own(collection, builder.rng)
    budget = _TRUTH_SHARE * joining_cost(collection, _TYPICAL_FANOUT, _list_length(k))
    budget = max(budget, _FEWEST_PROBES * methods.plan(Request(k + 2)).cost)
    with builder.progress.stage("finding true neighbours"):
        return Truth.find(methods, None, probes, k, None, Allowance(budget), builder.threads)


def _joined(builder: Builder, truth: Truth) -> Descent | None:
    """Give each vertex its nearest leaf-mates, unless too few of those are true neighbours."""
    collection, threads, k = builder.collection, builder.threads, truth.k
    with builder.progress.stage("finding the leaves"):
        join = LeafJoin.fit(collection, builder.rng, threads)
        if not (overlap := _least_overlap(join, truth, builder.job.request.recall)):
            return None
        assignments = join.assign(overlap, threads)
        depth = join.depth(assignments, k, 1 - (1 - builder.job.request.recall) / 5)
        if depth > np.clip(_MOST_MEASURED_VALUES / collection.points[0].size, 2 * k, _DEEPEST):
            return None
    length = sure = _list_length(k + 1)
    if join.geometry.coordinates.p != collection.space.p:  # The leaves only know a stand-in norm.
        length = sure = max(length, depth)
    elif collection.space.p != 2:  # The lists are then in float32, and not in bytes.
        sure = k + 1
    edges = join.neighbours(assignments, length, depth, threads, builder.progress)
    order = np.argsort(assignments[:, 0], kind="stable").astype(np.int32)
    return Descent(edges.copy(), join.whole_leaves(assignments), sure, order, _SOURCES[-1])


def _least_overlap(join: LeafJoin, truth: Truth, recall: float) -> Overlap | None:
    """Find how many leaves a point needs, to share one with enough of its true neighbours."""
    own, before = join.collection.rows[truth.probes.hidden], math.inf
    nearest = np.column_stack([own, truth.nearest.rows[:, :-1]])
    for fanout in FANOUTS:
        misses = (1 - join.coverage(nearest, fanout)) / (1 - recall)
        is_stalled = misses > _STALLED * before or fanout == FANOUTS[-1]
        if misses <= (_REPAIRABLE_MISSES if is_stalled else _FEW_MISSES):
            return join.overlap(fanout)
        before = misses
    return None


def _least_candidates(descent: Descent, truth: Truth, recall: float) -> tuple[int, Audit] | None:
    """Find how many candidates hold enough of the probes' true neighbours, if any number does."""
    ranked = descent.candidates(truth.probes.hidden[:, 0], descent.most_candidates)
    recalls = np.minimum(np.cumsum(truth.hits(slice(None), ranked), axis=1), truth.k) / truth.k
    for count in range(truth.k, ranked.shape[1] + 1):
        if recall_bound(own := recalls[:, count - 1], truth) >= recall:
            estimate = RecallEstimate.of(own * truth.k, np.full(len(own), truth.k))
            return count, Audit(estimate.recall, estimate[1:], len(own), 1.0)
    return None
