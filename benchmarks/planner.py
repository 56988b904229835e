"""The planner's choice for a whole job, against every method that could be forced instead."""

import multiprocessing
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

import nnsembed
from benchmarks.rows import Row, at_most, time_row
from benchmarks.workbench import Case, Workbench
from nnsembed.bench.timing import interleaved, timed
from nnsembed.methods import choosable

_QUICK_SECONDS = 0.5  # Shorter jobs take turns for several rounds.


class _Jobs(NamedTuple):
    case: Case
    rows: int | None  # None takes them all.
    counts: tuple[int, ...]


_JOBS = [
    *(_Jobs(Case("rootsift", 2), rows, (1, 100, 10_000)) for rows in (1000, 10_000)),
    _Jobs(Case("rootsift", 4), 100_000, (1, 100, 1000, 10_000, 30_000, 100_000)),
    _Jobs(Case("fashion", 1), None, (100, 10_000, 30_000)),
    _Jobs(Case("text", 2), None, (100, 3000, 10_000, 30_000)),
    _Jobs(Case("spikes", 8), None, (1000, 10_000)),
    _Jobs(Case("cov12", 1, "schatten"), None, (100, 1000, 10_000)),
    _Jobs(Case("cube3", 2), None, (10, 300, 100_000)),
    _Jobs(Case("flights8", 4), None, (10, 300, 100_000)),
]


def planner(bench: Workbench) -> Iterator[Row]:
    """`nearest` with no `--method`, against the quickest of the forced methods."""
    for case, rows, counts in _JOBS:
        problem = bench.problem(case)
        points = problem.points[:rows]
        for count in counts:
            queries = np.resize(problem.queries, (count, *problem.space.shape))
            job = partial(
                nnsembed.nearest, points, queries, case.k, norm=case.norm, p=case.p, threads=1
            )
            yield against_forced(f"{case}, {len(points):,} points, {count:,} queries", job)


def against_forced(what: str, job: Callable[..., object]) -> Row:
    """A forced method that takes much longer than the planner's choice is stopped there."""
    _, chosen = timed(job)
    limit = 1.5 * chosen + _QUICK_SECONDS / 10
    forced = {name: _seconds(partial(job, method=name), limit) for name in choosable()}
    best = min(forced, key=forced.__getitem__)
    if chosen < _QUICK_SECONDS:
        rivals = [name for name, seconds in forced.items() if seconds < np.inf]
        tasks: list[Callable[[], object]] = [job, *(partial(job, method=name) for name in rivals)]
        chosen, *others = interleaved(tasks, 7)
        forced = dict(zip(rivals, others, strict=True))
        best = min(forced, key=forced.__getitem__)
    elif chosen > forced[best]:  # One slow spell of the machine must not decide it.
        chosen = statistics.mean([chosen, timed(job)[1]])
    return time_row(what, chosen, f"`--method {best}`", forced[best], at_most(1.3))


def _seconds(task: Callable[[], object], limit: float) -> float:
    """Time a task in a child process. It is inf if it is refused or outlasts the limit."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def report() -> None:
        try:
            sender.send(timed(task)[1])
        except nnsembed.UsageError:
            sender.send(np.inf)

    child = context.Process(target=report)
    child.start()
    seconds = receiver.recv() if receiver.poll(limit) else np.inf
    child.kill()
    child.join()
    return seconds
