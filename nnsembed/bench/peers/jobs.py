"""The peers for a whole job, each at its best for the number of queries, with its build counted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nnsembed.bench.machine import limit_library_threads
from nnsembed.bench.peers import as_peers_take_them, leaving_out, open_peers, peer_kinds
from nnsembed.bench.peers.base import PeerUnavailable, as_float32
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.peers.inverted_files import FaissIvfFlat, FaissIvfPq, InvertedFile, IvfRabitq
from nnsembed.bench.peers.probing import ProbeSweep, Setting
from nnsembed.bench.peers.rankings import LpRanking
from nnsembed.bench.peers.scans import FaissFlat, SimdScan
from nnsembed.bench.subject import DEFAULT_RECALL
from nnsembed.bench.timing import timed
from nnsembed.bench.whole_job import Entry, WholeJob
from nnsembed.parallel import blocks, ordered_map
from nnsembed.spaces import LpSpace

_LIST_SHARES = (0.5, 1, 2)  # They multiply sqrt(n).
_QUICKEST_SHARE = 0.125  # Few queries repay no more lists than this.
_LONG_ROW = 256
# Codes that need a shortlist of more than this many times k may lose to no codes at all.
_POOR_CODES = 50
_LARGE_BATCH, _BATCH_SECONDS = 10_000, 2
_CONTENDING = 1.1
# A smaller batch would slow a scan of dense rows, and faiss would not even turn to BLAS.
_SCAN_QUERIES, _BLAS_VALUES = 256, 1 << 17


@dataclass
class JobPeers:
    """Each build's fastest setting, and by name why any other peer has none."""

    entries: list[Entry] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)

    def best_of_each(self, count: int) -> list[Entry]:
        """Give each peer's quickest entry for `count` queries, the winner first."""
        best: dict[str, Entry] = {}
        for entry in sorted(self.entries, key=lambda entry: entry.seconds(count)):
            best.setdefault(entry.name, entry)
        return list(best.values())


class _Tuned(NamedTuple):
    entry: Entry
    peer: InvertedFile
    setting: Setting
    search: Callable[[np.ndarray], np.ndarray]


def measure_job_peers(
    job: WholeJob, counts: Sequence[int], threads: int, store: BuildStore
) -> JobPeers:
    """Measure a scan and, on dense rows, the inverted files, for jobs of `counts` queries."""
    peers = JobPeers()
    _enter_scan(job, threads, store, peers)
    if not _has_dense_rows(job):
        return peers
    tuner = _Tuner(job, threads, store, peers)
    columns = (2, 4) if job.judge.problem.points.shape[1] >= _LONG_ROW else (2,)
    layouts = [(_QUICKEST_SHARE, columns[-1])]
    layouts += [(share, each) for share in _LIST_SHARES for each in columns]
    lengths = tuner.enter(FaissIvfPq, layouts, counts)
    if min(lengths, default=math.inf) > _POOR_CODES * job.judge.problem.k:
        tuner.enter(FaissIvfFlat, [(share,) for share in _LIST_SHARES], counts)
    tuner.enter(IvfRabitq, [(1,)], counts)
    return peers


def _has_dense_rows(job: WholeJob) -> bool:
    space = job.judge.problem.space
    return isinstance(space, LpSpace) and not space.is_sparse


