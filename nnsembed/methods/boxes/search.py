"""The boxes as a method."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import Answers
from nnsembed.methods.boxes.growing import FAN_OUT, box_levels, in_leaves
from nnsembed.methods.boxes.keys import Keys
from nnsembed.methods.ordering import Splits, by_columns
from nnsembed.methods.protocol import USUAL_K, Request, in_blocks
from nnsembed.parallel import row_blocks
from nnsembed.spaces import LpSpace
from nnsembed.spaces.collection import Collection
from nnsembed.storage.container import array_field, number_field

MOST_COLUMNS = 32  # beyond that, boxes seldom rule enough out to be worth a copy of the points
# Work, from timing the kernels on the benchmark's sets.
_A_KEY, _A_COORDINATE = 1.5, 0.2  # to score
_A_LEVEL = 20  # to move a point in one level of the tree
_SCORED_GROWTH = 0.6  # the keys scored grow as this power of k
_QUERIES_A_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Boxes:
    name: ClassVar[str] = "boxes"

    collection: Collection
    keys: Keys
    rows: np.ndarray  # (vertices,) int32, in the order of the leaves
    leaves: np.ndarray
    boxes: np.ndarray
    scored: float = 0.0  # keys and boxes, by a typical query

    @staticmethod
    def build_work(collection: Collection) -> float:
        if not isinstance(collection.space, LpSpace) or collection.points[0].size > MOST_COLUMNS:
            return math.inf
        count = collection.vertices
        return 1e6 + count * (_A_LEVEL * math.log2(count) + 20 * collection.points[0].size)

    @classmethod
    def build(
        cls, collection: Collection, keys: Keys, threads: int
    ) -> tuple[Self, np.ndarray, list[Splits]]:
        """Also the vertices in the order of the leaves, and the splits that made it."""
        points, rows = collection.points, collection.rows
        parts = row_blocks((len(rows), *points.shape[1:]))
        values = np.concatenate([keys.of(points.take(rows[part], axis=0)) for part in parts])
        order, splits = by_columns(values, FAN_OUT, threads)
        leaves = in_leaves(values.take(order, axis=0))
        return cls(collection, keys, rows[order], leaves, box_levels(leaves)), order, splits

    def counted_on(self, probes: np.ndarray) -> Self:
        """With its work measured on sample queries."""
        found = self._descend(probes, USUAL_K + 1, np.full(len(probes), np.inf), None)
        return replace(self, scored=float(found.evaluations.mean()))

    def work(self, request: Request) -> float:
        k, count = request.k or USUAL_K, self.collection.vertices
        scored = min(count, self.scored * (k / request.share / USUAL_K) ** _SCORED_GROWTH)
        each = _A_KEY + _A_COORDINATE * self.leaves.shape[1] + 8 * (request.share < 1)
        return scored * each + min(k, count) * self.collection.space.distance_work

    def for_proofs(self, c: float) -> Self:
        return self

    def search(
        self, queries: np.ndarray, request: Request, radii: np.ndarray, threads: int
    ) -> Answers:
        k = request.k or len(self.collection.points)

        def answer(block: slice) -> Answers:
            return self._descend(queries[block], k, radii[block], request.allowed)

        answers = in_blocks(answer, queries, self.work(request), _QUERIES_A_BLOCK, threads)
        np.minimum(answers.evaluations, len(self.collection.points), out=answers.evaluations)
        return answers

    def _descend(
        self, queries: np.ndarray, k: int, radii: np.ndarray, allowed: np.ndarray | None
    ) -> Answers:
        tree = self.rows, self.leaves, self.boxes, self.keys.unit, self.collection.space.p
        found, scored = self.collection.search(
            _native.kernels.search_boxes, queries, k, radii, allowed, tree, self.keys.of(queries)
        )
        return found._replace(evaluations=scored)

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.leaves.nbytes + self.boxes.nbytes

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
    def from_document(cls, collection: Collection, document: dict[str, Any]) -> Self:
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
