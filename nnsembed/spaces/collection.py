"""The stored points of a space, and true distances to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import EVERY_ROW, NO_COPIES, NONE, Answers, Lists
from nnsembed.errors import DataError
from nnsembed.limits import MAX_POINTS
from nnsembed.spaces.base import Space, widened
from nnsembed.spaces.copies import find_copies
from nnsembed.storage.container import array_field

ROUNDED_UP = 1 + 1e-12  # a true tie may come out this much larger
_FETCHING, _FETCHING_A_BYTE = 30, 0.08  # work, with the next rows prefetched


@dataclass(frozen=True, eq=False)
class Collection:
    """Checked `points`. Methods see a vertex for each distinct one, so copies cost nothing."""

    space: Space
    points: np.ndarray
    rows: np.ndarray  # (vertices,) int32: each vertex's first row
    next_copy: np.ndarray  # (n,) int32: the next row with the same point, or NONE; or NO_COPIES

    @classmethod
    def of(cls, space: Space, points: np.ndarray) -> Self:
        """With a vertex for each row."""
        if len(points) > MAX_POINTS:
            raise DataError(f"an index holds at most {MAX_POINTS:,} points: use --shards")
        return cls(space, points, np.arange(len(points), dtype=np.int32), NO_COPIES)

    @property
    def vertices(self) -> int:
        return len(self.rows)

    @property
    def screening_work(self) -> float:
        """For a point that is fetched from memory, and most likely proves too far."""
        fetching = _FETCHING + _FETCHING_A_BYTE * self.points.nbytes / len(self.points)
        return max(fetching, self.space.streaming_work)

    def sample(self) -> np.ndarray:
        """Evenly spaced points, of which a larger collection can afford more."""
        size = min(max(128, self.vertices // 32), 2048, 8 + (1 << 21) // self.points[0].size)
        return self.points[self.rows[:: max(1, self.vertices // size)]]

    def with_copies_merged(self, threads: int) -> Self:
        rows, next_copy = find_copies(self.points, threads)
        return replace(self, rows=rows, next_copy=next_copy)

    def without_copies(self) -> Self:
        return replace(self, next_copy=NO_COPIES)

    def only(self, allowed: np.ndarray) -> Self:
        """With a vertex for each allowed row, in much the same order."""
        rows = np.append(self.rows, self.next_copy[self.next_copy != NONE])
        return replace(self, rows=rows.compress(allowed.take(rows)), next_copy=NO_COPIES)

    def distances(
        self, queries: np.ndarray, rows: Lists, radii: float | np.ndarray = np.inf
    ) -> np.ndarray:
        """From each query to each row on its list; inf for padding and beyond the radius."""
        distances, radii = np.empty(len(rows.items)), np.full(len(queries), radii, np.float64)
        wide = widened(queries, self.points)
        _native.kernels.distances(self.native, wide, rows, radii, distances)
        return distances

    def search(
        self,
        kernel: Callable[..., tuple[np.ndarray, ...]],
        queries: np.ndarray,
        k: int,
        radii: np.ndarray,
        allowed: np.ndarray | None,
        *arguments: object,
    ) -> tuple[Answers, np.ndarray]:
        """Run a native search. Returns how many points it measured, and how much it scored."""
        request = widened(queries, self.points), k, radii, EVERY_ROW if allowed is None else allowed
        rows, distances, measured, scored = kernel(self.native, request, *arguments)
        return Answers.of_flat(rows, distances, measured), scored

    def rerank(self, queries: np.ndarray, rows: np.ndarray, k: int) -> Answers:
        """The k nearest of each query's candidate `rows` and their copies, in k columns."""
        radii = np.full(len(queries), np.inf)
        return self.search(_native.kernels.rerank, queries, k, radii, None, rows)[0].padded(k)

    @cached_property
    def vertex_of_row(self) -> np.ndarray:
        firsts = np.arange(len(self.points))
        copied = np.flatnonzero(self.next_copy != NONE)
        firsts[self.next_copy[copied]] = copied
        for _ in range(len(copied).bit_length()):  # every round doubles the stride
            firsts = firsts[firsts]
        vertices = np.zeros(len(self.points), np.int32)
        vertices[self.rows] = np.arange(self.vertices)
        return vertices[firsts]

    def rows_of(self, vertices: np.ndarray) -> np.ndarray:
        """Padding stays padding."""
        return self.rows.take(vertices) | vertices >> 31

    @cached_property
    def native(self) -> "_native.kernels.Collection":
        return self.space.native_collection(self.points, self.next_copy)

    def to_document(self) -> dict[str, Any]:
        is_plain = np.array_equal(self.rows, np.arange(len(self.points)))
        return {
            "rows": None if is_plain else self.rows,
            "next_copy": self.next_copy if len(self.next_copy) else None,
        }

    @classmethod
    def from_document(cls, space: Space, points: np.ndarray, document: dict[str, Any]) -> Self:
        if document["rows"] is None:
            return cls.of(space, points)
        rows, next_copy = array_field(document, "rows", np.int32, (None,)), NO_COPIES
        if document["next_copy"] is not None:
            next_copy = array_field(document, "next_copy", np.int32, (len(points),))
        ends = rows.min(), rows.max(), next_copy.min(initial=0) + 1, next_copy.max(initial=0)
        if min(ends) < 0 or max(ends[:2] + ends[3:]) >= len(points):
            raise ValueError("a vertex's row is out of bounds")
        return cls(space, points, rows, next_copy)
