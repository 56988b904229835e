"""The largest inner products, from the file to the answers, against faiss's own metric for them."""

import math
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np

from benchmarks.job_runs import job_runs
from benchmarks.rows import Row
from benchmarks.whole_jobs import from_file_to_file, row_against_peers
from benchmarks.workbench import Case, Workbench
from nnsembed.bench.machine import limit_library_threads
from nnsembed.bench.peers import leaving_out
from nnsembed.bench.peers.base import PeerUnavailable, as_float32
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.peers.inverted_files import FaissIvfPq
from nnsembed.bench.peers.jobs import JobPeers
from nnsembed.bench.peers.probing import ProbeSweep
from nnsembed.bench.subject import DEFAULT_RECALL
from nnsembed.bench.timing import timed
from nnsembed.bench.whole_job import Entry, WholeJob

_CASE, _QUERIES, _TARGET = Case("words", 2, metric="inner-product"), 100_000, 1.5
# Each is a multiple of sqrt(n) lists, and the columns to a code.
_LAYOUTS = list(product((0.5, 1, 2), (2, 4)))
_LARGE_BATCH = 5000


class FaissInnerProduct(FaissIvfPq):
    """It encodes residuals, which under the inner product need no table for each list."""

    name = "faiss IVF-PQ, inner product"
    block = 32

    @property
    def layout(self) -> str:
        return f"IVF{self.lists},PQ{self.subspaces}x4fsr_{self.block}"

    @property
    def graph_name(self) -> str:
        return f"{super().graph_name}-ip"

    def _metric(self) -> int:
        import faiss

        return faiss.METRIC_INNER_PRODUCT


def inner_product(bench: Workbench) -> Iterator[Row]:
    """`nnsembed nearest --metric inner-product` against faiss, with builds counted."""
    with job_runs(bench, _CASE, [_QUERIES]) as runs:
        peers, problem = JobPeers(), runs.job.judge.problem
        for layout in _LAYOUTS:
            with leaving_out(f"{FaissInnerProduct.name} {layout}", peers.left_out):
                peer = FaissInnerProduct(problem.space, problem.points, 1, *layout)
                peers.entries.append(_tuned(peer, runs.job, bench.store))
        bench.note_left_out(_CASE, peers.left_out)
        ours, theirs = runs.nearest(_QUERIES), from_file_to_file(runs, peers, _QUERIES)
        yield row_against_peers(f"{_CASE}, {_QUERIES:,} queries", ours, theirs, _QUERIES, _TARGET)


def _tuned(peer: FaissInnerProduct, job: WholeJob, store: BuildStore) -> Entry:
    path, cost = store.fetch(peer)
    problem, points = job.judge.problem, as_float32(peer.points)
    sweep = ProbeSweep(
        peer.open(path),
        partial(_reranked, points, problem.k),
        job.recall,
        as_float32(problem.queries),
        k=problem.k,
        lists=peer.lists,
        point_count=len(points),
        target=DEFAULT_RECALL,
    )
    batch = as_float32(job.queries[:_LARGE_BATCH])
    with limit_library_threads(1):  # faiss's OpenMP has only just been loaded.
        if (best := sweep.fastest()) is None:
            raise PeerUnavailable(f"does not reach recall {DEFAULT_RECALL}")
        # More queries share each list in a larger batch.
        in_batch = timed(partial(sweep.search, batch, best.probes, best.length))[1] / len(batch)
    setting = f"{peer.layout}, nprobe {best.probes}, shortlist {best.length}"
    seconds = min(in_batch, best.seconds / len(problem.queries))
    return Entry(peer.name, peer.modules[0], setting, best.recall, cost.seconds, seconds)


def _reranked(points: np.ndarray, k: int, queries: np.ndarray, shortlists: np.ndarray) -> Any:
    """This is the kernel of `IndexRefineFlat`, without its copy of the points."""
    faiss: Any = import_module("faiss")  # Its stubs leave out the kernels.
    ids, products = np.ascontiguousarray(shortlists), np.empty(shortlists.shape, np.float32)
    pointers = map(faiss.swig_ptr, (products, queries, points, ids))
    faiss.fvec_inner_products_by_idx(*pointers, points.shape[1], *ids.shape)
    products[ids < 0] = -math.inf
    return np.take_along_axis(ids, np.argpartition(products, -k)[:, -k:], axis=1)
