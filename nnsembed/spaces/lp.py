"""Vectors under a weighted l_p norm."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsembed import _native, costs
from nnsembed.errors import DataError, UsageError, option
from nnsembed.limits import MAX_DIMENSION
from nnsembed.spaces.base import Space
from nnsembed.spaces.sparse_rows import MAX_WIDTH, SparseRows
from nnsembed.spaces.spectra import spectrum_norms
from nnsembed.spaces.values import as_numbers


class LpSpace(Space):
    """||x|| = (sum_i w_i |x_i|^p)^(1/p), as `scipy.spatial.distance.minkowski` defines it.

    Below p = 1 that is no norm, and whatever rests on the triangle inequality is left out.
    """

    name = "lp"
    most_columns = MAX_DIMENSION

    def __init__(
        self,
        p: float,
        dimension: int,
        weights: ArrayLike | None = None,
        given_shape: tuple[int, ...] | None = None,
    ) -> None:
        if not 1 <= dimension <= self.most_columns:
            raise DataError(f"a point has {dimension} columns: the limit is {self.most_columns}")
        self.shape, self.given_shape = (dimension,), given_shape
        self.weights = None if weights is None else _check_weights(weights, dimension)
        self._take_exponent(p)

    def _take_exponent(self, p: float) -> None:
        weights = np.ones(1) if self.weights is None else self.weights[self.weights > 0]
        if p < 1 and max(math.log10(self.shape[0]), *np.abs(np.log10(weights))) > 150 * p:
            raise UsageError(f"at p={p:g} these distances would leave float64: choose a larger p")
        self.p = p
        if self.weights is not None:
            # Multiplying by these turns the weighted norm into the plain one. At p=inf a weight
            # only switches its column on or off.
            self.column_scales = np.where(self.weights > 0, self.weights ** (1 / p), 0)

    @property
    def distance_cost(self) -> float:
        each = costs.NS_PER_DISTANCE_COORDINATE + self.power_cost
        return costs.NS_PER_VECTOR_DISTANCE + each * self.shape[0]

    @property
    def streaming_cost(self) -> float:
        each = costs.NS_PER_STREAMED_COORDINATE + self.power_cost
        return costs.NS_PER_STREAMED_VECTOR + each * self.shape[0]

    @property
    def power_cost(self) -> float:
        """What it adds to raise a gap to a power that takes more than a multiplication or two."""
        if self.p in (1, 2, 4, np.inf):
            return 0.0
        return costs.NS_PER_ANY_POWER / _native.kernels.FLOAT_LANES

    @property
    def embedding_cost(self) -> float:
        return costs.NS_PER_VECTOR_EMBEDDING + costs.NS_PER_EMBEDDED_COORDINATE * self.shape[0]

    def native_collection(
        self, points: np.ndarray, next_copy: np.ndarray
    ) -> "_native.kernels.Collection":
        weights = np.empty(0) if self.weights is None else self.weights
        return _native.kernels.vectors(points, next_copy, float(self.p), weights)

    def reference_norms(self, points: np.ndarray) -> np.ndarray:
        scaled = points if self.column_scales is None else points * self.column_scales
        return spectrum_norms(scaled, self.p)

    def to_document(self) -> dict[str, Any]:
        flattened = {"given_shape": list(self.given_shape)} if self.given_shape else {}
        return super().to_document() | {"weights": self.weights} | flattened

    def _stack(self, array: np.ndarray) -> np.ndarray:
        (dimension,) = self.shape
        if array.dtype.kind == "c":
            raise DataError(
                f"l_p needs real numbers: pass {option('norm', 'schatten')} for complex matrices, "
                "or give the real and imaginary parts as columns"
            )
        is_one = array.ndim < 2 or array.shape == self.given_shape
        self._check_width(array.size if is_one else math.prod(array.shape[1:]))
        return array.reshape(-1, dimension)

    def _check_width(self, width: int) -> None:
        if width != self.shape[0]:
            raise DataError(
                f"each point has {width} columns, but {self.shape[0]} are expected: "
                "pass points of the same width as the data"
            )


class SparseSpace(LpSpace):
    """The same, for an index that keeps its rows sparse. Its checked points are `SparseRows`."""

    most_columns = MAX_WIDTH
    is_sparse = True

    def check(self, points: ArrayLike, first_row: int = 0) -> Any:
        if isinstance(points, SparseRows):
            rows = points
        elif hasattr(points, "tocsr"):
            rows = SparseRows.of_scipy(points, first_row)
        else:
            return SparseRows.of_dense(super().check(points, first_row))
        self._check_width(rows.width)
        self._check_domain(rows, first_row)
        return rows

    def prepare(self, points: Any, threads: int = 1) -> Any:
        if self.transform:
            return self.transform.apply_to_sparse(self, points)
        return super().prepare(points, threads)

    def reference_distances(self, left: Any, right: Any) -> np.ndarray:
        if self.metric:
            return self.metric.measure(left, right)
        return self.prepare(left).minus(self.prepare(right)).norms(self.p, self.column_scales)

    def to_document(self) -> dict[str, Any]:
        return super().to_document() | {"sparse": True}


def _check_weights(weights: ArrayLike, dimension: int) -> np.ndarray:
    array = as_numbers(weights).ravel()
    if len(array) != dimension:
        raise DataError(f"there are {len(array)} weights for {dimension} columns: give one each")
    if array.dtype.kind == "c":
        raise DataError("weights must be real numbers")
    bad = np.flatnonzero(~(np.isfinite(array) & (array >= 0)))
    if len(bad):
        raise DataError(f"weight {bad[0]} is {array[bad[0]]}: weights must be finite, not negative")
    if not array.any():
        raise DataError("every weight is zero: at least one column must count")
    return array.astype(np.float64)
