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
_MOST_OVERLAPS, _CHANCE = 10, 0.07


def affordable_probes(
    collection: Collection, given: np.ndarray | None, cost: float, budget: float = _COUNTING_NS
) -> np.ndarray:
    """Pick a few `given` queries, or else evenly spaced points, each of which will take `cost`."""
    count = int(np.clip(min(budget, _COUNTING_NS) / cost, *_COUNTING_PROBES))
    if given is not None:
        return given[:count]
    count = min(count, collection.vertices)
    vertices = (2 * np.arange(count) + 1) * collection.vertices // (2 * count)
    return collection.space.as_queries(collection.points[collection.rows[vertices]])


def count_near_copies(distances: np.ndarray) -> np.ndarray:
    """Count the neighbours before the last wide gap in each row of rising, padded distances."""
    jumps = (distances[:, 1:] / _COPY_GAP > distances[:, :-1]) & np.isfinite(distances[:, 1:])
    return (jumps * np.arange(1, distances.shape[1])).max(axis=1, keepdims=True, initial=0)


def _count_overlaps(distances: np.ndarray) -> np.ndarray:
    """Count the neighbours that lie far too near to be there by chance, as a shifted window does.

    Among independent points the j-th distance follows a power of j. That is fitted on the outer
    neighbours, and gives the number of points to expect within each inner one's distance.
    """
    with np.errstate(all="ignore"):
        logs, ranks = np.log(distances / distances[:, -1:]), np.arange(1, distances.shape[1] + 1)
        inner, outer = ranks <= _MOST_OVERLAPS, slice(_MOST_OVERLAPS, None)
        growth = logs[:, outer].sum(axis=1, keepdims=True) / np.log(ranks / ranks[-1])[outer].sum()
        is_overlap = inner & (ranks[-1] * np.exp(logs / growth) < _CHANCE * ranks)
    return (is_overlap * ranks).max(axis=1, keepdims=True)


class Probes(NamedTuple):
    """Queries to measure recall on."""

    points: np.ndarray
    hidden: np.ndarray  # (m, any) int32, padded: the vertices that each probe must not see
    # How far each one's nearest point lies, overlaps included. It is None for given queries.
    nearest: np.ndarray | None = None

    @classmethod
    def given(cls, queries: np.ndarray) -> Self:
        return cls(queries, np.empty((len(queries), 0), np.int32))

    @classmethod
    def own(cls, collection: Collection, rng: "np.random.Generator") -> Self:
        """Draw points, and hide each from itself."""
        own = rng.choice(collection.vertices, min(MOST_PROBES, collection.vertices), replace=False)
        queries = collection.space.as_queries(collection.points[collection.rows[own]])
        return cls(queries, own[:, None].astype(np.int32))

    @classmethod
    def from_collection(
        cls,
        collection: Collection,
        candidates: Callable[[Self, int], np.ndarray],
        rng: "np.random.Generator",
    ) -> Self:
        """Draw points, and hide from each what flatters recall: itself, near copies, overlaps.

        Args:
            candidates: a quick search, which gives so many vertices near each probe.
        """
        probes = cls.own(collection, rng)
        near = candidates(probes, _MOST_COPIES + 1)
        apart = collection.distances(probes.points, Lists.of_rows(collection.rows_of(near)))
        apart = apart.reshape(near.shape)
        near, apart = np.take_along_axis(near, apart.argsort(kind="stable"), axis=1), np.sort(apart)
        copies = count_near_copies(apart)
        nearest = np.take_along_axis(apart, copies, axis=1)[:, 0]
        # Only the nearest overlaps stand out, and about as many again lie among the others.
        copies = np.maximum(copies, 2 * _count_overlaps(apart))
        listed = np.where(np.arange(_MOST_COPIES + 1) < copies, near, NONE)[:, : copies.max()]
        return cls(probes.points, np.column_stack([probes.hidden, listed]), nearest)

    def unhidden(self, ranked: np.ndarray, count: int) -> np.ndarray:
        """Keep each probe's first `count` of some `ranked` vertices that it may see."""
        is_hidden = rowwise_isin(ranked, self.hidden)
        order = np.argsort(is_hidden, axis=1, kind="stable")[:, :count]
        return np.take_along_axis(np.where(is_hidden, np.int32(NONE), ranked), order, axis=1)

    def part(self, block: slice) -> Self:
        nearest = None if self.nearest is None else self.nearest[block]
        return type(self)(self.points[block], self.hidden[block], nearest)
