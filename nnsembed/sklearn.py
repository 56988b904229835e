"""scikit-learn transformers: a neighbour graph, and the Mazur embedding."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, csr_matrix

from nnsembed import build, fit_embedding
from nnsembed.errors import UsageError, how_to_install
from nnsembed.index.options import whole_number
from nnsembed.parallel import thread_count
from nnsembed.spaces.values import as_numbers

try:
    from sklearn import get_config
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        f"nnsembed.sklearn needs scikit-learn 1.6 or later: {how_to_install('sklearn')}"
    ) from error

__all__ = ["MazurEmbedding", "NeighborsTransformer"]


class _Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    norm: str
    n_jobs: int | None

    point_transform: str | None = None  # for pickles from before there was one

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

    method = "auto"  # Older pickles have none.

    def __init__(
        self,
        *,
        n_neighbors: int = 5,
        mode: str = "distance",
        norm: str = "lp",
        p: float | str = 2,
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
            p=self.p,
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
        values = found.distances.ravel() if self.mode == "distance" else np.ones(found.ids.size)
        starts = np.arange(0, found.ids.size + 1, k)
        csr = csr_array if get_config().get("sparse_interface") == "sparray" else csr_matrix
        return csr((values, found.ids.ravel(), starts), (len(found.ids), self.n_samples_fit_))

    def _row_length(self) -> int:
        if self.mode not in ("distance", "connectivity"):
            raise UsageError(f"mode must be 'distance' or 'connectivity', not {self.mode!r}")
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
