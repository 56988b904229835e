"""scikit-learn estimators: nearest neighbours, their graph, and the Mazur embedding."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, csr_matrix

from nnsembed import build, fit_embedding
from nnsembed.errors import UsageError, how_to_install
from nnsembed.flat import Flat
from nnsembed.index.inputs import check_input
from nnsembed.index.on_demand import OnDemand
from nnsembed.index.options import make_request, whole_number, with_radii
from nnsembed.parallel import thread_count
from nnsembed.planning.plans import Request
from nnsembed.spaces.collection import ROUNDED_UP
from nnsembed.spaces.metrics import MINKOWSKI, metric_name
from nnsembed.spaces.values import as_numbers

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        f"nnsembed.sklearn needs scikit-learn 1.6 or later: {how_to_install('sklearn')}"
    ) from error

__all__ = ["MazurEmbedding", "NearestNeighbors", "NeighborsTransformer"]

_ALGORITHMS = "auto", "ball_tree", "kd_tree", "brute"


class _Estimator(BaseEstimator):
    norm = "lp"
    n_jobs: int | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _rows(self, X: ArrayLike, *, fitting: bool) -> ArrayLike:
        if not fitting:
            check_is_fitted(self)
        if self.norm == "lp":
            return validate_data(self, X, accept_sparse="csr", allow_nd=True, reset=fitting)
        # scikit-learn's checks refuse complex numbers, and take a matrix's rows for its features.
        stack = as_numbers(X)
        flat = stack.reshape(len(stack), -1) if stack.ndim == 3 and stack.size else X
        validate_data(self, flat, skip_check_array=True, reset=fitting)
        return stack

    @property
    def _threads(self) -> int:
        """As in scikit-learn, -1 is every CPU, -2 all but one, and so on."""
        if self.n_jobs is not None and self.n_jobs < 0:
            return max(1, thread_count(None) + 1 + self.n_jobs)
        return thread_count(self.n_jobs)


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, _Estimator):
    pass


class NearestNeighbors(_Estimator):
    """Stands in for `sklearn.neighbors.NearestNeighbors`, with the same methods and keywords.

    `fit` only checks the points, and keeps them without a copy. The queries then build as much of
    an index as they repay.

    Args:
        algorithm: it has no effect, and nor has `leaf_size`.
        metric: any name that `nnsembed.build` takes. Only "minkowski" heeds `p`.
        recall: the share of the true neighbours to find. 1 gives scikit-learn's answers.
        seed: the same data, seed and calls give the same answers.
        n_jobs: threads; by default, one for each CPU that this process may use.
    """

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        radius: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = MINKOWSKI,
        p: float | None = 2,
        metric_params: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.radius = radius
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.recall = recall
        self.seed = seed
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Take the rows of X as the points to search."""
        if self.algorithm not in _ALGORITHMS:
            raise UsageError(
                f"algorithm must be one of {', '.join(_ALGORITHMS)}, not {self.algorithm!r}"
            )
        if self.n_neighbors is not None:
            whole_number("n_neighbors", self.n_neighbors)
        recipe, points = check_input(
            self._rows(X, fitting=True),
            norm=self.norm,
            shape=None,
            transform=None,
            seed=self.seed,
            **_distance(self.metric, self.p, self.metric_params),
        )
        self._fitted, space = OnDemand(recipe, points), recipe.space
        self.n_samples_fit_ = len(points)
        self.effective_metric_ = space.metric_name if space.column_scales is None else MINKOWSKI
        self.effective_metric_params_ = dict(self.metric_params or {})
        if self.effective_metric_ == MINKOWSKI:
            self.effective_metric_params_["p"] = space.p
        return self

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> Any:
        """Return the distances and the indices of each row's neighbours, nearest first.

        Without X, each fitted point gets its nearest others.
        """
        queries = self._queries(X)
        k = whole_number("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors)
        if k + (X is None) > self.n_samples_fit_:
            raise UsageError(
                f"Expected n_neighbors {'<' if X is None else '<='} n_samples_fit, but "
                f"n_neighbors = {k}, n_samples_fit = {self.n_samples_fit_}"
            )
        request = make_request(k, self.recall, None, False, None)
        found = self._fitted.nearest(queries, request, self._threads)
        return (found.distances, found.ids) if return_distance else found.ids

    def kneighbors_graph(
        self, X: ArrayLike | None = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> csr_matrix | csr_array:
        """Return the answers of `kneighbors` as a CSR graph of ones, or of distances."""
        _check_mode(mode)
        distances, ids = self.kneighbors(X, n_neighbors)
        return _graph_of_table(distances, ids, mode, self.n_samples_fit_)

    def radius_neighbors(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        return_distance: bool = True,
        sort_results: bool = False,
    ) -> Any:
        """Return an array of distances and one of indices for each row, always nearest first.

        Without X, each fitted point gets the others. The radius may differ from row to row.
        """
        found = self._in_range(X, radius)
        ids = _rows_of(found.ids, found.starts)
        return (_rows_of(found.distances, found.starts), ids) if return_distance else ids

    def radius_neighbors_graph(
        self,
        X: ArrayLike | None = None,
        radius: ArrayLike | None = None,
        mode: str = "connectivity",
        sort_results: bool = False,
    ) -> csr_matrix | csr_array:
        """Return the answers of `radius_neighbors` as a CSR graph of ones, or of distances."""
        _check_mode(mode)
        found = self._in_range(X, radius)
        return _graph(found.distances, found.ids, found.starts, mode, self.n_samples_fit_)

    def _queries(self, X: ArrayLike | None) -> Any:
        if X is None:
            check_is_fitted(self)
            return None
        rows = self._rows(X, fitting=False)
        return self._fitted.recipe.space.check(rows)

    def _in_range(self, X: ArrayLike | None, radius: Any) -> Flat:
        queries = self._queries(X)
        queries = self._fitted.points if queries is None else queries
        space, radius = self._fitted.recipe.space, self.radius if radius is None else radius
        radii = np.full(len(queries), radius) if np.ndim(radius) == 0 else radius
        request = make_request(None, self.recall, None, False, 0)
        request = with_radii(request, radii, len(queries), space, "radius")
        if space.metric:  # Its distances are too rough to tell a radius from the next float.
            found = self._fitted.in_range(queries, request, self._threads)
        else:
            found = self._strictly_in_range(queries, request)
        return found.keep(found.ids != found.owners()) if X is None else found

    def _strictly_in_range(self, queries: Any, request: Request) -> Flat:
        """An index forgives rounding at the radius, but here the float below it means "less"."""
        radii = request.askers.radii
        assert radii is not None
        with np.errstate(over="ignore"):
            wider = with_radii(request, radii * ROUNDED_UP, len(radii), self._fitted.recipe.space)
        found = self._fitted.in_range(queries, wider, self._threads)
        return found.keep(found.distances <= radii.repeat(found.counts))


class NeighborsTransformer(_Transformer):
    """Turns points into a sparse graph of their nearest fitted points.

    It stands in for `sklearn.neighbors.KNeighborsTransformer`, ahead of any estimator that takes
    `metric="precomputed"`.

    Args:
        n_neighbors: how many in each row. Distance mode stores one more, because a fitted point
            is its own first neighbour.
        mode: "distance", or "connectivity" for ones.
        norm: "lp", or "schatten" or "riemann" for matrices, stacked or as flat rows.
        p: any number from 1 to inf; for vectors, any above 0.
        metric: any name that `nnsembed.build` takes, with its `metric_params`. Only "minkowski"
            heeds `p`.
        shape: (a, b), the shape of the matrices in flat rows.
        weights: one for each column of an l_p norm.
        point_transform: the `transform` of `nnsembed.build`, a name that is taken here.
        method: the way to search, as in `nnsembed.build`.
        recall: the share of the true neighbours to find. 1 gives exact answers.
        seed: the same data and seed give the same graph.
        n_jobs: threads; by default, one for each CPU that this process may use.

    Attributes:
        index_: the fitted `nnsembed.Index`.
        n_samples_fit_: how many points it holds.
    """

    # Older pickles have none of these.
    method, metric = "auto", MINKOWSKI
    metric_params: Mapping[str, Any] | None = None
    point_transform: str | None = None

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        mode: str = "distance",
        norm: str = "lp",
        p: float | str = 2,
        metric: str = MINKOWSKI,
        metric_params: Mapping[str, Any] | None = None,
        shape: tuple[int, int] | str | None = None,
        weights: ArrayLike | None = None,
        point_transform: str | None = None,
        method: str = "auto",
        recall: float = 0.95,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.mode = mode
        self.norm = norm
        self.p = p
        self.metric = metric
        self.metric_params = metric_params
        self.shape = shape
        self.weights = weights
        self.point_transform = point_transform
        self.method = method
        self.recall = recall
        self.seed = seed
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Index the rows of X."""
        self._row_length()  # refuses bad options before the work, not after it
        self.index_ = build(
            self._rows(X, fitting=True),
            norm=self.norm,
            **_distance(self.metric, self.p, self.metric_params),
            shape=self.shape,
            weights=self.weights,
            transform=self.point_transform,
            method=self.method,
            seed=self.seed,
            threads=self._threads,
        )
        self.n_samples_fit_ = self._n_features_out = len(self.index_)
        return self

    def transform(self, X: ArrayLike) -> csr_matrix | csr_array:
        """(len(X), n_samples_fit_) CSR. Rows run nearest first, and zeros are stored."""
        queries, k = self._rows(X, fitting=False), self._row_length()
        if k > self.n_samples_fit_:
            raise UsageError(
                f"each row needs {k} neighbours, but only {self.n_samples_fit_} points were "
                "fitted: lower n_neighbors"
            )
        found = self.index_.query(queries, k, recall=self.recall, threads=self._threads)
        return _graph_of_table(found.distances, found.ids, self.mode, self.n_samples_fit_)

    def _row_length(self) -> int:
        _check_mode(self.mode)
        return whole_number("n_neighbors", self.n_neighbors) + (self.mode == "distance")


class MazurEmbedding(_Transformer):
    """Maps points of an l_p or Schatten-p space into l_q, for Euclidean estimators to work on.

    Args:
        n_jobs: threads; by default, one for each CPU that this process may use.

    The other arguments are those of `nnsembed.fit_embedding`. Matrices come stacked, or as
    flat rows with their `shape`.

    Attributes:
        embedding_: the fitted `nnsembed.Embedding`.
    """

    def __init__(
        self,
        *,
        norm: str = "lp",
        p: float | str = 2,
        q: float = 2,
        weak: bool = False,
        shape: tuple[int, int] | str | None = None,
        weights: ArrayLike | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.norm = norm
        self.p = p
        self.q = q
        self.weak = weak
        self.shape = shape
        self.weights = weights
        self.seed = seed
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Centre the map on the rows of X."""
        self.embedding_ = fit_embedding(
            self._rows(X, fitting=True),
            norm=self.norm,
            p=self.p,
            q=self.q,
            weak=self.weak,
            shape=self.shape,
            weights=self.weights,
            seed=self.seed,
            threads=self._threads,
        )
        self._n_features_out = self.embedding_.dimension
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """(len(X), embedding_.dimension) float64."""
        points = self._rows(X, fitting=False)
        return self.embedding_.transform(points, threads=self._threads)


def _distance(metric: str, p: float | str | None, parameters: Any) -> dict[str, Any]:
    """As in scikit-learn, any other metric than Minkowski's ignores p."""
    if metric_name(metric) == MINKOWSKI:
        return {"p": 2 if p is None else p, "metric_params": parameters}
    return {"p": 2, "metric": metric, "metric_params": parameters}


def _check_mode(mode: str) -> None:
    if mode not in ("distance", "connectivity"):
        raise UsageError(f"mode must be 'distance' or 'connectivity', not {mode!r}")


def _graph(
    distances: np.ndarray, ids: np.ndarray, starts: np.ndarray, mode: str, width: int
) -> csr_matrix | csr_array:
    values = distances if mode == "distance" else np.ones(len(ids))
    csr = csr_array if get_config().get("sparse_interface") == "sparray" else csr_matrix
    return csr((values, ids, starts), (len(starts) - 1, width))


def _graph_of_table(
    distances: np.ndarray, ids: np.ndarray, mode: str, width: int
) -> csr_matrix | csr_array:
    starts = np.arange(0, ids.size + 1, ids.shape[1])
    return _graph(distances.ravel(), ids.ravel(), starts, mode, width)


def _rows_of(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Cut them into an array of arrays, even where all the rows are equally long."""
    rows = (values[start:stop] for start, stop in pairwise(starts.tolist()))
    return np.fromiter(rows, object, len(starts) - 1)
