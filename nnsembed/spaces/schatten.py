"""Real or complex matrices under a Schatten-p norm."""

import math
import re

import numpy as np

from nnsembed import _native
from nnsembed.arrays import real_rows
from nnsembed.errors import DataError, UsageError
from nnsembed.limits import MAX_MATRIX_SIDE
from nnsembed.spaces.base import Space, require_norm, spectrum_norms

_HALF_REJECTED_SIDE = 50  # on covariances of sides 12 to 116, bounds spare half the work here


class SchattenSpace(Space):
    """||X|| = the l_p norm of the singular values of X."""

    name = "schatten"

    def __init__(self, p: float, shape: tuple[int, int]) -> None:
        if not 1 <= min(shape) <= max(shape) <= MAX_MATRIX_SIDE:
            sides = f"{shape[0]} x {shape[1]}"
            raise DataError(f"a matrix is {sides}: the limit on a side is {MAX_MATRIX_SIDE}")
        self.shape = shape
        self._take_exponent(p)

    def _take_exponent(self, p: float) -> None:
        require_norm(p, "matrices")
        self.p = p

    # Work, from timing the kernels on real matrices of sides 2 to 256. Complex ones take double.
    @property
    def distance_work(self) -> float:
        short = min(self.shape)
        solving = 30 + short * short * (4 + 0.03 * short)
        steps = {2.0: 0.0, 4.0: self._gram_work}.get(self.p, self._gram_work + solving)
        return self._subtracting_work + steps

    @property
    def streaming_work(self) -> float:
        """The bounds reject nearly all small matrices, and ever fewer as the side grows."""
        share = min(self.shape) / (min(self.shape) + _HALF_REJECTED_SIDE)
        return self._subtracting_work + share * (self.distance_work - self._subtracting_work)

    @property
    def embedding_work(self) -> float:
        short, long = sorted(self.shape)
        mapping = 3 * short * long + short * short * (14 + 0.55 * short + 0.1 * long)
        return 150 + (2 * short * long if self.p == 2 else mapping)

    @property
    def _subtracting_work(self) -> float:
        return 25 + 0.5 * math.prod(self.shape)

    @property
    def _gram_work(self) -> float:
        return 25 + math.prod(self.shape) * (1 + 0.03 * min(self.shape))

    def native_collection(
        self, points: np.ndarray, next_copy: np.ndarray
    ) -> "_native.kernels.Collection":
        return _native.kernels.matrices(real_rows(points), next_copy, float(self.p), *self.shape)

    def reference_norms(self, points: np.ndarray) -> np.ndarray:
        return spectrum_norms(np.linalg.svd(points, compute_uv=False), self.p)

    def _stack(self, array: np.ndarray) -> np.ndarray:
        rows, columns = self.shape
        is_matrices = array.ndim in (2, 3) and array.shape[-2:] == self.shape
        is_flat = array.ndim in (1, 2) and array.shape[-1] == rows * columns
        if not (is_matrices or is_flat):
            raise DataError(
                f"an array of shape {array.shape} does not hold {rows} x {columns} matrices: "
                f"pass shape (m, {rows}, {columns}), or flat rows of {rows * columns} columns"
            )
        return array.reshape(-1, rows, columns)


def matrix_shape(
    array_shape: tuple[int, ...], requested: tuple[int, int] | str | None
) -> tuple[int, int]:
    """The shape of one matrix: `requested` (a pair, or text such as "28x28"), else the stack's."""
    if requested is not None:
        text = requested if isinstance(requested, str) else "x".join(map(str, np.ravel(requested)))
        sides = re.fullmatch(r"([1-9]\d*) *[xX,] *([1-9]\d*)", text.strip())
        if sides is None:
            raise UsageError(f"--shape must be ROWSxCOLUMNS, such as 28x28, not {requested!r}")
        return int(sides[1]), int(sides[2])
    if len(array_shape) == 2:
        raise DataError(
            f"these are flat rows of {array_shape[1]} columns: "
            "pass --shape RxC to say which matrices they hold"
        )
    if len(array_shape) != 3:
        raise DataError(f"matrices come as an (n, rows, columns) array, not as {array_shape}")
    return array_shape[1], array_shape[2]
