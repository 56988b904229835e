"""The rows of a build, which are checked and converted only as each segment takes its own."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from nnsembed.errors import DataError
from nnsembed.index.rows import Rows, Tags
from nnsembed.index.segment import Segment
from nnsembed.parallel import blocks, equal_parts, row_blocks
from nnsembed.spaces import Space
from nnsembed.spaces.stacked_points import StackedPoints
from nnsembed.spaces.values import STORED_DTYPES, detached

# Points that take more are cut into segments, so that a build needs the memory of one only.
LARGE_BYTES = 1_900_000_000
_LARGE_SEGMENTS = 10
_ROWS_PER_BLOCK = 1 << 14


@dataclass(frozen=True, eq=False)
class Source:
    count: int
    is_large: bool
    rows: Callable[[slice], Rows]
    points: Callable[[np.ndarray], Any]  # It takes places, and is quickest if they rise.
    is_converted: bool = True  # If not, the rows are views of the given points.

    @classmethod
    def given(cls, space: Space, points: Any, tags: Tags, is_kept: bool = False) -> Self:
        """Number a user's unchecked points. Kept ones are copied if the user could change them."""

        def rows(part: slice) -> Rows:
            checked = space.check(points[part], part.start)
            if is_kept and not space.is_sparse:
                checked = detached(checked, points)
            return Rows.numbered(checked, tags.only(part), part.start)

        def sample(places: np.ndarray) -> Any:
            try:
                return space.check(points[places])
            except DataError:
                for block in row_blocks(points.shape):  # This names the row by its own number.
                    space.check(points[block], block.start)
                raise

        is_stored = (
            not space.is_sparse and points.dtype in STORED_DTYPES and points.flags.c_contiguous
        )
        large = is_large(space, len(points), points.dtype)
        return cls(len(points), large, rows, sample, is_converted=not is_stored)

    @classmethod
    def live_in(cls, space: Space, segments: Sequence[Segment]) -> Self:
        parts = [replace(segment.rows, codes=None) for segment in segments]
        if space.is_sparse:
            whole = Rows.joined(parts)
        else:
            whole = Rows.around(StackedPoints([part.points for part in parts]), parts)
        live = np.flatnonzero(np.concatenate([segment.flags() for segment in segments]))
        return cls(
            len(live),
            is_large(space, len(live), whole.points.dtype),
            lambda part: whole.only(live[part]),
            lambda places: whole.points[live[places]],
        )

    def whole(self) -> Rows:
        return self.rows(slice(0, self.count))

    def in_blocks(self) -> Iterator[Any]:
        """Yield all the checked points, a few at a time."""
        for block in blocks(self.count, _ROWS_PER_BLOCK):
            yield self.points(np.arange(block.start, block.stop))

    def cut(self, parts: int | None = None) -> list[slice]:
        """Cut the rows as equally as can be. By default only large data is cut."""
        parts = parts or (_LARGE_SEGMENTS if self.is_large else 1)
        return equal_parts(self.count, min(self.count, parts))


def is_large(space: Space, count: int, dtype: np.dtype) -> bool:
    return not space.is_sparse and count * math.prod(space.shape) * dtype.itemsize > LARGE_BYTES
