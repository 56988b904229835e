"""What an index may do to each point before it measures: `--transform`."""

from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from nnsembed.errors import DataError, UsageError, option
from nnsembed.limits import require_memory
from nnsembed.parallel import for_each, row_blocks
from nnsembed.spaces import definite
from nnsembed.spaces.sparse_rows import SparseRows

KINDS = ("unit", "log", "sqrt", "tangent")


class Norm(Protocol):
    """What a transform needs to know of its space."""

    p: float
    column_scales: np.ndarray | None

    def reference_norms(self, points: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class Transform:
    kind: str
    whitener: np.ndarray | None = None  # of the data's mean, once a tangent transform has met it

    @classmethod
    def of(cls, kind: str, shape: tuple[int, ...]) -> Self:
        if kind not in KINDS:
            raise UsageError(f"transform must be one of {', '.join(KINDS)}, not {kind!r}")
        if len(shape) == 1 and kind in ("log", "tangent"):
            raise UsageError(
                f"{option('transform', kind)} takes matrices: pass {option('norm', 'schatten')}"
            )
        if len(shape) == 2 and kind != "unit" and shape[0] != shape[1]:
            raise DataError(f"a positive definite matrix is square, not {shape[0]} x {shape[1]}")
        return cls(kind)

    @property
    def depends_on_p(self) -> bool:
        return self.kind == "unit"

    def check(self, space: Norm, points: np.ndarray | SparseRows, first_row: int) -> None:
        """Refuse a point outside its domain."""
        if isinstance(points, SparseRows):
            self._check_vectors(space, points, first_row)
            return
        for block in row_blocks(points.shape):
            some, first = points[block], first_row + block.start
            if self.kind == "unit":
                _refuse_zeros(_largest(space, some), first)
            elif some.ndim == 3:
                definite.check_definite(some, first, may_be_singular=self.kind == "sqrt")
            elif (some < 0).any():
                self._check_vectors(space, SparseRows.of_dense(some), first)

    def _check_vectors(self, space: Norm, rows: SparseRows, first_row: int) -> None:
        if self.kind == "unit":
            _refuse_zeros(rows.norms(np.inf, space.column_scales), first_row)
        elif (rows.values < 0).any():
            entry = (rows.values < 0).argmax()
            row = first_row + np.searchsorted(rows.starts, entry, side="right") - 1
            raise DataError(
                f"row {row}, column {rows.indices[entry]} holds {rows.values[entry]}, which has no "
                f"square root: clip the values at 0, or drop {option('transform', 'sqrt')}"
            )

    def centred_on(self, sample: np.ndarray, most_steps: int) -> Self:
        return replace(self, whitener=definite.whitener_of(sample, most_steps))

    def apply(self, space: Norm, points: np.ndarray, threads: int) -> np.ndarray:
        """To checked points, in float64 or complex128."""
        dtype = np.result_type(points, np.float64 if self.whitener is None else self.whitener)
        require_memory(points.size * dtype.itemsize, "the transformed points")
        images = np.empty(points.shape, dtype)

        def fill(block: slice) -> None:
            images[block] = self._image(space, points[block].astype(dtype))

        for_each(fill, row_blocks(points.shape), threads)
        return images

    def apply_to_sparse(self, space: Norm, rows: SparseRows) -> SparseRows:
        if self.kind == "sqrt":
            return rows.with_values(np.sqrt(rows.values, dtype=np.float64))
        return rows.with_values(
            rows.values / rows.norms(space.p, space.column_scales).repeat(rows.sizes)
        )

    def _image(self, space: Norm, points: np.ndarray) -> np.ndarray:
        if self.kind == "unit":  # in two steps, as a norm could overflow
            shrunk = (points.T / _largest(space, points)).T
            return (shrunk.T / space.reference_norms(shrunk)).T
        if self.kind == "sqrt":
            return np.sqrt(points) if points.ndim == 2 else definite.square_roots(points)
        return definite.logarithms(points, self.whitener)

    def to_document(self) -> dict[str, Any]:
        return {"kind": self.kind, "whitener": self.whitener}

    @classmethod
    def from_document(cls, document: dict[str, Any], shape: tuple[int, ...]) -> Self:
        transform = cls.of(document["kind"], shape)
        if transform.kind != "tangent":
            return transform
        whitener = np.array(document["whitener"])
        if (
            whitener.shape != shape
            or whitener.dtype not in ("f8", "c16")
            or not np.isfinite(whitener).all()
        ):
            raise ValueError("the tangent space has no centre")
        return replace(transform, whitener=whitener)


def _largest(space: Norm, points: np.ndarray) -> np.ndarray:
    """Of each point's entries that count."""
    sizes = np.abs(points.astype(np.result_type(points, np.float32), copy=False)).reshape(
        len(points), -1
    )
    return sizes.max(
        axis=1, initial=0, where=True if space.column_scales is None else space.column_scales > 0
    )


def _refuse_zeros(sizes: np.ndarray, first_row: int) -> None:
    if not sizes.all():
        raise DataError(
            f"row {first_row + sizes.argmin()} is zero, so it has no direction: "
            f"remove it, or drop {option('transform', 'unit')}"
        )
