"""Points as plain vectors whose l_p distance bounds the true one, and usually resembles it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed.arrays import real_rows
from nnsembed.spaces import LpSpace, Space

_ROUNDING = 1e-4  # a skew part this small, beside the differences, is not worth storing in codes


@dataclass(frozen=True, eq=False)
class Coordinates:
    """||(of(x) - of(y)) * scales||_p <= stretch * distance(x, y), for all x and y.

    Vectors are their own coordinates. Matrices are compared by the Frobenius norm, and if the data
    is real or Hermitian, by that part of them alone: an orthogonal projection, so a query of
    another kind still obeys the bound.
    """

    space: Space
    is_complex: bool
    is_hermitian: bool

    @classmethod
    def fit(cls, space: Space, sample: np.ndarray) -> Self:
        is_square = len(space.shape) == 2 and space.shape[0] == space.shape[1]
        return cls(space, sample.dtype.kind == "c", is_square and _is_hermitian(sample))

    @property
    def p(self) -> float:
        return self.space.p if isinstance(self.space, LpSpace) else 2.0

    @property
    def stretch(self) -> float:
        return self.space.spectrum_size ** max(0.0, 1 / self.p - 1 / self.space.p)

    @cached_property
    def scales(self) -> np.ndarray:
        if self.is_hermitian:
            upper, lower, _ = self._mirror
            return np.where(upper == lower, 0.5, np.sqrt(0.5))
        if isinstance(self.space, LpSpace) and self.space.column_scales is not None:
            return self.space.column_scales
        return np.ones(np.prod(self.space.shape) * (2 if self.is_complex else 1))

    def of(self, points: np.ndarray) -> np.ndarray:
        """(m, len(scales)) float64."""
        wide = points.astype(np.complex128) if self.is_complex else points.real
        flat = real_rows(np.ascontiguousarray(wide, None if self.is_complex else np.float64))
        if not self.is_hermitian:
            return flat
        upper, lower, signs = self._mirror
        with np.errstate(over="ignore"):
            return flat.take(upper, axis=1) + signs * flat.take(lower, axis=1)

    def table_of(self, points: np.ndarray) -> np.ndarray:
        """The same in any dtype that the native code reads."""
        return real_rows(points) if self.are_entries(points) else self.of(points)

    def standardising(self, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A centre and scales, which bring the largest coordinates of most points to about 1."""
        with np.errstate(all="ignore"):
            values = self.of(sample)
            low, high = np.sort(values, axis=0)[[len(values) // 50, -1 - len(values) // 50]]
            centre = np.nan_to_num((values.clip(low, high) / len(values)).sum(axis=0))
            sizes = np.abs((values - centre) * self.scales).max(axis=1)
            return centre, np.nan_to_num(self.scales / np.sort(sizes)[len(sizes) * 3 // 4])

    def are_entries(self, points: np.ndarray) -> bool:
        """Whether `of` would only widen the numbers of `points`."""
        return not self.is_hermitian and self.is_complex == (points.dtype.kind == "c")

    def left_out(self, points: np.ndarray) -> np.ndarray | float:
        """About the Frobenius norm of each point's imaginary or skew part, if `of` drops it."""
        loses_imaginary = points.dtype.kind == "c" and not self.is_complex
        if not (self.is_hermitian or loses_imaginary):
            return 0.0
        wide = points.astype(np.result_type(points, np.float64), copy=False)
        kept = wide.real if loses_imaginary else wide
        with np.errstate(all="ignore"):
            rest = real_rows(
                wide - (kept + kept.conj().swapaxes(1, 2)) / 2 if self.is_hermitian else wide - kept
            )
            return np.abs(rest).sum(axis=1) / math.sqrt(rest.shape[1])

    def to_document(self) -> dict[str, Any]:
        return {"complex": self.is_complex, "hermitian": self.is_hermitian}

    @classmethod
    def from_document(cls, space: Space, document: dict[str, Any]) -> Self:
        coordinates = cls(space, bool(document["complex"]), bool(document["hermitian"]))
        if coordinates.is_hermitian and space.shape != (space.shape[0],) * 2:
            raise ValueError("only square matrices can be Hermitian")
        if coordinates.is_complex and isinstance(space, LpSpace):
            raise ValueError("only matrices can be complex")
        return coordinates

    @cached_property
    def _mirror(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each number of the upper triangle and its mirror image lie, and their sign."""
        side = self.space.shape[0]
        rows, columns = np.triu_indices(side)
        upper, lower = rows * side + columns, columns * side + rows
        if not self.is_complex:
            return upper, lower, np.ones(len(upper))
        off = rows != columns
        return (
            np.concatenate([2 * upper, 2 * upper[off] + 1]),
            np.concatenate([2 * lower, 2 * lower[off] + 1]),
            np.repeat([1.0, -1.0], [len(upper), off.sum()]),
        )


def _is_hermitian(sample: np.ndarray) -> bool:
    """Judged against how the matrices differ, as a large common part could hide a skew one."""
    with np.errstate(all="ignore"):
        wide = sample.astype(np.result_type(sample, np.float64))
        skews = np.abs(wide - wide.conj().swapaxes(1, 2)).max(axis=(1, 2))
        return bool(
            (skews <= _ROUNDING * np.abs(wide - np.roll(wide, 1, axis=0)).max(axis=(1, 2))).all()
        )
