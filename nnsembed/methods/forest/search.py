"""The hash forest alone: the points that share most leaves with a query get their true distance."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import costs
from nnsembed.arrays import NONE
from nnsembed.methods.forest import NAME
from nnsembed.methods.forest.near_search import NearSearch
from nnsembed.model.model import LEAF_SIZE, Model
from nnsembed.planning.method import Builder, Methods, Site
from nnsembed.planning.plans import Batch, Request
from nnsembed.planning.probes import Probes
from nnsembed.recall.approximate import ApproximateMethod
from nnsembed.recall.calibration import Sweep, find_truths, measure_curve, neighbour_growth
from nnsembed.recall.curves import Calibration, Curve
from nnsembed.recall.doubt import NO_REACH, doubts
from nnsembed.recall.top_k import Tentative, TopK, tentative_in_blocks
from nnsembed.recall.truth import Truth

_FEWEST_TREES, _MOST_TREES, _POINTS_PER_TREE = 16, 128, 128
_TREES_STEP, _SLACK = 1.5, 0.3
_FILTER_ROOM = 2  # A filtered query lists this many times the points that it expects to need.
_TRUTH_SHARE = 0.5  # Finding true neighbours may take this much of the time that the trees took.
_QUERIES_PER_BLOCK = 256


@dataclass(frozen=True, eq=False)
class ForestSearch(ApproximateMethod):
    """An effort is the number of trees that a query descends."""

    name: ClassVar[str] = NAME

    model: Model | None  # It is None where the guaranteed forest is all that was asked for.

    @classmethod
    def build(cls, builder: Builder) -> Self:
        unmeasured = Calibration(0.0, [])
        if any(isinstance(each, NearSearch) and each.structure for each in builder.methods.built):
            return cls(builder.collection, unmeasured, None)
        count = builder.collection.vertices
        trees = int(np.clip(count // _POINTS_PER_TREE, _FEWEST_TREES, _MOST_TREES))
        forest = cls(builder.collection, unmeasured, builder.grow_model(trees))
        return forest._calibrated(_TRUTH_SHARE * count * forest._descending_cost(trees), builder)

    def explain(self, builder: Builder) -> str:
        return "it was asked for"

    def top_k(self, request: Request, exact: Methods) -> TopK | None:
        calibration, k = self.calibration, request.k or 1
        rank = k if request.share == 1 else math.ceil(_FILTER_ROOM * k / request.share)
        # The trees are few, so nothing can be inferred of a larger k than was measured.
        if not (self.model and calibration.curves and rank <= calibration.curves[-1].k):
            return None
        if (effort := request.effort or calibration.effort_for(rank, request.recall)) == math.inf:
            return None
        trees = min(math.ceil(effort), self.model.trees.size)
        listed = rank + math.ceil(calibration.spare_candidates(rank, trees))
        reach = NO_REACH if request.effort else calibration.reach(rank)
        cost = calibration.cost(rank, trees)

        def search(batch: Batch, block: slice) -> Tentative:
            queries, collection = batch.queries[block], self.collection
            rows = collection.rows_of(self._candidates(queries, trees, listed))
            found = collection.rerank(queries, rows, rank)
            doubtful = doubts(collection, found, rows, reach)
            if batch.allowed is not None:
                found = found.keep(batch.allowed[found.rows] & (found.rows != NONE), k)
            return Tentative(found, doubtful | (found.rows[:, -1] == NONE))

        def run(batch: Batch) -> Tentative:
            each = partial(search, batch)
            return tentative_in_blocks(each, batch.queries, cost, _QUERIES_PER_BLOCK, batch.threads)

        return TopK(f"{self.name}, effort {trees}", cost, run)

    def purged(self, builder: Builder, numbers: np.ndarray) -> Self:
        return replace(self, collection=builder.collection, model=self.model and builder.model)

    def under_another_p(self, builder: Builder) -> Self:
        """The trees keep their embedding, and only the recall has to be measured again."""
        return type(self)(builder.collection, replace(self.calibration, curves=[]), self.model)

    def calibrated_for(self, k: int, builder: Builder) -> Self:
        return self._calibrated(0, builder) if self.model else self

    def _candidates(self, queries: np.ndarray, trees: int, count: int) -> np.ndarray:
        assert self.model
        return self.model.trees.probe(self.model.values(queries), trees, count)

    def _unhidden(self, probes: Probes, count: int, trees: int = _MOST_TREES) -> np.ndarray:
        found = self._candidates(probes.points, trees, count + probes.hidden.shape[1])
        return probes.unhidden(found, count)

    def _descending_cost(self, trees: int) -> float:
        assert self.model and self.model.projections
        projecting = costs.NS_PER_PROJECTED_COORDINATE * self.model.projections.directions.size
        return self.collection.space.embedding_cost + projecting + costs.NS_PER_TREE_DESCENT * trees

    def _calibrated(self, budget: float, builder: Builder) -> Self:
        if (given := builder.job.sample) is None:
            probes = Probes.from_collection(self.collection, self._unhidden, builder.rng)
        else:
            probes = Probes.given(given)
        if not (truths := find_truths(self, None, probes, budget, builder)):
            return self
        with builder.progress.stage("calibrating"):
            curves = [self._curve(truth, builder) for truth in truths]
        return replace(self, calibration=Calibration(neighbour_growth(truths), curves))

    def _curve(self, truth: Truth, builder: Builder) -> Curve:
        def rank(block: slice, trees: float, longest: int) -> tuple[np.ndarray, np.ndarray]:
            found = self._unhidden(truth.probes.part(block), longest, int(trees))
            return found, np.full(len(found), self._descending_cost(int(trees)))

        efforts = ((trees, max(truth.k, trees * LEAF_SIZE)) for trees in self._tree_counts())
        return measure_curve(
            Sweep(self.name, efforts, rank, slack=_SLACK, growth=np.inf), truth, builder
        )

    def _tree_counts(self) -> Iterator[int]:
        assert self.model
        trees, most = 2, self.model.trees.size
        while trees < most:
            yield trees
            trees = math.ceil(_TREES_STEP * trees)
        yield most

    def to_document(self) -> dict[str, Any]:
        return {"calibration": self.calibration.to_document() if self.model else None}

    @classmethod
    def from_document(cls, document: dict[str, Any], site: Site) -> Self:
        if document["calibration"] is None:
            return cls(site.collection, Calibration(0.0, []), None)
        if site.model is None or site.model.projections is None:
            raise ValueError("the forest has no trees")
        return cls(site.collection, Calibration.from_document(document["calibration"]), site.model)
