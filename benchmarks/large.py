"""Ten million points, shards and clusters."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import nnsembed
from benchmarks.job_costs import speed_up
from benchmarks.job_runs import JobRuns, Outcome, job_runs
from benchmarks.processes import NNSEMBED
from benchmarks.rows import Row, at_least, at_most, size_row, speed_up_row, time_row
from benchmarks.whole_jobs import from_file_to_file, row_against_peers
from benchmarks.workbench import HEADLINE_P, Case, Workbench
from nnsembed.bench.peers.jobs import measure_job_peers
from nnsembed.bench.timing import interleaved

MILLION, TEN_MILLION = Case("rootsift1m", HEADLINE_P), Case("rootsift10m", HEADLINE_P)
SOME, MANY = 10_000, 100_000
_SHARDS = {MILLION: 8, TEN_MILLION: 64}
_MOST_MEMORY = 1_500_000_000


def ten_million(bench: Workbench) -> Iterator[Row]:
    """`nearest` on ten million points against the peers, and the memory that it takes."""
    with job_runs(bench, TEN_MILLION, [SOME, MANY]) as runs:
        peers, runs.watches_memory = measure_job_peers(runs.job, [SOME, MANY], 1, bench.store), True
        bench.note_left_out(TEN_MILLION, peers.left_out)
        for count in (SOME, MANY):
            what, ours = f"{TEN_MILLION}, {count:,} queries", runs.nearest(count)
            yield row_against_peers(what, ours, from_file_to_file(runs, peers, count), count, 2)
            yield _memory(runs, what)


def shards(bench: Workbench) -> Iterator[Row]:
    """One file of a million points and of ten million, and the same in shards."""
    with job_runs(bench, MILLION, [MANY]) as runs:
        on_a_million = runs.build("--method", "ivf")
        runs.build(threads=2)
        yield _against_one_file(runs)
    with job_runs(bench, TEN_MILLION, [MANY]) as runs:
        runs.watches_memory, what = True, f"{TEN_MILLION}, `build`"
        yield time_row(what, runs.build(), f"{MILLION}, `--method ivf`", on_a_million, at_most(12))
        yield _memory(runs, what)
        found, what = runs.query(MANY), f"{TEN_MILLION}, `query` of {MANY:,}"
        yield Row(what, str(found), "", found.recall, at_least(0.93))
        yield _memory(runs, what)
        yield _against_one_file(runs)


def cluster(bench: Workbench) -> Iterator[Row]:
    """Two local Dask workers against one, each on one thread."""
    times = {}
    for workers in (1, 2):
        with job_runs(bench, TEN_MILLION, [MANY]) as runs, _dask(workers) as address:
            there = "--scheduler", address
            building = runs.build("--shards", str(_SHARDS[TEN_MILLION]), *there)
            times[workers] = building, runs.query(MANY, NNSEMBED, *there)
    (slow, alone), (quick, shared), what = times[1], times[2], f"{TEN_MILLION} in shards"
    yield speed_up_row(f"{what}, `build`", quick, "one worker", slow, at_least(1.7))
    yield speed_up(f"{what}, {MANY:,} queries", shared, "one worker", alone, 1.7)


def _memory(runs: JobRuns, what: str) -> Row:
    return size_row(f"{what}, `RssAnon`", runs.peak, "the limit", _MOST_MEMORY, at_most(1))


def _against_one_file(runs: JobRuns) -> Row:
    whole, count = nnsembed.load(runs.index), _SHARDS[runs.case]
    points, output = runs.job.judge.problem.points, runs.folder / "sharded.msgpack"
    sharded = nnsembed.build(points, p=runs.case.p, shards=count, output=output)
    ours, theirs = query_outcomes(runs, sharded, whole)
    return speed_up(
        f"{runs.case}, {SOME:,} queries on {count} shards", ours, "one file", theirs, 0.7
    )


def query_outcomes(runs: JobRuns, *indexes: nnsembed.Index) -> list[Outcome]:
    asks = [partial(index.query, runs.job.queries[:SOME], threads=1) for index in indexes]
    recalls = [runs.job.recall(ask().ids[runs.job.rows]) for ask in asks]
    return list(map(Outcome, interleaved(asks, 3), recalls))


@contextmanager
def _dask(workers: int) -> Iterator[str]:
    """Start a scheduler and its workers on loopback, and give its address."""
    from distributed import Client

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        card = Path(folder) / "scheduler.json"

        def start(program: str, *flags: str) -> None:
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", f"distributed.cli.{program}", *local, *flags]
            command += ["--scheduler-file", str(card)]
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=folder)
            stack.enter_context(process)
            stack.callback(process.kill)

        start("dask_scheduler", "--port", "0")
        for _ in range(workers):
            start("dask_worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "0")
        with Client(scheduler_file=str(card), set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
            address = client.scheduler.address
        yield address
