"""Real or complex matrices under a Schatten-p norm."""

import math
import re

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import real_rows
from nnsembed.errors import DataError, UsageError, option, worded
from nnsembed.limits import MAX_MATRIX_SIDE
from nnsembed.spaces.base import Space, require_norm
from nnsembed.spaces.spectra import spectrum_norms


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

    @property
    def distance_cost(self) -> float:
        short = min(self.shape)
        each = costs.NS_PER_EIGENVALUE_ENTRY + costs.NS_PER_MULTIPLY_ADD * short
        solving = costs.NS_PER_MATRIX_STEP + short * short * each
        steps = {2.0: 0.0, 4.0: self._gram_cost}.get(self.p, self._gram_cost + solving)
        return self._subtracting_cost + steps

    @property
    def streaming_cost(self) -> float:
        """The bounds reject nearly all small matrices, and ever fewer as the side grows."""
        share = min(self.shape) / (min(self.shape) + costs.HALF_REJECTED_SIDE)
        return self._subtracting_cost + share * (self.distance_cost - self._subtracting_cost)

    @property
    def embedding_cost(self) -> float:
        short, long = sorted(self.shape)
        each = costs.NS_PER_EIGENVECTOR_ENTRY + costs.NS_PER_EIGENVECTOR_ROTATION * long
        solving = 0 if self.p == 2 else short * short * each
        return costs.NS_PER_MATRIX_EMBEDDING + costs.NS_PER_EMBEDDED_ENTRY * short * long + solving

    @property
    def _subtracting_cost(self) -> float:
        return costs.NS_PER_MATRIX_STEP + costs.NS_PER_SUBTRACTED_ENTRY * math.prod(self.shape)

    @property
    def _gram_cost(self) -> float:
        each = costs.NS_PER_GRAM_ENTRY + costs.NS_PER_MULTIPLY_ADD * min(self.shape)
        return costs.NS_PER_MATRIX_STEP + math.prod(self.shape) * each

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
            form = worded("ROWSxCOLUMNS, such as 28x28", "(rows, columns)")
            raise UsageError(f"{option('shape')} must be {form}, not {requested!r}")
        return int(sides[1]), int(sides[2])
    if len(array_shape) == 2:
        raise DataError(
            f"these are flat rows of {array_shape[1]} columns: "
            f"pass {worded('--shape RxC', 'shape=(rows, columns)')} to say which matrices they hold"
        )
    if len(array_shape) != 3:
        raise DataError(f"matrices come as an (n, rows, columns) array, not as {array_shape}")
    return array_shape[1], array_shape[2]
