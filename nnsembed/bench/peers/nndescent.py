"""pynndescent, given a compiled kernel for this p, which outruns its own `minkowski`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed.bench.method import Method
from nnsembed.bench.peers.base import BuiltPeer, GraphPeer, as_float32
from nnsembed.spaces import Space

_EPSILON_STEP = 0.0025
_WARM_UP_POINTS = 500
# Some of the library's code runs, and so compiles, only on large nodes of its trees.
_JOIN_WARM_UP_POINTS = 20_000


class NnDescent(GraphPeer):
    name = "pynndescent"
    modules = ("pynndescent",)

    def builder(self) -> Callable[[], Callable[[Path], None]]:
        self._build(self.points[:_WARM_UP_POINTS])  # so that compiling is not timed

        def build() -> Callable[[Path], None]:
            index = self._build(self.points)
            return lambda path: _save(index, path)

        return build

    def methods(self, path: Path, k: int) -> list[Method]:
        index = _load(path, self._metric())

        def search(queries: np.ndarray, steps: int) -> np.ndarray:
            return index.query(as_float32(queries), k, epsilon=steps * _EPSILON_STEP)[0]

        def describe(steps: int) -> str:
            return f"epsilon {steps * _EPSILON_STEP:g}"

        return [Method(self.name, search, describe, range(round(1 / _EPSILON_STEP)))]

    def _build(self, points: np.ndarray) -> Any:
        from pynndescent import NNDescent

        index = NNDescent(
            as_float32(points),
            metric=self._metric(),
            random_state=0,
            n_jobs=self.threads,
            compressed=True,
            parallel_batch_queries=self.threads > 1,
        )
        index.prepare()
        return index

    def _metric(self) -> Any:
        from nnsembed.bench.peers.kernels import rooted_distance

        return "euclidean" if self.p == 2 else rooted_distance(self.p)


class NnDescentJoin(BuiltPeer):
    """The neighbour graph alone, with nothing prepared for queries. Its ids are saved as .npy."""

    name = NnDescent.name
    modules = NnDescent.modules

    def __init__(self, space: Space, points: np.ndarray, threads: int, neighbours: int) -> None:
        super().__init__(space, points, threads)
        self.neighbours = neighbours

    @property
    def graph_name(self) -> str:
        return f"{super().graph_name}-join{self.neighbours}"

    def builder(self) -> Callable[[], Callable[[Path], None]]:
        self._join(self.points[:_JOIN_WARM_UP_POINTS])  # so that compiling is not timed

        def build() -> Callable[[Path], None]:
            ids = self._join(self.points)

            def save(path: Path) -> None:
                with path.open("wb") as file:
                    np.save(file, ids)

            return save

        return build

    def _join(self, points: np.ndarray) -> np.ndarray:
        from pynndescent import NNDescent

        from nnsembed.bench.peers.kernels import unrooted_distance

        # The descent only compares distances, so it is spared the root.
        metric = "euclidean" if self.p == 2 else unrooted_distance(self.p)
        index = NNDescent(
            as_float32(points),
            metric=metric,
            n_neighbors=self.neighbours,
            random_state=0,
            n_jobs=self.threads,
        )
        return index.neighbor_graph[0]


def _save(index: Any, path: Path) -> None:
    """The library saves by pickle only. This writes the same state as arrays and JSON."""
    state = index.__getstate__()
    graph, (tree,) = state.pop("_search_graph"), state.pop("_search_forest")
    arrays = {key: state[key] for key in state if isinstance(state[key], np.ndarray | np.generic)}
    plain = {key: None if callable(state[key]) else state[key] for key in state.keys() - arrays}
    parts = {"indices": graph.indices, "indptr": graph.indptr, "plain": json.dumps(plain)}
    with path.open("wb") as file:
        np.savez(file, *tree, **parts, **{f"state{key}": arrays[key] for key in arrays})


def _load(path: Path, metric: Any) -> Any:
    from pynndescent import NNDescent
    from scipy.sparse import csr_array

    with np.load(path) as file:
        saved = {key: file[key][()] for key in file}
    state = json.loads(saved["plain"])
    state |= {key.removeprefix("state"): saved[key] for key in saved if key.startswith("state")}
    edges = (np.ones(len(saved["indices"]), np.uint8), saved["indices"], saved["indptr"])
    state["_search_graph"] = csr_array(edges, shape=(len(saved["indptr"]) - 1,) * 2)
    state["_search_forest"] = [[saved[key] for key in saved if key.startswith("arr_")]]
    index = NNDescent.__new__(NNDescent)
    index.__setstate__(state | {"metric": metric, "_input_dtype": np.float32})
    return index
