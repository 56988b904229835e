"""Rounds of NN-descent: a neighbour's neighbour is likely to be a neighbour too."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import NONE, Answers
from nnsembed.planning.plans import in_blocks
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection

_VERTICES_PER_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class Descent:
    edges: np.ndarray  # (vertices, any) int32: other vertices, the nearest first and padded
    leaves: np.ndarray  # (vertices, 16) int32: those in which a vertex has met all the others
    sure: int  # So many of each row are candidates, whatever the votes say.
    order: np.ndarray  # Near vertices stand together in it, and so share the cache.
    sources: int  # The lists of so many of a vertex's neighbours vote.

    @property
    def most_candidates(self) -> int:
        return self.sure + self.sources * self.edges.shape[1]

    def cost(self, space: Space, candidates: int) -> float:
        votes = self.sources * self.edges.shape[1] if candidates > self.sure else 0
        return votes * costs.NS_PER_VOTE + candidates * space.distance_cost

    def candidates(self, vertices: np.ndarray, count: int) -> np.ndarray:
        """List each one's sure edges, and then the strangers two steps away by their votes."""
        if count <= self.sure:
            return self.edges[vertices, :count]
        ranked = np.empty((len(vertices), count), np.int32)
        _native.kernels.rank_by_votes(
            self.edges, self.leaves, vertices, self.sure, self.sources, ranked
        )
        return ranked

    def nearest(self, collection: Collection, count: int, k: int, threads: int) -> Answers:
        """Give each vertex the k nearest among itself and its first `count` candidates."""

        def answer(block: slice) -> Answers:
            own = self.order[block]
            rows = collection.rows_of(np.column_stack([own, self.candidates(own, count)]))
            return collection.rerank(collection.points[rows[:, 0]], rows, k)

        cost, stand_ins = (
            count * collection.space.distance_cost,
            collection.points[: len(self.order)],
        )
        found = in_blocks(answer, stand_ins, cost, _VERTICES_PER_BLOCK, threads)
        return Answers.gathered(len(self.order), [(self.order, found)])

    def improved(self, collection: Collection, threads: int) -> Self:
        """Replace the edges by the truly nearest of the candidates."""
        width = self.edges.shape[1]
        rows = self.nearest(collection.without_copies(), 4 * width, width + 1, threads).rows[:, 1:]
        return replace(self, edges=np.where(rows == NONE, rows, collection.vertex_of_row[rows]))
