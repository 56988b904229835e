"""What an index costs to build, store and extend."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.rows import Row, at_most, size_row, time_row
from benchmarks.workbench import COVARIANCE_CASES, HEADLINE_P, NATURAL_SETS, Case, Workbench
from nnsembed.bench.subject import build_index
from nnsembed.bench.timing import timed


def builds(bench: Workbench) -> Iterator[Row]:
    """The size of a file, and the time to add points."""
    for case in [Case(data, HEADLINE_P) for data in NATURAL_SETS] + COVARIANCE_CASES[:1]:
        problem = bench.problem(case)
        stored, given = bench.subject(case).cost.file_bytes, 4 * problem.points.size
        yield size_row(f"{case}, index file", stored, "float32", given, at_most(2.5))
    yield _adding(bench, Case("rootsift", HEADLINE_P))


def _adding(bench: Workbench, case: Case) -> Row:
    problem = bench.problem(case)
    kept = len(problem.points) * 100 // 101
    index, build = timed(lambda: build_index(replace(problem, points=problem.points[:kept]), 1))
    _, add = timed(lambda: index.add(problem.points[kept:], threads=1))
    return time_row(f"{case}, adding 1%", add, "the build", build, at_most(0.2))
