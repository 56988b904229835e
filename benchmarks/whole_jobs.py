"""From the file to the answers on one thread, against the best peer with its build counted."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.job_runs import JOIN_K, JobRuns, Outcome, job_runs
from benchmarks.rows import Row, at_least
from benchmarks.workbench import HEADLINE_P, Case, Workbench
from nnsembed.bench.peers import leaving_out
from nnsembed.bench.peers.base import PeerUnavailable
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.peers.jobs import JobPeers, measure_job_peers
from nnsembed.bench.peers.nndescent import NnDescentJoin
from nnsembed.bench.plots import plot_time_against_queries
from nnsembed.bench.report import figure
from nnsembed.bench.subject import DEFAULT_RECALL
from nnsembed.bench.whole_job import Entry, WholeJob

LARGE_SETS = ("rootsift1m", "words")
JOB_CASES = [Case(data, p) for data in LARGE_SETS for p in (1, 2, 4)]
_JOIN_CASES = [Case(data, p) for data in LARGE_SETS for p in (2, 4)]
_TARGETS = {1000: 1.5, 10_000: 1.5, 100_000: 2}  # The keys are numbers of queries.
_JOIN_TARGET = 2
_DESCENT_GROWTH = 1.2


def whole_jobs(bench: Workbench) -> Iterator[Row]:
    """`nnsembed nearest` against inverted files and a scan, with builds counted."""
    counts, curves = list(_TARGETS), {}
    for case in JOB_CASES:
        seconds: dict[str, dict[int, float]] = {"nnsembed": {}}
        with job_runs(bench, case, counts) as runs:
            peers = measure_job_peers(runs.job, counts, 1, bench.store)
            bench.note_left_out(case, peers.left_out)
            for count, target in _TARGETS.items():
                ours, theirs = runs.nearest(count), from_file_to_file(runs, peers, count)
                seconds["nnsembed"][count] = ours.seconds
                for entry in theirs:
                    seconds.setdefault(entry.name, {})[count] = entry.seconds(count)
                yield row_against_peers(f"{case}, {count:,} queries", ours, theirs, count, target)
        if case.p == HEADLINE_P:
            curves[f"{case.data}, p={case.p:g}, recall {DEFAULT_RECALL}, one thread"] = seconds
            plot_time_against_queries(bench.output_folder / "jobs.png", curves)


def joins(bench: Workbench) -> Iterator[Row]:
    """`nnsembed nearest --self` against inverted files and pynndescent."""
    for case in _JOIN_CASES:
        with job_runs(bench, case, None) as runs:
            count = len(runs.job.queries)
            peers = measure_job_peers(runs.job, [count], 1, bench.store)
            to_beat = min((entry.seconds(count) for entry in peers.entries), default=math.inf)
            with leaving_out(NnDescentJoin.name, peers.left_out):
                peers.entries.append(descend(runs.job, bench.store, to_beat))
            bench.note_left_out(case, peers.left_out)
            ours, theirs = runs.nearest(None), from_file_to_file(runs, peers, None)
            yield row_against_peers(
                f"{case}, `--self -k {JOIN_K}`", ours, theirs, count, _JOIN_TARGET
            )


def descend(job: WholeJob, store: BuildStore, to_beat: float) -> Entry:
    """Run pynndescent with ever more neighbours, until it reaches the recall or cannot win.

    A run takes minutes, so the store keeps its graph and its time.
    """
    problem = job.judge.problem
    neighbours = problem.k
    while True:
        path, cost = store.fetch(NnDescentJoin(problem.space, problem.points, 1, neighbours))
        recall = job.recall(np.load(path, mmap_mode="r")[job.rows])
        setting = f"n_neighbors {neighbours}"
        if recall >= DEFAULT_RECALL:
            library = NnDescentJoin.modules[0]
            return Entry(NnDescentJoin.name, library, setting, recall, cost.seconds, 0)
        neighbours = math.ceil(_DESCENT_GROWTH * neighbours)
        if cost.seconds > to_beat or neighbours >= len(problem.points):
            outcome = Outcome(cost.seconds, recall)
            raise PeerUnavailable(f"cannot win, as it took {outcome} with {setting}")


def from_file_to_file(runs: JobRuns, peers: JobPeers, count: int | None) -> list[Entry]:
    """Give each peer's best entry, with its script's overhead counted as building."""
    entries = [
        replace(entry, build_seconds=entry.build_seconds + runs.peer_overhead(entry.library, count))
        for entry in peers.entries
    ]
    return JobPeers(entries).best_of_each(count or len(runs.job.queries))


def row_against_peers(
    what: str, ours: Outcome, theirs: list[Entry], count: int, target: float
) -> Row:
    details = {"nnsembed": ours._asdict(), "peers": [entry.to_document(count) for entry in theirs]}
    if not theirs:
        return Row(what, str(ours), "no peer", math.nan, at_least(target), details)
    best, seconds = theirs[0], theirs[0].seconds(count)
    other = f"{best.name} ({best.setting}): {figure(seconds)} s at {best.recall:.3f}"
    return Row(what, str(ours), other, seconds / ours.seconds, at_least(target), details)
