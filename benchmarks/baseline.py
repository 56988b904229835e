"""This release against an earlier one. Each runs in a process of its own, and they take turns."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

from scipy import sparse

from benchmarks import datasets
from benchmarks.rows import Row, at_most, time_row
from benchmarks.workbench import NATURAL_SETS, Workbench
from nnsembed.errors import NnsembedError

_WORKER = """
import json, sys, time, warnings
import numpy as np, scipy.sparse, nnsembed
from functools import partial

warnings.simplefilter("ignore")
build, nearest = partial(nnsembed.build, threads=1), partial(nnsembed.nearest, threads=1)
for line in sys.stdin:
    code = compile(json.loads(line), "job", "exec")
    start = time.perf_counter()
    exec(code)
    print(time.perf_counter() - start, flush=True)
"""
_SECONDS_PER_JOB, _MOST_ROUNDS = 1.0, 41


class _Jobs(NamedTuple):
    """Statements about the points `x` and the queries `q` of one data set."""

    data: str
    options: str  # They are the keywords of the build.
    requests: tuple[str, ...] = ("ask(q)",)
    setup: str = ""


_ALL_REQUESTS = (
    "ask(q)",
    "ask(q, recall=0.99)",
    "ask(q[:300], exact=True)",
    "ask(q[:500], c=1.5)",
    "ask(q, allow=draw < 0.01)",
    "ask(q, allow=draw < 0.05)",
    "ask(q, allow=draw < 0.5)",
    "ask(q, within=radius)",
    "ask(q, p=2)",
    "[ask(one) for one in q]",
    "[ask(one, allow=some) for one in q]",
    "index.neighbour_graph(threads=1)",
)
_DRAW = "draw = np.random.default_rng(0).random(len(x)); some = draw < 0.05"
_RADIUS = "radius = np.median(nearest(x, q[:50], p=4).distances[:, -1])"
_EXACT = ("ask(q, exact=True)", "[ask(one) for one in q]")
_NEAREST = tuple(
    f"nearest(x[:{rows}], q[:{count}], p=2)"
    for rows in (1000, 10_000, 100_000)
    for count in (1, 100, 1000)
)
_JOBS = [
    *(_Jobs(data, "p=4", _ALL_REQUESTS, f"{_DRAW}; {_RADIUS}") for data in NATURAL_SETS),
    _Jobs("fashion", "p=1"),
    _Jobs("fashion", "p=np.inf", ("ask(q[:300])",)),
    _Jobs("rootsift", "p=2", ("ask(q)", *_NEAREST)),
    _Jobs("text", "p=8"),
    _Jobs("spikes", "p=8, calibrate=q[::2]", ("ask(q[1::2], 1)",)),
    _Jobs("cov12", "norm='schatten', p=1", ("ask(q[:500])", "ask(q[:100], c=1.5)")),
    _Jobs(
        "cov12",
        "norm='riemann'",
        ("ask(q[:100])",),
        "x, q = (each + 1e-6 * np.eye(12) for each in (x, q))",
    ),
    _Jobs("eeg64", "norm='schatten', p=1", ("nearest(x, q, norm='schatten', p=1)",)),
    _Jobs("cube3", "p=2", _EXACT),
    _Jobs("flights8", "p=4", _EXACT),
    _Jobs("tfidf", "p=1", ("ask(q)",)),
    _Jobs("planted", "p=4, radius=1.4", ("ask(q, near=True)",)),
]


def baseline(bench: Workbench) -> Iterator[Row]:
    """Every kind of build and request, against the release that `--baseline` has."""
    if bench.baseline is None:
        bench.notes.append("This section needs --baseline.")
        return
    with _start(sys.executable) as ours, _start(bench.baseline) as theirs:
        for data, options, requests, setup in _JOBS:
            for worker in (ours, theirs):
                _run(worker, f"{_loading(bench, data)}\n{setup}")
            building = f"index = build(x, {options}); ask = partial(index.query, threads=1)"
            for code in (building, *requests):
                what = f"`{data}`, {options}: `{'build' if code is building else code}`"
                own, other = _take_turns(ours, theirs, code)
                yield time_row(what, own, "the baseline", other, at_most(1 / 0.9))


def _loading(bench: Workbench, data: str) -> str:
    stems = [bench.data_folder.resolve() / f"{data}.{part}" for part in ("base", "queries")]
    if data != "tfidf":
        datasets.load(bench.data_folder, data)
        return f"x, q = map(np.load, {[f'{stem}.npy' for stem in stems]})"
    for stem, rows in zip(stems, datasets.tfidf(), strict=True):
        sparse.save_npz(stem, rows, compressed=False)
    return f"x, q = map(scipy.sparse.load_npz, {[f'{stem}.npz' for stem in stems]})"


def _take_turns(
    ours: "subprocess.Popen[str]", theirs: "subprocess.Popen[str]", code: str
) -> list[float]:
    """Give the median seconds of each. A quick job's first round only warms it up."""
    rounds = [[_run(ours, code), _run(theirs, code)]]
    if (longest := max(rounds[0])) < 2 * _SECONDS_PER_JOB:
        count = min(_MOST_ROUNDS, 3 + int(_SECONDS_PER_JOB / longest))
        rounds = [[_run(ours, code), _run(theirs, code)] for _ in range(count)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def _start(python: str) -> "subprocess.Popen[str]":
    environment, pipe = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, subprocess.PIPE
    command = [python, "-I", "-c", _WORKER]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True)


def _run(worker: "subprocess.Popen[str]", code: str) -> float:
    assert worker.stdin and worker.stdout
    print(json.dumps(code), file=worker.stdin, flush=True)
    if not (seconds := worker.stdout.readline()):
        raise NnsembedError(f"a release failed to run {code!r}")
    return float(seconds)
