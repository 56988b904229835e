"""The exact peers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nnsembed.bench.peers.base import PeerUnavailable, ScanPeer, as_float32, bytes_or_float32
from nnsembed.bench.peers.faiss_hnsw import faiss_metric
from nnsembed.bench.peers.matrices import are_hermitian, as_floats, schatten_norms
from nnsembed.parallel import row_blocks

Searcher = Callable[[np.ndarray], np.ndarray]


class SklearnScan(ScanPeer):
    name = "scikit-learn"
    modules = ("sklearn",)

    def _searcher(self, k: int) -> Searcher:
        from sklearn.neighbors import NearestNeighbors

        model = NearestNeighbors(n_neighbors=k, algorithm="brute", p=self.p, n_jobs=self.threads)
        model.fit(as_float32(self.points))
        return lambda queries: model.kneighbors(as_float32(queries), return_distance=False)


class SparseScan(ScanPeer):
    name = "scikit-learn, sparse"
    modules = ("sklearn",)

    def _searcher(self, k: int) -> Searcher:
        from sklearn.neighbors import NearestNeighbors

        if self.p not in (1, 2):
            raise PeerUnavailable("takes sparse rows at p = 1 and 2 only")
        model = NearestNeighbors(n_neighbors=k, algorithm="brute", p=self.p, n_jobs=self.threads)
        model.fit(_with_short_indices(self.points))
        return lambda queries: model.kneighbors(_with_short_indices(queries), return_distance=False)


def _with_short_indices(rows: Any) -> Any:
    """scikit-learn's sparse distances take only 32-bit indices."""
    indices, starts = (each.astype(np.int32, copy=False) for each in (rows.indices, rows.indptr))
    return type(rows)((rows.data, indices, starts), shape=rows.shape)


class PyRiemann(ScanPeer):
    name = "pyRiemann"
    modules = ("pyriemann",)

    def _searcher(self, k: int) -> Searcher:
        from pyriemann.geometry.distance import pairwise_distance

        if self.p != 2:
            raise PeerUnavailable("has the affine-invariant distance at p=2 only")
        points = self.points.astype(np.result_type(self.points, np.float64))
        return lambda queries: pairwise_distance(queries.astype(points.dtype), points).argsort()[
            :, :k
        ]


class FaissFlat(ScanPeer):
    name = "faiss flat"
    modules = ("faiss",)

    def _searcher(self, k: int) -> Searcher:
        import faiss

        index = faiss.IndexFlat(self.points.shape[1], faiss_metric(self.p))
        index.metric_arg = self.p
        index.add(as_float32(self.points))
        return lambda queries: index.search(as_float32(queries), k)[1]


class SimdScan(ScanPeer):
    name = "blocked SIMD scan"
    modules = ("numba",)

    def _searcher(self, k: int) -> Searcher:
        from nnsembed.bench.peers.kernels import blocked_scan

        scan, points = blocked_scan(self.p), bytes_or_float32(self.points)
        return lambda queries: self._by_blocks(
            lambda block: scan(points, as_float32(queries[block]), k), len(queries), 256
        )


class NumpyScan(ScanPeer):
    name = "batched numpy scan"
    modules = ("numpy",)

    def _searcher(self, k: int) -> Searcher:
        points = as_floats(self.points)
        points_hermitian = are_hermitian(points)

        def nearest(query: np.ndarray) -> np.ndarray:
            hermitian = points_hermitian and are_hermitian(query)
            parts = (points[block] - query for block in row_blocks(points.shape))
            distances = np.concatenate([schatten_norms(part, self.p, hermitian) for part in parts])
            return np.argpartition(distances, k - 1)[None, :k]

        return lambda queries: self._by_blocks(lambda row: nearest(queries[row]), len(queries), 1)
