"""Whole jobs as a shell runs them, from .npy files to a file of answers."""

import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import datasets
from benchmarks.processes import NNSEMBED, peak_own_memory, run_quietly
from benchmarks.workbench import Case, Workbench
from nnsembed.bench.report import figure
from nnsembed.bench.timing import timed
from nnsembed.bench.whole_job import WholeJob
from nnsembed.errors import DataError
from nnsembed.spaces import space_for

JOIN_K = 15
_SCORED = 1000
_BRIEF_SECONDS, _BRIEF_ROUNDS = 6, 3
# numba's compiling is free for the peers, and importing these is mostly that.
_FREE_IMPORTS = ("numba", "pynndescent")

# A peer maps the points as we do, which is quicker than reading them, and touches every page.
_PEER_SCRIPT = """
import importlib, mmap, sys
import numpy as np

library, k, found, *inputs = sys.argv[1:]
importlib.import_module(library)
for path in inputs:
    rows = np.load(path, mmap_mode="r")
    rows.reshape(-1)[:: mmap.PAGESIZE // rows.itemsize].sum()
shape = len(rows), int(k)
np.savez(found, ids=np.ones(shape, np.int64), distances=np.ones(shape, np.float32))
"""


class Outcome(NamedTuple):
    """A job's time, and the recall that it delivered."""

    seconds: float
    recall: float

    def __str__(self) -> str:
        return f"{figure(self.seconds)} s at {self.recall:.3f}"


@dataclass
class JobRuns:
    """Runs one case's job. A count of queries means the first so many, and None means the join."""

    case: Case
    job: WholeJob
    data: Path
    folder: Path
    peak: int = 0  # The latest command held so many bytes of its own, if `watches_memory`.
    watches_memory: bool = False
    _overheads: dict[tuple[str, int | None], float] = field(default_factory=dict)

    def nearest(
        self, count: int | None, threads: int = 1, program: Sequence[str] = NNSEMBED
    ) -> Outcome:
        command = [*program, "nearest", str(self.data), *self._norm]
        return self._answer(command, count, threads)

    def build(self, *flags: str, threads: int = 1, program: Sequence[str] = NNSEMBED) -> float:
        """Write the index that `query` reads, and give the seconds that it took."""
        command = [*program, "build", str(self.data), *self._norm, *flags]
        return self._seconds([*command, "--threads", str(threads), "-o", str(self.index)])

    def query(self, count: int | None, program: Sequence[str] = NNSEMBED, *flags: str) -> Outcome:
        return self._answer([*program, "query", str(self.index), *flags], count, 1)

    def peer_overhead(self, library: str, count: int | None) -> float:
        """Time what a peer's script does besides building and searching: start, load and write."""
        key = "numpy" if library in _FREE_IMPORTS else library, count
        if key not in self._overheads:
            inputs = [self.data] if count is None else [self.data, self._queries(count)]
            arguments = key[0], self._k, self.folder / "peer.npz", *inputs
            self._overheads[key] = _seconds(
                [sys.executable, "-c", _PEER_SCRIPT, *map(str, arguments)]
            )
        return self._overheads[key]

    @property
    def _k(self) -> int:
        return self.job.judge.problem.k - self.job.is_join

    @property
    def _norm(self) -> list[str]:
        if self.case.metric:
            return ["--metric", self.case.metric]
        return ["--norm", self.case.norm, "--p", f"{self.case.p:g}"]

    @property
    def index(self) -> Path:
        return self.folder / "index.msgpack"

    def _seconds(self, command: list[str]) -> float:
        if not self.watches_memory:
            return _seconds(command)
        self.peak, seconds = timed(lambda: peak_own_memory(command))
        return seconds

    def _queries(self, count: int) -> Path:
        path = self.folder / f"queries{count}.npy"
        if not path.exists():
            np.save(path, self.job.queries[:count])
        return path

    def _answer(self, command: list[str], count: int | None, threads: int) -> Outcome:
        found = self.folder / "found.npz"
        asked = "--self" if count is None else str(self._queries(count))
        flags = ["-k", str(self._k), "--threads", str(threads), "-o", str(found)]
        seconds = self._seconds([*command, asked, *flags])
        with np.load(found) as answers:
            return Outcome(seconds, self.job.recall(answers["ids"][self.job.rows]))


def _seconds(command: list[str]) -> float:
    """Time a command. One hiccup would swamp a brief one, so that gets the median of a few."""
    times = [timed(lambda: run_quietly(command))[1]]
    while times[0] < _BRIEF_SECONDS and len(times) < _BRIEF_ROUNDS:
        times.append(timed(lambda: run_quietly(command))[1])
    return statistics.median(times)


@contextmanager
def job_runs(
    bench: Workbench, case: Case, counts: Sequence[int] | None, holds_out: bool = False
) -> Iterator[JobRuns]:
    """Prepare the case for jobs of `counts` queries, or with None for its join.

    With `holds_out`, the queries are taken out of the points, for a set with too few of its own.
    """
    base, queries = bench.arrays(case.data)
    with tempfile.TemporaryDirectory() as name:
        folder, data = Path(name), datasets.base_path(bench.data_folder, case.data)
        if counts and holds_out:
            queries, base = np.split(base, [max(counts)])
            np.save(data := folder / "base.npy", base)
        space, points = space_for(base, norm=case.norm, p=case.p, metric=case.metric)
        if counts is None:
            rows = np.random.default_rng(0).permutation(len(points))[:_SCORED]
            job = WholeJob.of(space, points, None, rows, JOIN_K)
        elif len(queries) < max(counts):
            raise DataError(
                f"{case.data} has {len(queries):,} queries and needs {max(counts):,}: "
                f"delete {data} to have the set made anew"
            )
        else:
            # The queries are in random order, so the first of them are a sample of every job.
            rows = np.arange(min(_SCORED, *counts))
            job = WholeJob.of(space, points, space.check(queries), rows, case.k)
        yield JobRuns(case, job, data, folder)
