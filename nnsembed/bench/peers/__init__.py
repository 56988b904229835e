"""The libraries that a user would run instead, each set up to do its best."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnsembed.bench.method import BuildCost, Method
from nnsembed.bench.peers.base import GraphPeer, PeerUnavailable, ScanPeer
from nnsembed.bench.peers.builds import BuildStore, failure
from nnsembed.bench.peers.faiss_hnsw import FaissHnsw, FaissReranked, FrobeniusReranked
from nnsembed.bench.peers.glass_hnsw import Glass
from nnsembed.bench.peers.nmslib_hnsw import Nmslib
from nnsembed.bench.peers.nndescent import NnDescent
from nnsembed.bench.peers.scans import (
    FaissFlat,
    NumpyScan,
    PyRiemann,
    SimdScan,
    SklearnScan,
    SparseScan,
)
from nnsembed.bench.peers.svs_vamana import Svs
from nnsembed.bench.peers.symphony_qg import QuantizedSymphonyQg, SymphonyQg
from nnsembed.bench.peers.usearch_hnsw import Usearch
from nnsembed.bench.scoring import Problem
from nnsembed.spaces import LpSpace, Space, SparseSpace
from nnsembed.spaces.riemann import RiemannSpace

PeerKind = type[ScanPeer] | type[GraphPeer]
Prepare = Callable[[Any], Any]

_SAFE_OCTAVES = 80
# Beyond it, shortlists from l_2 grow so long that a walk in the norm itself is likely to win.
_LARGEST_P_NEAR_L2 = 4


@dataclass
class Peers:
    """The peers that are ready to search, and by name why each of the others is not."""

    methods: list[Method] = field(default_factory=list)
    builds: dict[str, BuildCost] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)


def peer_kinds(space: Space) -> list[PeerKind]:
    """Every peer for a norm: scans first, then the likely winners, which cut later sweeps short."""
    if isinstance(space, SparseSpace | RiemannSpace):
        return [SparseScan if isinstance(space, SparseSpace) else PyRiemann]
    if not isinstance(space, LpSpace):
        return [NumpyScan, SymphonyQg, FrobeniusReranked]
    scans: list[PeerKind] = [SimdScan, FaissFlat, SklearnScan]
    in_l2: list[PeerKind] = [SymphonyQg, QuantizedSymphonyQg, Glass, Svs]
    in_lp: list[PeerKind] = [Usearch, NnDescent]
    likely = in_l2 + in_lp if space.p <= _LARGEST_P_NEAR_L2 else in_lp + in_l2
    reranked: list[PeerKind] = [] if space.p == 2 else [FaissReranked]
    return [*scans, *likely, *reranked, FaissHnsw, Nmslib]


def open_peers(
    kinds: Sequence[PeerKind], problem: Problem, threads: int, store: BuildStore
) -> Peers:
    """Build or fetch each peer. One that is missing, fails or runs out of time stops no other."""
    points, prepare = as_peers_take_them(problem)
    peers = Peers()
    for kind in kinds:
        with leaving_out(kind.name, peers.left_out):
            _enter(kind(problem.space, points, threads), problem, prepare, store, peers)
    return peers


@contextmanager
def leaving_out(name: str, left_out: dict[str, str]) -> Iterator[None]:
    """Enter in `left_out` why the block failed, if it does, and carry on."""
    try:
        yield
    except PeerUnavailable as reason:
        left_out[name] = str(reason)
    except Exception as error:
        left_out[name] = str(failure(error))


def _enter(
    peer: ScanPeer | GraphPeer,
    problem: Problem,
    prepare: Prepare | None,
    store: BuildStore,
    peers: Peers,
) -> None:
    if isinstance(peer, ScanPeer):
        methods = [peer.method(problem.k)]
    else:
        path, peers.builds[peer.name] = store.fetch(peer)
        methods = peer.methods(path, problem.k)
    if prepare:
        methods = [_preparing(method, prepare) for method in methods]
    # The first search loads and compiles, and is where a peer that cannot work shows it.
    methods[0].search(problem.queries[:1], methods[0].knobs[0])
    peers.methods += methods


def as_peers_take_them(problem: Problem) -> tuple[Any, Prepare | None]:
    """The points, and what must be done to each batch of queries, if anything."""
    space = problem.space
    if isinstance(space, RiemannSpace):
        return problem.points, None
    if isinstance(space, SparseSpace):
        sparse: Any = space
        return (
            sparse.prepare(problem.points).to_scipy(),
            lambda queries: sparse.prepare_queries(queries).to_scipy(),
        )
    points = space.prepare(problem.points)
    points = points.astype(np.result_type(points, problem.queries), copy=False)
    if (unit := _unit(space, points)) == 1:
        return points, space.prepare_queries if space.has_images else None
    return points / unit, lambda queries: space.prepare_queries(queries) / unit


def _unit(space: Space, points: np.ndarray) -> float:
    """1, or what to divide the points by if their powers would overflow or vanish in float32."""
    largest = float(np.abs(points).max())
    power = max(2, space.p) if isinstance(space, LpSpace) and space.p < math.inf else 2
    return largest if largest > 0 and power * abs(math.log2(largest)) > _SAFE_OCTAVES else 1


def _preparing(method: Method, prepare: Prepare) -> Method:
    return replace(method, search=lambda queries, knob: method.search(prepare(queries), knob))
