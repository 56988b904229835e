"""What every peer offers."""

import importlib.util
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

import numpy as np

from nnsembed.bench.method import Method, exact_method
from nnsembed.errors import how_to_install
from nnsembed.parallel import blocks, ordered_map
from nnsembed.spaces import Space

DEGREE = 32
HNSW_LINKS = DEGREE // 2  # the bottom layer has twice as many
BUILD_WIDTH = 100
CACHE_LINE_BYTES = 64


class PeerUnavailable(Exception):
    """Why a peer is left out, in words that can follow its name."""


class Peer(ABC):
    """Another library's search over `points`. It imports that library only when put to work."""

    name: str
    modules: tuple[str, ...]

    def __init__(self, space: Space, points: np.ndarray, threads: int) -> None:
        self.p = space.p
        self.points = points
        self.threads = threads
        if missing := [name for name in self.modules if importlib.util.find_spec(name) is None]:
            raise PeerUnavailable(f"needs {' and '.join(missing)}: {how_to_install('peers')}")

    def _by_blocks(
        self, search: Callable[[slice], np.ndarray], count: int, size: int
    ) -> np.ndarray:
        """`search` over blocks of queries, for code that starts no threads of its own."""
        size = min(size, -(-count // self.threads))
        return np.concatenate(list(ordered_map(search, blocks(count, size), self.threads)))


class ScanPeer(Peer):
    """An exact search, with nothing to build."""

    def method(self, k: int) -> Method:
        return exact_method(self.name, self._searcher(k))

    @abstractmethod
    def _searcher(self, k: int) -> Callable[[np.ndarray], np.ndarray]:
        """A function from queries to (m, k) ids."""


class BuiltPeer(Peer):
    """An approximate search, built in one process and opened in another."""

    @property
    def graph_name(self) -> str:
        """Peers with the same points and the same name here share one build."""
        return f"{self.modules[0]}-l{self.p:g}"

    @abstractmethod
    def builder(self) -> Callable[[], Callable[[Path], None]]:
        """Import and compile, then give the build to be timed, which gives the way to save it."""


class GraphPeer(BuiltPeer):
    """A graph, whose build is made once and then serves any number of queries."""

    @abstractmethod
    def methods(self, path: Path, k: int) -> list[Method]:
        """The searches over the build saved at `path`."""

    def _widths(self, k: int) -> range:
        return range(k, len(self.points) + 1)


def as_float32(points: np.ndarray) -> np.ndarray:
    """Flat float32 rows, which is what most libraries take."""
    return np.ascontiguousarray(points.reshape(len(points), -1), np.float32)


def bytes_or_float32(points: np.ndarray) -> np.ndarray:
    """Bytes stay bytes for the compiled kernels, which then read a quarter of the memory."""
    return points if points.dtype == np.uint8 else as_float32(points)