def _enter_scan(job: WholeJob, threads: int, store: BuildStore, peers: JobPeers) -> None:
    problem = job.judge.problem
    is_l2 = _has_dense_rows(job) and problem.space.p == 2
    kind = FaissFlat if is_l2 else peer_kinds(problem.space)[0]
    scans = open_peers([kind], problem, threads, store)
    peers.left_out |= scans.left_out
    count, seconds = threads * (_SCAN_QUERIES if kind is SimdScan else 1), 0.0
    if is_l2:
        count = max(_SCAN_QUERIES, _BLAS_VALUES // problem.points.shape[1])
    for method in scans.methods:
        with limit_library_threads(threads):
            while seconds < _BATCH_SECONDS / 4:
                batch = job.queries[:count]
                seconds = timed(partial(method.search, batch, 0))[1]
                if len(batch) == len(job.queries):
                    break
                count *= 4
        peers.entries.append(Entry(kind.name, kind.modules[0], "exact", 1, 0, seconds / len(batch)))


class _Tuner:
    """Builds and sweeps inverted files for one job, and enters them in `peers`."""

    def __init__(self, job: WholeJob, threads: int, store: BuildStore, peers: JobPeers) -> None:
        self.job, self.threads, self.store, self.peers = job, threads, store, peers
        self.problem = job.judge.problem
        self.points, prepare = as_peers_take_them(self.problem)
        self.prepare = prepare or np.asarray
        self.ranking = LpRanking(self.points, self.problem.space.p)
        scan = min((entry.query_seconds for entry in peers.entries), default=math.inf)
        # A trial has a longer shortlist than it needs, so it may be somewhat slower than the scan.
        self.most_seconds = 2 * scan * len(job.rows)

    def enter(
        self, kind: type[InvertedFile], layouts: Sequence[tuple[float, ...]], counts: Sequence[int]
    ) -> list[int]:
        """Tune a build for each layout, and give the lengths of the shortlists that they need."""
        tuned: list[_Tuned] = []
        reasons: dict[str, str] = {}
        for layout in layouts:
            with leaving_out(kind.name, reasons):
                tuned.append(
                    self._tune(kind(self.problem.space, self.points, self.threads, *layout))
                )
        if not tuned:
            self.peers.left_out |= reasons
            return []
        for winner in _contenders(tuned, counts, 1):
            if twin := winner.peer.twin():
                with leaving_out(kind.name, reasons):
                    tuned.append(self._tune(twin, winner.setting.probes))
        contenders = _contenders(tuned, counts, _CONTENDING)
        self.peers.entries += [
            self._in_large_batch(each) if each in contenders else each.entry for each in tuned
        ]
        return [each.setting.length for each in tuned]

    def _tune(self, peer: InvertedFile, probes: int | None = None) -> _Tuned:
        path, cost = self.store.fetch(peer)
        probe, sample = peer.open(path), self.prepare(self.problem.queries)
        sweep = ProbeSweep(
            lambda queries, probes, length: probe(as_float32(queries), probes, length),
            self._rerank,
            self.job.recall,
            sample,
            k=self.problem.k,
            lists=peer.lists,
            point_count=len(self.points),
            target=DEFAULT_RECALL,
            most_seconds=self.most_seconds,
        )
        with limit_library_threads(self.threads):
            # This compiles the re-ranking, which is not counted.
            self._rerank(sample[:1], probe(as_float32(sample[:1]), 1, 1))
            best = sweep.timed_at(probes) if probes else sweep.fastest()
        if best is None:
            raise PeerUnavailable(f"does not reach recall {DEFAULT_RECALL} faster than a scan")
        setting = f"{peer.layout}, nprobe {best.probes}, shortlist {best.length}"
        seconds = best.seconds / len(sample)
        entry = Entry(peer.name, peer.modules[0], setting, best.recall, cost.seconds, seconds)
        search = partial(sweep.search, probes=best.probes, length=best.length)
        return _Tuned(entry, peer, best, search)

    def _rerank(self, queries: np.ndarray, shortlists: np.ndarray) -> np.ndarray:
        def nearest(block: slice) -> np.ndarray:
            return self.ranking.nearest(queries[block], shortlists[block], self.problem.k)

        shares = blocks(len(queries), math.ceil(len(queries) / self.threads))
        return np.concatenate(list(ordered_map(nearest, shares, self.threads)))

    def _in_large_batch(self, tuned: _Tuned) -> Entry:
        """Time a larger batch too, in which more queries share each list, and keep the better."""
        in_sample, queries = tuned.entry.query_seconds, self.job.queries
        count = max(len(self.job.rows), min(_LARGE_BATCH, _BATCH_SECONDS / in_sample))
        batch = np.ascontiguousarray(self.prepare(queries[:: math.ceil(len(queries) / count)]))
        with limit_library_threads(self.threads):
            seconds = timed(partial(tuned.search, batch))[1]
        return replace(tuned.entry, query_seconds=min(in_sample, seconds / len(batch)))


def _contenders(tuned: list[_Tuned], counts: Sequence[int], margin: float) -> list[_Tuned]:
    """Give those within `margin` times the quickest, for any of the counts."""
    best = {count: min(each.entry.seconds(count) for each in tuned) for count in counts}
    return [
        each
        for each in tuned
        if any(each.entry.seconds(count) <= margin * best[count] for count in counts)
    ]
