"""Inverted files in l_2, trained briefly, as a user would who has to wait for the build."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed.bench.peers.base import BuiltPeer, PeerUnavailable, as_float32
from nnsembed.bench.peers.faiss_hnsw import padded
from nnsembed.spaces import Space

# It takes float32 rows, the lists to probe and a count, and gives ids, nearest first.
Probe = Callable[[np.ndarray, int, int], np.ndarray]

# The libraries' defaults train several times as long, for lists that are hardly better.
_KMEANS_ROUNDS = 5
_FAISS_POINTS_PER_LIST, _RABITQ_POINTS_PER_LIST = 32, 40
_FEWEST_TRAINING_POINTS = 1024  # Each 4-bit codebook then has 64 points for a code.
_CODES_PER_SUBSPACE = 16
_FEWEST_RABITQ_DIMENSIONS = 64


class InvertedFile(BuiltPeer):
    """A build with about `share` times sqrt(n) lists. It serves every p."""

    def __init__(self, space: Space, points: np.ndarray, threads: int, share: float) -> None:
        super().__init__(space, points, threads)
        self.lists = min(len(points), max(1, round(share * math.sqrt(len(points)))))

    @property
    def layout(self) -> str:
        """The build's settings, in the library's own words."""
        return f"IVF{self.lists}"

    @property
    def graph_name(self) -> str:
        return f"{self.modules[0]}-{self.layout}"

    @abstractmethod
    def open(self, path: Path) -> Probe:
        """Give the search over the build saved at `path`."""

    def twin(self) -> "InvertedFile | None":
        """Give a build with the same lists and codes, if there is one, that may be faster."""
        return None

    def _training_rows(self, count: int) -> np.ndarray:
        total = len(self.points)
        rows = np.random.default_rng(0).choice(total, min(total, count), replace=False)
        return as_float32(self.points[np.sort(rows)])


class FaissIvfFlat(InvertedFile):
    name = "faiss IVF-Flat"
    modules = ("faiss", "numba")

    @property
    def layout(self) -> str:
        return f"{super().layout},Flat"

    def builder(self) -> Callable[[], Callable[[Path], None]]:
        import faiss

        def build() -> Callable[[Path], None]:
            index = self._untrained()
            index.cp.niter, index.cp.min_points_per_centroid = _KMEANS_ROUNDS, 1
            index.cp.max_points_per_centroid = _FAISS_POINTS_PER_LIST
            count = max(_FEWEST_TRAINING_POINTS, _FAISS_POINTS_PER_LIST * self.lists)
            index.train(padded(self._training_rows(count), index.d))
            index.add(padded(as_float32(self.points), index.d))
            return lambda path: faiss.write_index(index, str(path))

        return build

    def open(self, path: Path) -> Probe:
        import faiss

        index: Any = faiss.read_index(str(path))

        def probe(vectors: np.ndarray, probes: int, count: int) -> np.ndarray:
            index.nprobe = probes
            return index.search(padded(vectors, index.d), count)[1]

        return probe

    def _untrained(self) -> Any:
        import faiss

        return faiss.index_factory(self.points.shape[1], self.layout)


class FaissIvfPq(FaissIvfFlat):
    """Fast scan on 4-bit codes, each for `columns` columns.

    The codes are of the points and not of their residuals, which would need a table for each list
    and double the time of a query. faiss's own choice of `implem` is as fast as any other.
    """

    name = "faiss IVF-PQ"
    block = 64

    def __init__(
        self, space: Space, points: np.ndarray, threads: int, share: float, columns: int
    ) -> None:
        super().__init__(space, points, threads, share)
        if len(points) < _CODES_PER_SUBSPACE:
            raise PeerUnavailable(f"needs at least {_CODES_PER_SUBSPACE} points")
        self.columns, self.subspaces = columns, math.ceil(points.shape[1] / columns)

    @property
    def layout(self) -> str:
        return f"IVF{self.lists},PQ{self.subspaces}x4fs_{self.block}"

    def twin(self) -> InvertedFile:
        """Blocks of 64 codes scan faster, but only those of 32 let queries share a list's scan."""
        other = copy.copy(self)
        other.block = 32
        return other

    def _untrained(self) -> Any:
        import faiss

        index: Any = faiss.index_factory(self.subspaces * self.columns, self.layout, self._metric())
        index.pq.cp.niter, index.pq.cp.min_points_per_centroid = 2 * _KMEANS_ROUNDS, 1
        index.pq.cp.max_points_per_centroid = _FEWEST_TRAINING_POINTS // _CODES_PER_SUBSPACE
        return index

    def _metric(self) -> int:
        import faiss

        return faiss.METRIC_L2


class IvfRabitq(InvertedFile):
    """One-bit codes filter the points, which the library then ranks in l_2 itself."""

    name = "IVF-RaBitQ"
    modules = ("rabitqlib", "numba")

    def __init__(self, space: Space, points: np.ndarray, threads: int, share: float) -> None:
        super().__init__(space, points, threads, share)
        if points.shape[1] < _FEWEST_RABITQ_DIMENSIONS:
            raise PeerUnavailable(f"needs at least {_FEWEST_RABITQ_DIMENSIONS} dimensions")

    def builder(self) -> Callable[[], Callable[[Path], None]]:
        from rabitqlib import IvfIndex

        def build() -> Callable[[Path], None]:
            index = IvfIndex(self.points.shape[1], self.lists, nbits=32, seed=0)
            index.cp.niter = _KMEANS_ROUNDS
            sample = self._training_rows(_RABITQ_POINTS_PER_LIST * self.lists)
            index.train(sample, num_threads=self.threads)
            index.add(as_float32(self.points), num_threads=self.threads, fast_quantization=True)
            return index.save

        return build

    def open(self, path: Path) -> Probe:
        from rabitqlib import IvfIndex

        index = IvfIndex.load(path)

        def probe(vectors: np.ndarray, probes: int, count: int) -> np.ndarray:
            return index.search(vectors, count, probes, num_threads=self.threads)[0]

        return probe
