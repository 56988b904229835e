"""A metric that is a rising function of the l_2 distance between images of the points.

The methods search the images, and the l_2 distance between two of those is called their gap.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed.errors import DataError, option
from nnsembed.limits import require_memory
from nnsembed.parallel import for_each, row_blocks
from nnsembed.spaces.sparse_rows import SparseRows

ROUNDING = 1e-14  # An image of length 1 lies at most this far from where it should.
_LARGEST, _SMALLEST = 1e150, 1e-140  # Between these, sums of squares stay within float64.


@dataclass(frozen=True, eq=False)
class MetricMap(ABC):
    """Its points are checked vectors, which are `SparseRows` only if it takes those."""

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]] = ()  # They are the keys that `metric_params` may hold.
    extra_columns: ClassVar[int] = 0
    takes_sparse_rows: ClassVar[bool] = False
    moves_points: ClassVar[bool] = True
    is_norm: ClassVar[bool] = False  # A gap is then the distance itself.
    is_fitted_to_data: ClassVar[bool] = False
    # If so, distances may be negative, and a query has another image than an equal point has.
    is_similarity: ClassVar[bool] = False

    @classmethod
    def of(cls, width: int, parameters: dict[str, Any]) -> Self:
        return cls()

    def check(self, points: Any, first_row: int) -> None:
        """Refuse a point outside its domain."""
        values = points.values if isinstance(points, SparseRows) else points
        if values.itemsize == 8 and max(values.max(initial=0), -values.min(initial=0)) > _LARGEST:
            rows = points if isinstance(points, SparseRows) else SparseRows.of_dense(points)
            raise DataError(
                f"row {first_row + (rows.norms(np.inf, None) > _LARGEST).argmax()} holds a value "
                f"beyond {_LARGEST:g}, too large for {option('metric', self.name)}: "
                "scale the points down"
            )

    def fitted_to(self, blocks: Iterable[np.ndarray]) -> Self:
        """Take from all the data of a build what the distance itself depends on."""
        return self

    def covering(self, blocks: Iterable[Any], may_shrink: bool = True) -> Self:
        """Return a map that has images for these points. The distances stay the same."""
        return self

    @abstractmethod
    def images(self, points: Any, threads: int = 1) -> Any: ...

    def query_images(self, queries: Any, threads: int = 1) -> Any:
        return self.images(queries, threads)

    def as_query_images(self, images: np.ndarray) -> np.ndarray:
        """Turn the images of dense points into those that they would have as queries."""
        return images

    @abstractmethod
    def measure(self, left: Any, right: Any) -> np.ndarray:
        """Give the distances between matching points, as they were given."""

    @abstractmethod
    def distances_at(self, gaps: np.ndarray) -> np.ndarray: ...

    def is_unsure(self, gaps: np.ndarray, queries: Any) -> np.ndarray:
        """Flag those of each query's gaps that say too little, so that `measure` must speak."""
        return gaps < 1e8 * ROUNDING

    @abstractmethod
    def gaps_within(self, radii: np.ndarray, queries: Any) -> np.ndarray:
        """Bound the gaps of the points within each query's radius, with room for rounding."""

    def gap_factor(self, c: float) -> float:
        """Give a factor on a gap that multiplies its distance by at most c."""
        return math.sqrt(c)

    def to_document(self) -> dict[str, Any]:
        return {"name": self.name}

    @classmethod
    def from_document(cls, document: dict[str, Any], width: int) -> Self:
        return cls()

    def _in_blocks(self, image: Callable[[Any], Any], points: Any, threads: int) -> Any:
        """Map sparse rows at once, and dense ones as float64 in blocks that stay in cache."""
        if isinstance(points, SparseRows):
            return image(points)
        shape = len(points), points.shape[1] + self.extra_columns
        require_memory(
            8 * math.prod(shape), f"the images of the points under the metric {self.name}"
        )
        images = np.empty(shape)

        def fill(block: slice) -> None:
            images[block] = image(points[block].astype(np.float64, copy=False))

        for_each(fill, row_blocks(shape), threads)
        return images


class SquaredEuclidean(MetricMap):
    name = "sqeuclidean"
    takes_sparse_rows, moves_points = True, False

    def images(self, points: Any, threads: int = 1) -> Any:
        return points

    def measure(self, left: Any, right: Any) -> np.ndarray:
        return gaps_between(left, right) ** 2

    def distances_at(self, gaps: np.ndarray) -> np.ndarray:
        return gaps**2

    def is_unsure(self, gaps: np.ndarray, queries: Any) -> np.ndarray:
        return np.zeros(gaps.shape, bool)

    def gaps_within(self, radii: np.ndarray, queries: Any) -> np.ndarray:
        return np.sqrt(radii) * (1 + ROUNDING)


def lengths_of(points: Any) -> np.ndarray:
    """Give the l_2 length of each row, however small its values are."""
    if isinstance(points, SparseRows):
        return points.norms(2, None)
    wide = points.astype(np.float64, copy=False)
    lengths = np.sqrt(np.vecdot(wide, wide))
    if lengths.min(initial=1) < _SMALLEST:
        is_tiny = lengths < _SMALLEST
        enlarged = wide[is_tiny] * 2.0**600
        lengths[is_tiny] = np.sqrt(np.vecdot(enlarged, enlarged)) * 2.0**-600
    return lengths


def gaps_between(left: Any, right: Any) -> np.ndarray:
    if isinstance(left, SparseRows):
        return lengths_of(left.minus(right))
    return lengths_of(np.subtract(left, right, dtype=np.float64))


def divided(points: Any, divisors: np.ndarray) -> Any:
    """Divide each row by its divisor in float64, unless that is 0."""
    divisors = np.where(divisors > 0, divisors, 1)
    if isinstance(points, SparseRows):
        return points.with_values(points.values / divisors.repeat(points.sizes))
    return points / divisors[:, None]


def with_column(points: Any, column: np.ndarray) -> Any:
    if isinstance(points, SparseRows):
        return points.with_column(column)
    return np.column_stack([points, column])
