"""What l_p and Schatten-p share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nnsembed import _native
from nnsembed.arrays import NO_COPIES, Lists, real_rows
from nnsembed.errors import DataError, UsageError
from nnsembed.spaces.transforms import Transform
from nnsembed.spaces.values import as_numbers, storable

# It gives the true distance of each pair of a query's number and a point's row.
PairDistances = Callable[[np.ndarray, np.ndarray], np.ndarray]


def check_exponent(p: float | str) -> float:
    """`p` as a float in (0, inf]."""
    try:
        exponent = float(p)
    except (TypeError, ValueError):
        raise UsageError(f"p must be a number or 'inf', not {p!r}") from None
    if not exponent > 0:
        raise UsageError(f"p must be above 0, and at least 1 to give a norm, not {exponent:g}")
    return exponent


def require_norm(p: float, what: str) -> None:
    if p < 1:
        raise UsageError(f"p must be at least 1 for {what}: at {p:g} the triangle inequality fails")


def widened(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Queries as the native code takes them: float64 rows, of pairs if anything is complex."""
    is_complex = "c" in (queries.dtype.kind, points.dtype.kind)
    return real_rows(np.asarray(queries, np.complex128 if is_complex else np.float64))


class Space(ABC):
    """A norm on arrays of one shape."""

    name: str
    p: float
    shape: tuple[int, ...]
    given_shape: tuple[int, ...] | None = None  # of the points, if they were flattened
    column_scales: np.ndarray | None = None  # the p-th roots of any weights
    transform: Transform | None = None
    is_sparse = False  # Its checked points are then `SparseRows`.
    # If so, the methods' distances only bound the true ones, which `pair_distances` gives.
    gives_lower_bounds = False
    mean_sample, mean_steps = 4096, 100  # the most that a tangent transform spends on its centre

    @property
    def spectrum_size(self) -> int:
        """How many coordinates or singular values the norm sums over."""
        return min(self.shape)

    @property
    def chosen_transform(self) -> str | None:
        """The transform that the user asked for, as opposed to one that the norm implies."""
        return self.transform.kind if self.transform else None

    def check(self, points: ArrayLike, first_row: int = 0) -> np.ndarray:
        """One point or many, validated, as a storable (m, *shape) array.

        Errors count rows from `first_row`.
        """
        array = as_numbers(points)
        if array.shape[:1] == (0,):
            return np.empty((0, *self.shape), np.float32)
        checked = storable(self._stack(array), first_row)
        if self.transform:
            self.transform.check(self, checked, first_row)
        return checked

    def prepare(self, points: np.ndarray, threads: int = 1) -> np.ndarray:
        """Checked points as the methods see them. All that follows takes them so."""
        return self.transform.apply(self, points, threads) if self.transform else points

    def centred_on(self, data: np.ndarray) -> Self:
        """With a tangent transform at the mean of evenly spaced points, which it checks."""
        if self.transform is None or self.transform.kind != "tangent":
            return self
        rows = range(0, len(data), -(-len(data) // self.mean_sample))
        try:
            sample = self.check(data[:: rows.step])
        except DataError:  # again, to name the row
            sample = np.concatenate([self.check(data[row : row + 1], row) for row in rows])
        centred = copy.copy(self)
        centred.transform = self.transform.centred_on(sample, self.mean_steps)
        return centred

    def pair_distances(self, points: np.ndarray, queries: np.ndarray) -> PairDistances:
        """Prepare to measure pairs of these queries and points, both as they were given."""
        return lambda numbers, rows: self.reference_distances(queries[numbers], points[rows])

    def with_p(self, p: float) -> Self:
        other = copy.copy(self)
        other._take_exponent(p)
        return other

    def reference_distances(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Between matching points as they were given, in plain NumPy."""
        wide = np.result_type(left, right, np.float64)
        return self.reference_norms(self.prepare(left).astype(wide) - self.prepare(right))

    @abstractmethod
    def _take_exponent(self, p: float) -> None:
        """Set p, or refuse it."""

    def distances(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """True distances between matching rows; either side may be a single row. (m,) float64."""
        single, many = (left, right) if len(left) == 1 else (right, left)
        rows = np.arange(len(many))
        pairs = Lists.of_rows(rows[None] if len(single) == 1 else rows[:, None])
        native, distances = self.native_collection(storable(many), NO_COPIES), np.empty(len(many))
        radii = np.full(len(single), np.inf)
        _native.kernels.distances(native, widened(single, many), pairs, radii, distances)
        return distances

    @property
    @abstractmethod
    def distance_cost(self) -> float:
        """The nanoseconds that one true distance takes."""

    @property
    @abstractmethod
    def streaming_cost(self) -> float:
        """The same for any point of a plain scan, which several queries share in cache."""

    @property
    @abstractmethod
    def embedding_cost(self) -> float:
        """The nanoseconds that one point's Mazur map takes."""

    @abstractmethod
    def native_collection(
        self, points: np.ndarray, next_copy: np.ndarray
    ) -> "_native.kernels.Collection":
        """The native code's view of checked points."""

    @abstractmethod
    def reference_norms(self, points: np.ndarray) -> np.ndarray:
        """The norm of each float64 or complex128 point, in plain NumPy."""

    def to_document(self) -> dict[str, Any]:
        """The fields that an index or map file stores."""
        transform = {"transform": self.transform.to_document()} if self.transform else {}
        return {"name": self.name, "p": self.p, "shape": list(self.shape), **transform}

    @abstractmethod
    def _stack(self, array: np.ndarray) -> np.ndarray:
        """`array` reshaped to (m, *shape), or an error that says what would fit."""
