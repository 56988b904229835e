"""faiss HNSW: in the norm itself, or in l_2 with a shortlist re-ranked in the true norm."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed.bench.method import Method
from nnsembed.bench.peers.base import BUILD_WIDTH, HNSW_LINKS, GraphPeer, as_float32
from nnsembed.bench.peers.shortlists import ShortlistPeer, Walk

# faiss calls pow for each coordinate under a general p, which makes a wider build take hours.
_GENERAL_P_BUILD_WIDTH = 40
# The byte index is many times slower on rows that do not fill whole registers.
_BYTE_LANES = 32


def faiss_metric(p: float) -> int:
    """The metric with a kernel of its own for this p, if there is one."""
    import faiss

    special = {1: faiss.METRIC_L1, 2: faiss.METRIC_L2, math.inf: faiss.METRIC_Linf}
    return special.get(p, faiss.METRIC_Lp)


class FaissHnsw(GraphPeer):
    name = "faiss HNSW"
    modules = ("faiss",)

    @property
    def _stores_bytes(self) -> bool:
        """The lossless byte index has no other norm."""
        return self.p == 2 and self.points.dtype == np.uint8

    @property
    def graph_name(self) -> str:
        return super().graph_name + ("-bytes" if self._stores_bytes else "")

    def builder(self) -> Callable[[], Callable[[Path], None]]:
        return _builder(lambda: as_float32(self.points), self.p, self._stores_bytes)

    def methods(self, path: Path, k: int) -> list[Method]:
        walk = _walk(path)

        def search(queries: np.ndarray, width: int) -> np.ndarray:
            return walk.search(as_float32(queries), width, k)

        # faiss takes a width below k: it then stops sooner.
        return [Method(self.name, search, walk.setting, self._widths(max(1, k // 2)))]


class _Reranked(ShortlistPeer):
    @property
    def _stores_bytes(self) -> bool:
        return self.points.dtype == np.uint8 and not self.ranking.is_packed

    @property
    def graph_name(self) -> str:
        return super().graph_name + ("-bytes" if self._stores_bytes else "")

    def builder(self) -> Callable[[], Callable[[Path], None]]:
        return _builder(lambda: self.ranking.vectors(self.points), 2, self._stores_bytes)

    def _walks(self, path: Path) -> list[Walk]:
        return [_walk(path)]


class FaissReranked(_Reranked):
    name = "faiss HNSW l_2, re-ranked"
    modules = ("faiss", "numba")


class FrobeniusReranked(_Reranked):
    name = "Frobenius HNSW, re-ranked"
    modules = ("faiss",)


def _builder(
    make_vectors: Callable[[], np.ndarray], p: float, stores_bytes: bool
) -> Callable[[], Callable[[Path], None]]:
    import faiss

    def build() -> Callable[[Path], None]:
        vectors, metric = make_vectors(), faiss_metric(p)
        index: Any
        if stores_bytes:
            length = math.ceil(vectors.shape[1] / _BYTE_LANES) * _BYTE_LANES
            vectors = padded(vectors, length)
            lossless: Any = faiss.ScalarQuantizer.QT_8bit_direct
            index = faiss.IndexHNSWSQ(length, lossless, HNSW_LINKS)
            index.train(vectors)
        else:
            index = faiss.IndexHNSWFlat(vectors.shape[1], HNSW_LINKS, metric)
        # Distances are computed by the storage, which would otherwise run with p=0.
        index.metric_arg = index.storage.metric_arg = p
        is_general = metric == faiss.METRIC_Lp
        index.hnsw.efConstruction = _GENERAL_P_BUILD_WIDTH if is_general else BUILD_WIDTH
        index.add(vectors)
        return lambda path: faiss.write_index(index, str(path))

    return build


def _walk(path: Path) -> Walk:
    import faiss

    index: Any = faiss.read_index(str(path))

    def search(vectors: np.ndarray, width: int, count: int) -> np.ndarray:
        index.hnsw.efSearch = width
        return index.search(padded(vectors, index.d), count)[1]

    return Walk(search)


def padded(vectors: np.ndarray, length: int) -> np.ndarray:
    """Extend the rows to `length` with zeros, which change no distance."""
    missing = length - vectors.shape[1]
    return np.pad(vectors, ((0, 0), (0, missing))) if missing else vectors
