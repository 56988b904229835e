"""faiss HNSW: in the norm itself, or in l_2 with a shortlist re-ranked in the true norm."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed.bench.method import Method
from nnsembed.bench.peers.base import (
    HNSW_BUILD_WIDTH,
    HNSW_LINKS,
    GraphPeer,
    as_float32,
    bytes_or_float32,
)
from nnsembed.bench.peers.matrices import (
    are_hermitian,
    as_floats,
    frobenius_vectors,
    schatten_norms,
)

# faiss calls pow for each coordinate under a general p, which makes a wider build take hours.
_GENERAL_P_BUILD_WIDTH = 40
_RERANKED_VALUES = 1 << 20


def faiss_metric(p: float) -> int:
    """The metric with a kernel of its own for this p, if there is one."""
    import faiss

    special = {1: faiss.METRIC_L1, 2: faiss.METRIC_L2, math.inf: faiss.METRIC_Linf}
    return special.get(p, faiss.METRIC_Lp)


class FaissHnsw(GraphPeer):
    name = "faiss HNSW"
    modules: tuple[str, ...] = ("faiss",)

    @property
    def graph_p(self) -> float:
        return self.p

    @property
    def graph_name(self) -> str:
        return f"faiss-l{self.graph_p:g}"

    def builder(self) -> Callable[[], Callable[[Path], None]]:
        import faiss

        def build() -> Callable[[Path], None]:
            vectors, metric = self._vectors(self.points), faiss_metric(self.graph_p)
            index = faiss.IndexHNSWFlat(vectors.shape[1], HNSW_LINKS, metric)
            # Distances are computed by the storage, which would otherwise run with p=0.
            index.metric_arg = index.storage.metric_arg = self.graph_p
            is_general = metric == faiss.METRIC_Lp
            index.hnsw.efConstruction = _GENERAL_P_BUILD_WIDTH if is_general else HNSW_BUILD_WIDTH
            index.add(vectors)
            return lambda path: faiss.write_index(index, str(path))

        return build

    def methods(self, path: Path, k: int) -> list[Method]:
        import faiss

        return self._methods_on(faiss.read_index(str(path)), k)

    def _methods_on(self, index: Any, k: int) -> list[Method]:
        def search(queries: np.ndarray, width: int) -> np.ndarray:
            return self._walk(index, queries, width, k)

        # faiss takes a width below k: it then stops sooner.
        return [Method(self.name, search, "width {}".format, self._widths(max(1, k // 2)))]

    def _walk(self, index: Any, queries: np.ndarray, width: int, count: int) -> np.ndarray:
        index.hnsw.efSearch = width
        return index.search(self._vectors(queries), count)[1]

    def _vectors(self, points: np.ndarray) -> np.ndarray:
        return as_float32(points)


class _Reranked(FaissHnsw):
    """The knob is the shortlist's length, with a method for each ratio of width to shortlist."""

    width_ratios: tuple[float, ...]

    @property
    def graph_p(self) -> float:
        return 2

    def _methods_on(self, index: Any, k: int) -> list[Method]:
        return [self._method(index, k, ratio) for ratio in self.width_ratios]

    def _method(self, index: Any, k: int, ratio: float) -> Method:
        def width(length: int) -> int:
            return math.ceil(ratio * length)

        def search(queries: np.ndarray, length: int) -> np.ndarray:
            shortlists = self._walk(index, queries, width(length), length)
            return self._by_blocks(
                lambda block: self._rerank(queries[block], shortlists[block], k),
                len(queries),
                max(1, _RERANKED_VALUES // (length * queries[0].size)),
            )

        def describe(length: int) -> str:
            return f"width {width(length)}, shortlist {length}"

        return Method(self.name, search, describe, self._widths(k))

    @abstractmethod
    def _rerank(self, queries: np.ndarray, shortlists: np.ndarray, k: int) -> np.ndarray:
        """The nearest k on each shortlist, in the true norm."""


class FaissReranked(_Reranked):
    name = "faiss HNSW l_2, re-ranked"
    modules = ("faiss", "numba")
    width_ratios = (0.5, 1, 0.25, 2, 0.125)

    @cached_property
    def _stored(self) -> np.ndarray:
        return bytes_or_float32(self.points)

    def _rerank(self, queries: np.ndarray, shortlists: np.ndarray, k: int) -> np.ndarray:
        from nnsembed.bench.peers.kernels import reranker

        return reranker(self.p)(self._stored, as_float32(queries), shortlists, k)


class FrobeniusReranked(_Reranked):
    name = "Frobenius HNSW, re-ranked"
    # A decomposition costs far more than a step of the walk, so wide walks pay.
    width_ratios = (2, 4, 1)

    @cached_property
    def _hermitian(self) -> bool:
        return are_hermitian(self.points)

    @property
    def graph_name(self) -> str:
        return super().graph_name + ("-triangle" if self._hermitian else "")

    def _vectors(self, points: np.ndarray) -> np.ndarray:
        return frobenius_vectors(points, self._hermitian)

    def _rerank(self, queries: np.ndarray, shortlists: np.ndarray, k: int) -> np.ndarray:
        differences = as_floats(self.points[shortlists]) - queries[:, None]
        distances = schatten_norms(differences, self.p, self._hermitian and are_hermitian(queries))
        order = np.argsort(np.where(shortlists < 0, np.inf, distances), axis=1)
        return np.take_along_axis(shortlists, order[:, :k], axis=1)
