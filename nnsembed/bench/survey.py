"""Everything that `nnsembed bench` measures on one data set."""

import time
import warnings
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from nnsembed.bench.machine import describe_machine, limit_library_threads
from nnsembed.bench.peers import Peers
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.peers.jobs import JobPeers, measure_job_peers
from nnsembed.bench.race import Race, race
from nnsembed.bench.subject import DEFAULT_RECALL, Subject, nearest
from nnsembed.bench.sweep import Trial, fastest
from nnsembed.bench.timing import timed
from nnsembed.bench.whole_job import WholeJob
from nnsembed.errors import DataError, NnsembedWarning

_MOST_QUERIES = 1000
_COMPARED_RECALLS = (0.9, DEFAULT_RECALL, 0.99)
_LATENCY_SECONDS = 1


def hold_out(points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The points to index, and up to a tenth of them taken out at random to be the queries."""
    if len(points) < 2:
        raise DataError("one point leaves none to hold out: pass QUERIES too")
    count = min(_MOST_QUERIES, max(1, len(points) // 10))
    chosen = np.random.default_rng(seed).choice(len(points), count, replace=False)
    return points[np.delete(np.arange(len(points)), chosen)], points[chosen]


def sample_rows(count: int, seed: int) -> np.ndarray:
    """The rows of `count` queries, or a random sample if that is more than a measurement needs."""
    if count <= _MOST_QUERIES:
        return np.arange(count)
    message = f"measuring on {_MOST_QUERIES:,} of the {count:,} queries"
    warnings.warn(message, NnsembedWarning, stacklevel=1)
    return np.random.default_rng(seed).choice(count, _MOST_QUERIES, replace=False)


def survey(subject: Subject, peers: Peers) -> dict[str, Any]:
    """The figures, as a document that JSON can hold."""
    outcome = race(subject, peers.methods, _COMPARED_RECALLS, whole_curves=True)
    results = outcome.results()
    for trial, result in zip(outcome.ours, results, strict=False):
        result.update(_latency(trial))
    problem = subject.problem
    builds = {"nnsembed": subject.cost} | peers.builds
    return {
        "machine": describe_machine(),
        "problem": {
            "norm": problem.space.name,
            "p": problem.space.p,
            **({"metric": problem.space.metric.name} if problem.space.metric else {}),
            "points": len(problem.points),
            "shape": problem.space.shape,
            "dtype": problem.points.dtype.name,
            "queries": len(problem.queries),
            "k": problem.k,
            "threads": subject.threads,
        },
        "builds": {name: asdict(cost) for name, cost in builds.items()},
        "results": results,
        "against_best_peer": _comparisons(outcome),
        "left_out": peers.left_out,
    }


def survey_job(
    job: WholeJob, threads: int, store: BuildStore | None, **options: Any
) -> dict[str, Any]:
    """Time `nearest` on all the queries, and given a store for their builds the peers too."""
    problem, count = job.judge.problem, len(job.queries)
    with limit_library_threads(threads):
        found, seconds = timed(lambda: nearest(problem, job.queries, threads=threads, **options))
    own = {"method": "nnsembed nearest", "setting": f"--recall {DEFAULT_RECALL}"}
    own_figures = {"recall": job.recall(found.ids[job.rows]), "seconds": seconds}
    peers = JobPeers() if store is None else measure_job_peers(job, [count], threads, store)
    best = peers.best_of_each(count)
    return {
        "queries": count,
        "results": [own | own_figures, *(entry.to_document(count) for entry in best)],
        "against_best_peer": (
            {"peer": best[0].name, "speed_ratio": best[0].seconds(count) / seconds}
            if best
            else None
        ),
        "left_out": peers.left_out,
    }


def _latency(trial: Trial) -> dict[str, float]:
    """Of queries asked one at a time."""
    deadline, times = time.perf_counter() + _LATENCY_SECONDS, []
    for row in range(len(trial.queries)):
        times.append(
            timed(partial(trial.method.search, trial.queries[row : row + 1], trial.knob))[1]
        )
        if time.perf_counter() > deadline:
            break
    median, tail = 1000 * np.percentile(times, [50, 99])
    return {"latency_median_ms": float(median), "latency_p99_ms": float(tail)}


def _comparisons(outcome: Race) -> list[dict[str, Any]]:
    """The plain request for each recall, against the peers' fastest setting that reaches it."""
    return [
        {
            "recall": recall,
            "peer": peer.method.name,
            "speed_ratio": own.speed / peer.speed,
            "recall_delivered": own.score.recall,
        }
        for recall, own in outcome.requests.items()
        if (peer := fastest(outcome.theirs, recall))
    ]
