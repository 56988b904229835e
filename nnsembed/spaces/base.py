"""What l_p and Schatten-p share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nnsembed import _native
from nnsembed.arrays import NO_COPIES, Lists, real_rows
from nnsembed.errors import DataError, UsageError, option
from nnsembed.parallel import row_blocks
from nnsembed.spaces.metrics import MetricMap, name_of_norm
from nnsembed.spaces.transforms import Transform
from nnsembed.spaces.values import as_numbers, storable

# It gives the true distance of each pair of a query's number and a point's row.
PairDistances = Callable[[np.ndarray, np.ndarray], np.ndarray]


def check_exponent(p: float | str) -> float:
    """`p` as a float in (0, inf]."""
    try:
        exponent = float(p)
    except (TypeError, ValueError, OverflowError):
        raise UsageError(f"p must be a number or 'inf', not {p!r:.80}") from None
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
    metric: MetricMap | None = None  # The methods then search its `image_space`.
    preimage: "Space | None" = None  # It is set in an image space.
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

    @property
    def metric_name(self) -> str | None:
        """Its name in SciPy and scikit-learn, which have none for matrices."""
        if self.metric:
            return self.metric.name
        return name_of_norm(self.p) if len(self.shape) == 1 else None

    @property
    def has_images(self) -> bool:
        """Whether the methods see other points than those that were given."""
        return bool(self.transform or (self.metric and self.metric.moves_points))

    @property
    def image_space(self) -> "Space":
        """The space that the methods search. Under a metric it is a plain l_2."""
        if self.metric is None:
            return self
        space = self.with_metric(None)
        space.shape, space.given_shape = (self.shape[0] + self.metric.extra_columns,), None
        space.preimage = self
        return space

    @property
    def is_similarity(self) -> bool:
        return bool(self.metric and self.metric.is_similarity)

    def with_metric(self, metric: MetricMap | None) -> Self:
        if metric is self.metric:
            return self
        other = copy.copy(self)
        other.metric = metric
        return other

    def check(self, points: ArrayLike, first_row: int = 0) -> np.ndarray:
        """One point or many, validated, as a storable (m, *shape) array.

        Errors count rows from `first_row`.
        """
        array = as_numbers(points)
        if array.shape[:1] == (0,):
            return np.empty((0, *self.shape), np.float32)
        checked = storable(self._stack(array), first_row)
        self._check_domain(checked, first_row)
        return checked

    def _check_domain(self, points: Any, first_row: int) -> None:
        if self.transform:
            self.transform.check(self, points, first_row)
        if self.metric:
            self.metric.check(points, first_row)

    def prepare(self, points: np.ndarray, threads: int = 1) -> np.ndarray:
        """Checked points as the methods see them. All that follows takes them so."""
        if self.metric:
            return self.metric.images(points, threads)
        return self.transform.apply(self, points, threads) if self.transform else points

    def prepare_queries(self, queries: np.ndarray, threads: int = 1) -> np.ndarray:
        if self.metric:
            return self.metric.query_images(queries, threads)
        return self.prepare(queries, threads)

    def as_queries(self, images: np.ndarray) -> np.ndarray:
        """Turn prepared points into what they would be as prepared queries."""
        metric = (self.preimage or self).metric
        return metric.as_query_images(images) if metric else images

    def covering(self, parts: Iterable[Any], may_shrink: bool = True) -> Self:
        """Return the same distance in a form that can prepare some parts' checked points."""
        if self.metric is None:
            return self
        if not self.is_sparse:
            parts = (part[block] for part in parts for block in row_blocks(part.shape))
        return self.with_metric(self.metric.covering(parts, may_shrink))

    def centred_on(self, data: np.ndarray) -> Self:
        """Fit a tangent transform or a metric to the data, and check the points that it reads."""
        if self.metric and self.metric.is_fitted_to_data:
            checked = (self.check(data[block], block.start) for block in row_blocks(data.shape))
            return self.with_metric(self.metric.fitted_to(checked))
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
        if self.metric:
            metric = option("metric", self.metric.name)
            raise UsageError(f"{option('p')} does not apply to an index with {metric}")
        other = copy.copy(self)
        other._take_exponent(p)
        return other

    def reference_distances(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Between matching points as they were given, in plain NumPy."""
        if self.metric:
            return self.metric.measure(left, right)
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
        metric = {"metric": self.metric.to_document()} if self.metric else {}
        return {"name": self.name, "p": self.p, "shape": list(self.shape), **transform, **metric}

    @abstractmethod
    def _stack(self, array: np.ndarray) -> np.ndarray:
        """`array` reshaped to (m, *shape), or an error that says what would fit."""
