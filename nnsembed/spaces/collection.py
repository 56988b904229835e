"""The stored points of a space, and true distances to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import EVERY_ROW, NO_COPIES, NONE, Answers, Lists, real_rows
from nnsembed.errors import DataError, option
from nnsembed.limits import MAX_POINTS, exceeds_memory
from nnsembed.parallel import blocks
from nnsembed.spaces.base import Space, widened
from nnsembed.spaces.copies import find_copies
from nnsembed.spaces.rules import Rules
from nnsembed.spaces.stacked_points import StackedPoints
from nnsembed.storage.container import array_field

ROUNDED_UP = 1 + 1e-12  # a true tie may come out this much larger
_ROWS_PER_READ = 1 << 15  # Their pages must all stay in memory until they have been measured.


@dataclass(frozen=True, eq=False)
class Collection:
    """Checked `points`. Methods see a vertex for each distinct one, so copies cost nothing."""

    space: Space
    points: Any  # They are an array, `StackedPoints`, or `SparseRows` in a sparse space.
    rows: np.ndarray  # (vertices,) int32: each vertex's first row
    next_copy: np.ndarray  # (n,) int32: the next row with the same point, or NONE; or NO_COPIES

    @classmethod
    def of(cls, space: Space, points: np.ndarray) -> Self:
        """With a vertex for each row."""
        if len(points) > MAX_POINTS:
            raise DataError(f"an index holds at most {MAX_POINTS:,} points: use {option('shards')}")
        return cls(space, points, np.arange(len(points), dtype=np.int32), NO_COPIES)

    @classmethod
    def of_given(cls, space: Space, given: Any, threads: int) -> Self:
        """Collect the images of some checked points."""
        return cls.of(space.image_space, space.prepare(given, threads))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Number the rows and the vertices of some dense collections in turn."""
        points = StackedPoints([part.points for part in parts])
        rows, next_copy = np.empty(sum(part.vertices for part in parts), np.int32), NO_COPIES
        if any(len(part.next_copy) for part in parts):
            next_copy = np.full(len(points), NONE, np.int32)
        row = vertex = 0
        for part in parts:
            rows[vertex : vertex + part.vertices] = row + part.rows
            copied = np.flatnonzero(part.next_copy != NONE)
            next_copy[row + copied] = row + part.next_copy[copied]
            row, vertex = row + len(part.points), vertex + part.vertices
        return cls(parts[0].space, points, rows, next_copy)

    @property
    def vertices(self) -> int:
        return len(self.rows)

    @property
    def screening_cost(self) -> float:
        """The cost of a point that is fetched from memory, and most likely proves too far."""
        size = self.points.nbytes / len(self.points)
        fetching = costs.NS_PER_ROW_FETCH + costs.NS_PER_FETCHED_BYTE * size
        return max(fetching, self.space.streaming_cost)

    def sample(self) -> np.ndarray:
        """Evenly spaced points, of which a larger collection can afford more."""
        size = min(max(128, self.vertices // 32), 2048, 8 + (1 << 21) // self.points[0].size)
        return self.points[self.rows[:: max(1, self.vertices // size)]]

    def with_copies_merged(self, threads: int) -> Self:
        rows, next_copy = find_copies(self.points, threads)
        return replace(self, rows=rows, next_copy=next_copy)

    def without_copies(self) -> Self:
        return replace(self, next_copy=NO_COPIES)

    def purged(self, kept: np.ndarray, points: np.ndarray) -> tuple[Self, np.ndarray]:
        """Move to `points`, which are the `kept` rows. The vertices that remain keep their order.

        It also returns the new number of each old vertex, or NONE if all its copies are gone.
        """
        heirs, numbers = self._first_kept_copies(kept), np.cumsum(kept, dtype=np.int32) - 1
        is_alive, next_copy = heirs[self.rows] != NONE, NO_COPIES
        if len(self.next_copy) and is_alive.sum() < len(points):
            next_copy = np.append(numbers, np.int32(NONE))[heirs[self.next_copy[kept]]]
        rows = numbers[heirs[self.rows[is_alive]]]
        vertices = np.where(is_alive, np.cumsum(is_alive) - 1, NONE).astype(np.int32)
        return type(self)(self.space, points, rows, next_copy), vertices

    def _first_kept_copies(self, kept: np.ndarray) -> np.ndarray:
        """Find the first kept copy from each row on. A last entry maps NONE to itself."""
        after = self.next_copy if len(self.next_copy) else NONE
        # A row points to itself if it is kept, and else onwards. Every round doubles the stride.
        heirs = np.append(np.where(kept, np.arange(len(kept)), after), NONE)
        for _ in range(len(kept).bit_length()):
            heirs, before = heirs[heirs], heirs
            if np.array_equal(heirs, before):
                break
        return heirs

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
        rules: Rules | None = None,
    ) -> tuple[Answers, np.ndarray]:
        """Run a native search. Returns how many points it measured, and how much it scored."""
        mask = EVERY_ROW if allowed is None else allowed
        request = widened(queries, self.points), k, radii, mask, rules and rules.arrays
        rows, distances, measured, scored = kernel(self.native, request, *arguments)
        return Answers.of_flat(rows, distances, measured), scored

    def rerank(
        self, queries: np.ndarray, rows: np.ndarray, k: int, allowed: np.ndarray | None = None
    ) -> Answers:
        """The k nearest of each query's candidate `rows` and their copies, in k columns."""
        if not self._is_paged:
            return self._rerank(queries, rows, k, allowed)
        found = []
        for block in blocks(len(queries), max(1, _ROWS_PER_READ // max(1, rows.shape[1]))):
            _native.kernels.read_ahead(self.native, np.unique(rows[block][rows[block] != NONE]))
            found.append((block, self._rerank(queries[block], rows[block], k, allowed)))
        return Answers.gathered(len(queries), found).padded(k)

    def _rerank(
        self, queries: np.ndarray, rows: np.ndarray, k: int, allowed: np.ndarray | None
    ) -> Answers:
        radii = np.full(len(queries), np.inf)
        return self.search(_native.kernels.rerank, queries, k, radii, allowed, rows)[0].padded(k)

    @cached_property
    def _is_paged(self) -> bool:
        """Whether most candidates must come from disk, and are best fetched in the file's order."""
        return exceeds_memory(self.points.nbytes)

    @cached_property
    def vertex_of_row(self) -> np.ndarray:
        vertices = np.zeros(len(self.points), np.int32)
        vertices[self.rows] = np.arange(self.vertices, dtype=np.int32)
        copied = np.flatnonzero(self.next_copy != NONE)
        if not len(copied):
            return vertices
        firsts, copies = np.arange(len(self.points), dtype=np.int32), self.next_copy[copied]
        firsts[copies] = copied
        for _ in range(len(copied).bit_length()):  # every round doubles the stride
            firsts[copies] = firsts[firsts[copies]]
        vertices[copies] = vertices[firsts[copies]]
        return vertices

    def rows_of(self, vertices: np.ndarray) -> np.ndarray:
        """Padding stays padding."""
        return self.rows.take(vertices) | vertices >> 31

    @cached_property
    def native(self) -> "_native.kernels.Collection":
        first, *later = getattr(self.points, "parts", [self.points])
        native = self.space.native_collection(first, self.next_copy)
        return reduce(_native.kernels.with_more_points, map(real_rows, later), native)

    def to_document(self) -> dict[str, Any]:
        is_plain = np.array_equal(self.rows, np.arange(len(self.points)))
        return {
            "rows": None if is_plain else self.rows,
            "next_copy": self.next_copy if len(self.next_copy) else None,
        }

    @classmethod
    def from_document(cls, space: Space, given: Any, segment: dict[str, Any]) -> Self:
        """Read a segment's `vertices`, and any images of its `given` points."""
        if space.has_images and not space.is_sparse:
            wide, shape = (np.dtype("f8"), np.dtype("c16")), (len(given), *space.image_space.shape)
            points = array_field(segment, "transformed", wide, shape)
        else:
            points = space.prepare(given)
        space = space.image_space
        if (document := segment["vertices"])["rows"] is None:
            return cls.of(space, points)
        rows, next_copy = array_field(document, "rows", np.int32, (None,)), NO_COPIES
        if document["next_copy"] is not None:
            next_copy = array_field(document, "next_copy", np.int32, (len(points),))
        ends = rows.min(), rows.max(), next_copy.min(initial=0) + 1, next_copy.max(initial=0)
        if min(ends) < 0 or max(ends[:2] + ends[3:]) >= len(points):
            raise ValueError("a vertex's row is out of bounds")
        return cls(space, points, rows, next_copy)
