"""The sample queries that a build counts operations and measures recall on."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, Lists, rowwise_isin
from nnsembed.spaces.collection import Collection

MOST_PROBES = 1000
_COUNTING_PROBES = 3, 64  # The first give a median, and the second a mean within a fifth or so.
_COUNTING_NS = 2e7
_MOST_COPIES = 31
_COPY_GAP = 3  # Neighbours this many times nearer than the next ones are near copies.


def affordable_probes(
    collection: Collection, given: np.ndarray | None, cost: float, budget: float = _COUNTING_NS
) -> np.ndarray:
    """Pick a few `given` queries, or else evenly spaced points, each of which will take `cost`."""
    count = int(np.clip(min(budget, _COUNTING_NS) / cost, *_COUNTING_PROBES))
    if given is not None:
        return given[:count]
    count = min(count, collection.vertices)
    vertices = (2 * np.arange(count) + 1) * collection.vertices // (2 * count)
    return collection.points[collection.rows[vertices]]


class Probes(NamedTuple):
    """Queries to measure recall on."""

    points: np.ndarray
    hidden: np.ndarray  # (m, any) int32, padded: the vertices that each probe must not see

    @classmethod
    def given(cls, queries: np.ndarray) -> Self:
        return cls(queries, np.empty((len(queries), 0), np.int32))

    @classmethod
    def own(cls, collection: Collection, rng: "np.random.Generator") -> Self:
        """Draw points, and hide each from itself."""
        own = rng.choice(collection.vertices, min(MOST_PROBES, collection.vertices), replace=False)
        return cls(collection.points[collection.rows[own]], own[:, None].astype(np.int32))

    @classmethod
    def from_collection(
        cls,
        collection: Collection,
        candidates: Callable[[Self, int], np.ndarray],
        rng: "np.random.Generator",
    ) -> Self:
        """Draw points, and hide each from itself and its near copies, which would flatter recall.

        Args:
            candidates: a quick search, which gives so many vertices near each probe.
        """
        probes = cls.own(collection, rng)
        near = candidates(probes, _MOST_COPIES + 1)
        apart = collection.distances(probes.points, Lists.of_rows(collection.rows_of(near)))
        apart = apart.reshape(near.shape)
        near, apart = np.take_along_axis(near, apart.argsort(kind="stable"), axis=1), np.sort(apart)
        jumps = (apart[:, 1:] / _COPY_GAP > apart[:, :-1]) & (near[:, 1:] != NONE)
        copies = (jumps * np.arange(1, _MOST_COPIES + 1)).max(axis=1, keepdims=True)
        listed = np.where(np.arange(_MOST_COPIES + 1) < copies, near, NONE)[:, : copies.max()]
        return probes._replace(hidden=np.column_stack([probes.hidden, listed]))

    def unhidden(self, ranked: np.ndarray, count: int) -> np.ndarray:
        """Keep each probe's first `count` of some `ranked` vertices that it may see."""
        is_hidden = rowwise_isin(ranked, self.hidden)
        order = np.argsort(is_hidden, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(np.where(is_hidden, np.int32(NONE), ranked), order, axis=1)

    def part(self, block: slice) -> Self:
        return type(self)(self.points[block], self.hidden[block])
