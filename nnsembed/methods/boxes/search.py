"""A k-d tree with bounding boxes, as a method."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import Answers
from nnsembed.embeddings.median import column_medians
from nnsembed.methods.boxes.growing import FAN_OUT, box_levels, in_leaves
from nnsembed.methods.boxes.keys import Keys
from nnsembed.model.model import Model, tree_of_splits
from nnsembed.model.ordering import Splits, by_columns
from nnsembed.model.trees import Forest
from nnsembed.parallel import row_blocks
from nnsembed.planning.method import Builder, Estimate, Method, Methods, Site
from nnsembed.planning.plans import DEFAULT_K, Batch, Plan, Request, in_blocks
from nnsembed.spaces import LpSpace, Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.rules import Rules
from nnsembed.storage.container import array_field, number_field

_MOST_COLUMNS = 32  # Beyond that, boxes seldom rule enough out to be worth a copy of the points.
_FEWEST_POINTS = 512  # Among fewer, they rule out too few.
_SAMPLE = 1024
_SCORED_GROWTH = 0.6  # The keys that a query scores grow as this power of k.
_QUERIES_PER_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Boxes(Method):
    name: ClassVar[str] = "boxes"

    keys: Keys
    rows: np.ndarray  # (vertices,) int32, in the order of the leaves
    leaves: np.ndarray
    boxes: np.ndarray
    scored: float = 0.0  # A typical query scores so many keys and boxes.

    @classmethod
    def refusal(cls, space: Space) -> str | None:
        if not isinstance(space, LpSpace) or space.shape[0] > _MOST_COLUMNS:
            return f"takes vectors of at most {_MOST_COLUMNS} columns"
        return "needs p of at least 1" if space.p < 1 else None

    @classmethod
    def estimate(cls, builder: Builder) -> Estimate | None:
        """How much the boxes rule out is known only once they are built, so this hopes for all."""
        count, width = builder.collection.vertices, builder.collection.space.shape[0]
        if count < _FEWEST_POINTS:
            return None
        each = costs.NS_PER_PARTITIONED_POINT * math.log2(count)
        each += costs.NS_PER_BOXED_COORDINATE * width
        return Estimate(costs.NS_PER_TREE_SETUP + count * each, 0.0)

    @classmethod
    def build(cls, builder: Builder) -> Self | None:
        """The tree's cuts are the paper's coordinate hashes, so they serve as the index's model."""
        collection, space = builder.collection, builder.collection.space
        assert isinstance(space, LpSpace)
        sample = collection.points[collection.rows[:: collection.vertices // _SAMPLE + 1]]
        shift = builder.embedding.shift if builder.job.needs_model else column_medians(sample)
        if (keys := Keys.fit(space, shift, sample)) is None:
            return None
        with builder.progress.stage("growing the boxes"):
            boxes, order, splits = cls.grow(collection, keys, builder.threads)
            probes = builder.probes(collection.vertices * boxes._key_cost)
            found = boxes._descend(probes, DEFAULT_K + 1, np.full(len(probes), np.inf), None)
        if builder.job.needs_model:
            tree = tree_of_splits(len(order), splits)._replace(members=order)
            builder.model = Model(builder.embedding, keys.unit, None, Forest.of([tree]))
        return replace(boxes, scored=float(found.evaluations.mean()))

    @classmethod
    def grow(
        cls, collection: Collection, keys: Keys, threads: int
    ) -> tuple[Self, np.ndarray, list[Splits]]:
        """Also return the vertices in the order of the leaves, and the splits that made it."""
        points, rows = collection.points, collection.rows
        parts = row_blocks((len(rows), *points.shape[1:]))
        values = np.concatenate([keys.of(points.take(rows[part], axis=0)) for part in parts])
        order, splits = by_columns(values, FAN_OUT, threads)
        leaves = in_leaves(values.take(order, axis=0))
        return cls(collection, keys, rows[order], leaves, box_levels(leaves)), order, splits

    def explain(self, builder: Builder) -> str:
        return f"in so few dimensions a query scores about {self.scored:,.0f} points"

    def purged(self, builder: Builder, numbers: np.ndarray) -> Self:
        boxes, _, _ = self.grow(builder.collection, self.keys, builder.threads)
        return replace(boxes, scored=self.scored)

    def under_another_p(self, builder: Builder) -> Self | None:
        """The keys hold the roots of any weights, which change with p."""
        space = builder.collection.space
        suits = space.column_scales is None and not self.refusal(space)
        return self.on(builder.collection) if suits else None

    def plan(self, request: Request, earlier: Methods) -> Plan:
        k, count = request.k or DEFAULT_K, self.collection.vertices
        scored = min(count, self.scored * (k / request.share / DEFAULT_K) ** _SCORED_GROWTH)
        each = self._key_cost + costs.NS_PER_FILTERED_TREE_KEY * (request.share < 1)
        cost = scored * each + min(k, count) * self.collection.space.distance_cost
        run_one = partial(_native.kernels.search_boxes_for_one, self._native)
        return Plan(self.name, cost, partial(self._search, request, cost), run_one)

    @property
    def _key_cost(self) -> float:
        return costs.NS_PER_TREE_KEY + costs.NS_PER_TREE_KEY_COORDINATE * self.leaves.shape[1]

    def _search(self, request: Request, cost: float, batch: Batch) -> Answers:
        count, radii = len(self.collection.points), batch.radii_within(request.radius)

        def answer(block: slice) -> Answers:
            k, rules = request.width_among(count), batch.rules and batch.rules.only(block)
            return self._descend(batch.queries[block], k, radii[block], batch.allowed, rules)

        answers = in_blocks(answer, batch.queries, cost, _QUERIES_PER_BLOCK, batch.threads)
        np.minimum(answers.evaluations, count, out=answers.evaluations)
        return answers

    def _descend(
        self,
        queries: np.ndarray,
        k: int,
        radii: np.ndarray,
        allowed: np.ndarray | None,
        rules: Rules | None = None,
    ) -> Answers:
        found, scored = self.collection.search(
            _native.kernels.search_boxes, queries, k, radii, allowed, self._native, rules=rules
        )
        return found._replace(evaluations=scored)

    @cached_property
    def _native(self) -> "_native.kernels.BoxIndex":
        tree = self.rows, self.leaves, self.boxes, self.keys.arrays, self.keys.unit
        return _native.kernels.box_index(self.collection.native, *tree, self.collection.space.p)

    @classmethod
    def describe(cls, built: Self | None, collection: Collection) -> dict[str, Any]:
        arrays = (built.rows, built.leaves, built.boxes) if built else ()
        return {"bytes": {cls.name: sum(array.nbytes for array in arrays)}}

    def to_document(self) -> dict[str, Any]:
        return {
            "shift": self.keys.shift,
            "unit": self.keys.unit,
            "rows": self.rows,
            "leaves": self.leaves,
            "boxes": self.boxes,
            "scored": self.scored,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], site: Site) -> Self:
        collection = site.collection
        if not isinstance(space := collection.space, LpSpace):
            raise ValueError("only vectors have boxes")
        shift = array_field(document, "shift", np.float64, space.shape)
        if not (keys := Keys(space, shift, float(document["unit"]))).are_usable:
            raise ValueError("the boxes have no unit")
        return cls(
            collection,
            keys,
            array_field(document, "rows", np.int32, (collection.vertices,)),
            array_field(document, "leaves", np.float32, (None, *space.shape, FAN_OUT)),
            array_field(document, "boxes", np.float32, (None, *space.shape, 2, FAN_OUT)),
            number_field(document, "scored"),
        )
