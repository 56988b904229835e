"""True distances from queries to stored points, natively."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nnsembed.arrays import Lists, real_rows

if TYPE_CHECKING:
    from nnsembed._native.portable import Ruler as NativeRuler
    from nnsembed.spaces.base import Space

ROUNDED_UP = 1 + 1e-10  # distances keep 36 bits, so a true tie may come out this much larger


@dataclass(frozen=True, eq=False)
class Ruler:
    """Checked `points` of `space`, ready to be measured."""

    space: "Space"
    points: np.ndarray

    def widen(self, queries: np.ndarray) -> np.ndarray:
        """As float64, or as complex128 if they or the points are complex."""
        is_complex = "c" in (queries.dtype.kind, self.points.dtype.kind)
        return np.ascontiguousarray(queries, np.complex128 if is_complex else np.float64)

    def aimed_at(self, queries: np.ndarray) -> tuple["NativeRuler", np.ndarray]:
        """The native ruler, and checked `queries` in the form that it takes."""
        wide = self.widen(queries)
        return self.space.native_ruler(real_rows(self.points), wide.dtype.kind == "c"), real_rows(
            wide
        )

    def distances(
        self, queries: np.ndarray, rows: Lists, radii: float | np.ndarray = np.inf
    ) -> np.ndarray:
        """From each query to each row on its list; inf for padding and beyond the radius."""
        native, wide = self.aimed_at(queries)
        distances = np.empty(len(rows.items))
        native.distances(wide, rows, np.full(len(queries), radii, np.float64), distances)
        return distances
