"""Whole jobs against our own: through an index file, by an earlier release, and on two threads."""

from collections.abc import Iterator, Sequence

from benchmarks.job_runs import JOIN_K, JobRuns, Outcome, job_runs
from benchmarks.processes import NNSEMBED
from benchmarks.rows import Row, at_least, at_most, speed_up_row, time_row
from benchmarks.whole_jobs import JOB_CASES
from benchmarks.workbench import Case, Workbench

_FEW, _SOME, _MANY = 1000, 10_000, 100_000
_BUILD_CASES = [Case("rootsift1m", 4), Case("words", 2)]
_MATRIX_CASES = [Case("cov12", p, "schatten") for p in (1, 4)]
_THREADED = Case("rootsift1m", 4)
_JOIN = f"`--self -k {JOIN_K}`"


def job_builds(bench: Workbench) -> Iterator[Row]:
    """`build` and `query` against `nearest`, and the default `build` against `--baseline`."""
    earlier = _earlier_release(bench)
    for case in _BUILD_CASES:
        with job_runs(bench, case, [_MANY]) as runs:
            ours = _build_and_query(runs, _MANY, NNSEMBED, "--expect", str(_MANY))
            other = runs.nearest(_MANY)
            what, ratio = f"{case}, `build --expect {_MANY}`, `query`", ours.seconds / other.seconds
            yield Row(what, str(ours), f"`nearest`: {other}", ratio, at_most(1.3))
            if earlier:
                own, theirs = runs.build(), runs.build(program=earlier)
                yield time_row(f"{case}, `build`", own, "the baseline", theirs, at_most(0.5))


def job_baseline(bench: Workbench) -> Iterator[Row]:
    """`nearest` for few queries, and on matrices, against the release that `--baseline` has."""
    if not (earlier := _earlier_release(bench)):
        return
    for case in JOB_CASES:
        with job_runs(bench, case, [_FEW]) as runs:
            ours, theirs = runs.nearest(_FEW), runs.nearest(_FEW, program=earlier)
            yield speed_up(f"{case}, {_FEW:,} queries", ours, "the baseline", theirs, 1)
    for case in _MATRIX_CASES:
        for count, what in ((_SOME, f"{_SOME:,} held-out queries"), (None, _JOIN)):
            with job_runs(bench, case, [count] if count else None, holds_out=True) as runs:
                ours, theirs = runs.nearest(count), _build_and_query(runs, count, earlier)
                name = "the baseline's `build` and `query`"
                yield speed_up(f"{case}, {what}", ours, name, theirs, 2)


def job_threads(bench: Workbench) -> Iterator[Row]:
    """Two threads against one, for whole commands."""
    gain = 1.8
    for count, what in ((_MANY, f"{_MANY:,} queries"), (None, _JOIN)):
        with job_runs(bench, _THREADED, [count] if count else None) as runs:
            if count:
                two, one = runs.build(threads=2), runs.build()
                yield speed_up_row(f"{_THREADED}, `build`", two, "one thread", one, at_least(gain))
            shared, alone = runs.nearest(count, threads=2), runs.nearest(count)
            yield speed_up(f"{_THREADED}, {what}", shared, "one thread", alone, gain)


def _earlier_release(bench: Workbench) -> list[str] | None:
    if bench.baseline is None:
        bench.notes.append("The rows against an earlier release need --baseline.")
        return None
    # Without -I it would import the checkout that the suite runs in.
    return [bench.baseline, "-I", "-m", "nnsembed"]


def _build_and_query(
    runs: JobRuns, count: int | None, program: Sequence[str], *flags: str
) -> Outcome:
    building, answering = runs.build(*flags, program=program), runs.query(count, program)
    return Outcome(building + answering.seconds, answering.recall)


def speed_up(what: str, ours: Outcome, name: str, other: Outcome, target: float) -> Row:
    return Row(what, str(ours), f"{name}: {other}", other.seconds / ours.seconds, at_least(target))
