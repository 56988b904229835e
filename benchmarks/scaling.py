"""A second thread, on small data."""

import multiprocessing
import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.rows import Row, at_least
from benchmarks.workbench import NATURAL_SETS, Case, Workbench
from nnsembed.bench.report import figure
from nnsembed.bench.subject import build_index
from nnsembed.bench.timing import timed

_QUERY_REPEATS = 10


def threads(bench: Workbench) -> Iterator[Row]:
    """Two threads against one. The target is 1.8, or what two processes gain."""
    for case in (Case(data, 4) for data in NATURAL_SETS):
        subject = bench.subject(case)
        queries = np.concatenate([subject.problem.queries] * _QUERY_REPEATS)
        yield _second_thread(
            f"{case}, build on two threads", partial(build_index, subject.problem), rounds=1
        )
        yield _second_thread(
            f"{case}, query on two threads", partial(subject.index.query, queries), rounds=7
        )


def _second_thread(what: str, task: Callable[..., object], rounds: int) -> Row:
    alone, shared = partial(task, threads=1), partial(task, threads=2)
    times = [(timed(alone)[1], timed(shared)[1], _in_two_processes(alone)) for _ in range(rounds)]
    one, two, side_by_side = map(statistics.median, zip(*times, strict=True))
    machine_gain = 2 * one / side_by_side
    other = f"one thread: {figure(one)} s; two processes gain {figure(machine_gain)}"
    return Row(what, f"{figure(two)} s", other, one / two, at_least(min(1.8, machine_gain)))


def _in_two_processes(task: Callable[[], object]) -> float:
    """The seconds that `task` takes while a copy of it runs alongside."""
    context = multiprocessing.get_context("fork")
    together, seconds = context.Barrier(2), context.Array("d", 2)

    def run(place: int) -> None:
        together.wait()
        seconds[place] = timed(task)[1]

    children = [context.Process(target=run, args=(place,)) for place in range(2)]
    for child in children:
        child.start()
    for child in children:
        child.join()
        if child.exitcode:
            raise ChildProcessError(f"a timed process ended with {child.exitcode}")
    return statistics.mean(seconds[:])
