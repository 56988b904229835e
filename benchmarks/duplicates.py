"""Near-duplicates, from the file to the pairs, on one thread."""

import math
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import nnsembed
from benchmarks import datasets
from benchmarks.job_runs import Outcome
from benchmarks.processes import NNSEMBED, run_quietly
from benchmarks.rows import Row, at_least, speed_up_row
from benchmarks.whole_jobs import LARGE_SETS
from benchmarks.workbench import Workbench
from nnsembed.bench.peers.inverted_files import FaissIvfFlat
from nnsembed.bench.subject import DEFAULT_RECALL
from nnsembed.bench.timing import interleaved, timed
from nnsembed.spaces import LpSpace

_SCORED, _TIMED = 2000, 20_000
_LIST_SHARES = 0.5, 1, 2
_TARGET = at_least(2)

_TREE_SCRIPT = """
import sys
import numpy as np
from scipy.spatial import cKDTree

points, radius = np.load(sys.argv[1]), float(sys.argv[2])
np.savez(sys.argv[3], cKDTree(points).query_pairs(radius, output_type="ndarray"))
"""


class _Sample(NamedTuple):
    """Some points, the median distance to their nearest others, and their pairs within that."""

    rows: np.ndarray
    radius: float
    pairs: int

    @classmethod
    def of(cls, points: np.ndarray) -> "_Sample":
        rows = np.sort(np.random.default_rng(0).permutation(len(points))[:_SCORED])
        index = nnsembed.build(points, method="scan", expect=len(rows))
        radius = float(np.median(index.query(points[rows], 2, exact=True).distances[:, 1]))
        return cls(
            rows, radius, len(index.pairs(points[rows], within=radius, exact=True)) - len(rows)
        )


def duplicates(bench: Workbench) -> Iterator[Row]:
    """`--self --within` against faiss's range search, and `--pairs` against a k-d tree."""
    with tempfile.TemporaryDirectory() as folder:
        yield from _against_a_tree(bench, Path(folder))
        for data in LARGE_SETS:
            yield _against_faiss(bench, data, Path(folder))


def _command(path: Path, radius: float, output: Path, *flags: str) -> list[str]:
    arguments = "nearest", path, "--self", "--within", radius, "--threads", 1, "-o", output
    return [*NNSEMBED, *map(str, arguments), *flags]


def _against_a_tree(bench: Workbench, folder: Path) -> Iterator[Row]:
    from scipy.spatial import cKDTree

    points, path = bench.arrays("cube3")[0], datasets.base_path(bench.data_folder, "cube3")
    radius = _Sample.of(points).radius
    script = [sys.executable, "-c", _TREE_SCRIPT, str(path), str(radius), str(folder / "peer.npz")]
    commands = _command(path, radius, folder / "found.npz", "--pairs", "--exact"), script
    ours, theirs = interleaved([partial(run_quietly, each) for each in commands], 5)
    with np.load(folder / "found.npz") as found, np.load(folder / "peer.npz") as peer:
        assert len(found["ids"]) == len(peer["arr_0"])
    what, name = "`cube3`, `--pairs --exact`", "`cKDTree.query_pairs`"
    yield speed_up_row(what, ours, name, theirs, _TARGET)
    ours, theirs = interleaved(
        [
            lambda: nnsembed.build(points, threads=1).pairs(within=radius, exact=True, threads=1),
            lambda: cKDTree(points).query_pairs(radius, output_type="ndarray"),
        ],
        5,
    )
    yield speed_up_row("`cube3`, `build` and `pairs` in Python", ours, name, theirs, _TARGET)


def _against_faiss(bench: Workbench, data: str, folder: Path) -> Row:
    import pyarrow.feather

    points, path = bench.arrays(data)[0], datasets.base_path(bench.data_folder, data)
    sample, output = _Sample.of(points), folder / "found.arrow"
    seconds = timed(partial(run_quietly, _command(path, sample.radius, output)))[1]
    queries = pyarrow.feather.read_table(output, ["query"])["query"].to_numpy()
    ours = Outcome(seconds, np.isin(queries, sample.rows).sum() / sample.pairs)
    theirs, setting = min(_range_search(bench, points, sample, share) for share in _LIST_SHARES)
    what, other = f"`{data}`, p=2, `--self --within`", f"faiss ({setting}): {theirs}"
    return Row(what, str(ours), other, theirs.seconds / ours.seconds, _TARGET)


def _range_search(
    bench: Workbench, points: np.ndarray, sample: _Sample, share: float
) -> tuple[Outcome, str]:
    """Count the build and the search at the least nprobe. Loading and writing are free."""
    import faiss

    path, cost = bench.store.fetch(FaissIvfFlat(LpSpace(2.0, points.shape[1]), points, 1, share))
    index: Any = faiss.read_index(str(path))
    recall = 0.0
    faiss.omp_set_num_threads(1)
    index.nprobe = 0
    while recall < DEFAULT_RECALL and index.nprobe < index.nlist:
        index.nprobe = max(index.nprobe + 1, math.floor(1.15 * index.nprobe))
        found = index.range_search(points[sample.rows], sample.radius**2)[2]
        recall = (len(found) - len(sample.rows)) / sample.pairs
    batch = np.ascontiguousarray(points[:: max(1, len(points) // _TIMED)])
    seconds = timed(partial(index.range_search, batch, sample.radius**2))[1]
    total = cost.seconds + seconds * len(points) / len(batch)
    return Outcome(total, recall), f"IVF{index.nlist},Flat, nprobe {index.nprobe}"
