"""The largest inner products, as the nearest points on a sphere.

A point x maps to r (x / M, sqrt(1 - |x / M|^2)), where M is the longest point's length, and a query
q to (q / |q|, 0). Their squared gap is 1 + r^2 - 2 r q.x / (|q| M). A query's image depends on
neither M nor r, so each segment has its own, and a longer point disturbs no earlier segment.

Any radius r gives the same ranking. Where the lengths differ, the last coordinate would make up
most of a gap at r = 1, and saturate the byte tables of product codes. A smaller sphere avoids that.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed.errors import warn_caller
from nnsembed.spaces.metrics.base import ROUNDING, MetricMap, divided, lengths_of, with_column
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.storage.container import number_field

_SHRINKING = 4  # 1 / r is 1 plus this times the last coordinate's root mean square at r = 1.
_WIDEST_RATIO = 1e9  # Points so much shorter than the longest keep only six digits in their gaps.


@dataclass(frozen=True, eq=False)
class InnerProduct(MetricMap):
    """The distance is -q.x."""

    name: ClassVar[str] = "inner-product"
    extra_columns: ClassVar[int] = 1
    takes_sparse_rows: ClassVar[bool] = True
    is_similarity: ClassVar[bool] = True

    longest: float = 0.0
    radius: float = 1.0

    def covering(self, blocks: Iterable[Any], may_shrink: bool = True) -> Self:
        lengths = np.concatenate([lengths_of(block) for block in blocks])
        longest = float(lengths.max())
        if 2 * np.sum(_WIDEST_RATIO * lengths < longest) > len(lengths) + np.sum(lengths == 0):
            warn_caller(
                f"one point is over {_WIDEST_RATIO:g} times as long as most, so rounding may "
                "misorder their inner products: remove it"
            )
        if not may_shrink and longest <= self.longest:
            return self
        slack = math.sqrt(np.mean(1 - np.square(lengths / longest))) if longest else 0
        return replace(self, longest=longest, radius=1 / (1 + _SHRINKING * slack))

    def images(self, points: Any, threads: int = 1) -> Any:
        def image(some: Any) -> Any:
            shrunk = divided(some, np.full(len(some), self.longest / self.radius))
            return with_column(shrunk, np.sqrt((self.radius**2 - lengths_of(shrunk) ** 2).clip(0)))

        return self._in_blocks(image, points, threads)

    def query_images(self, queries: Any, threads: int = 1) -> Any:
        def image(some: Any) -> Any:
            return with_column(divided(some, lengths_of(some)), np.zeros(len(some)))

        return self._in_blocks(image, queries, threads)

    def as_query_images(self, images: np.ndarray) -> np.ndarray:
        return self.query_images(images[:, :-1])

    def measure(self, left: Any, right: Any) -> np.ndarray:
        if isinstance(left, SparseRows):
            return 0 - (left.to_scipy().astype(np.float64) * right.to_scipy()).sum(axis=1)
        return 0 - np.vecdot(left.astype(np.float64), right.astype(np.float64))

    def distances_at(self, gaps: np.ndarray) -> np.ndarray:
        """They are those of a query of length 1."""
        return (gaps**2 - 1 - self.radius**2) * (self.longest / (2 * self.radius))

    def is_unsure(self, gaps: np.ndarray, queries: Any) -> np.ndarray:
        """A gap keeps few digits of a small product, and would not keep whole numbers whole."""
        return np.ones(gaps.shape, bool)

    def gaps_within(self, radii: np.ndarray, queries: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            # If either side is zero, a radius of 0 takes in every point, and this is NaN.
            cosines = np.nan_to_num(-radii / lengths_of(queries) / self.longest, nan=-1).clip(-1, 1)
        return np.sqrt(1 + self.radius**2 - 2 * self.radius * cosines + 2 * ROUNDING)

    def to_document(self) -> dict[str, Any]:
        return super().to_document() | {"longest": self.longest, "radius": self.radius}

    @classmethod
    def from_document(cls, document: dict[str, Any], width: int) -> Self:
        longest, radius = (number_field(document, key) for key in ("longest", "radius"))
        if not (0 <= longest < math.inf and 0 < radius <= 1):
            raise ValueError("the inner product's sphere has no size")
        return cls(longest, radius)
