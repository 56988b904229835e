"""Sparse rows, other exponents, and positive definite matrices."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import save_npz

import nnsembed
from benchmarks import datasets
from benchmarks.processes import NNSEMBED, peak_memory
from benchmarks.rows import Row, at_least, at_most, size_row, speed_row, speed_up_row, time_row
from benchmarks.workbench import INF, Case, Workbench
from nnsembed.bench.race import race
from nnsembed.bench.subject import DEFAULT_RECALL
from nnsembed.bench.sweep import fastest
from nnsembed.bench.timing import interleaved

_TIMED_FOR_SKLEARN = 100  # queries
_RIDGE = 1e-6


def sparse(_bench: Workbench) -> Iterator[Row]:
    """Exact queries on `tfidf` against scikit-learn's at p=1, and what the index costs."""
    from sklearn.neighbors import NearestNeighbors

    points, queries = datasets.tfidf()
    brute = NearestNeighbors(n_neighbors=10, algorithm="brute", p=1, n_jobs=1).fit(points)
    for p in (0.5, 1, 2, 4, INF):
        ask = partial(nnsembed.build(points, p=p).query, queries, threads=1)
        ours, theirs = interleaved(
            [ask, partial(brute.kneighbors, queries[:_TIMED_FOR_SKLEARN])], 3
        )
        theirs *= queries.shape[0] / _TIMED_FOR_SKLEARN
        yield speed_up_row(f"`tfidf`, p={p:g}", ours, "scikit-learn, p=1", theirs, at_least(20))

    given = sum(array.nbytes for array in (points.data, points.indices, points.indptr))
    with tempfile.TemporaryDirectory() as folder:
        data, index = Path(folder) / "rows.npz", Path(folder) / "index"

        def peak_of(rows: Any) -> int:
            save_npz(data, rows, compressed=False)
            return peak_memory([*NNSEMBED, "build", str(data), "-o", str(index)])

        idle = peak_of(points[:10])
        peak, size = peak_of(points) - idle, index.stat().st_size
    what = "`tfidf`, the build's peak memory beyond that of ten rows"
    yield size_row(what, peak, "the CSR arrays", given, at_most(5))
    yield size_row("`tfidf`, index file", size, "the CSR arrays", given, at_most(5))

    def first_answer(rows: Any) -> None:
        nnsembed.build(rows).query(queries[:1])

    tenth = points[: points.shape[0] // 10]
    whole, part = interleaved([partial(first_answer, rows) for rows in (points, tenth)], 7)
    yield time_row("`tfidf`, build and first query", whole, "a tenth of it", part, at_most(13))


def other_p(bench: Workbench) -> Iterator[Row]:
    """`query --p` on an index built at p=2, after its first use, against one built for that p."""
    for data in ("rootsift", "text"):
        index = bench.subject(Case(data, 2)).index
        for p in (1, 1.5, 4, 8):
            own = bench.subject(case := Case(data, p))
            ask = partial(index.query, own.problem.queries, p=p, threads=1)
            recall = own.judge.score(ask().ids).recall
            ours, theirs = interleaved([ask, partial(own.query, own.problem.queries)], 5)
            yield speed_up_row(
                f"{case}, recall {recall:.3f}", ours, "its own", theirs, at_least(0.5)
            )


def below_one(bench: Workbench) -> Iterator[Row]:
    """The plain request at p=0.5 against the best peer."""
    for case in (Case("fashion", 0.5), Case("rootsift", 0.5)):
        outcome = race(bench.subject(case), bench.peers(case).methods, [DEFAULT_RECALL])
        if theirs := fastest(outcome.theirs, DEFAULT_RECALL):
            yield speed_row(str(case), outcome.requests[DEFAULT_RECALL], theirs, at_least(3))


def riemann(bench: Workbench) -> Iterator[Row]:
    """The affine-invariant distance against pyRiemann, which computes every pair."""
    from pyriemann.geometry.distance import pairwise_distance

    problem = bench.problem(Case("cov12", 2, "schatten"))
    points, queries = (each + _RIDGE * np.eye(12) for each in (problem.points, problem.queries))
    index = nnsembed.build(points, norm="riemann")
    asks = [partial(index.query, queries, p=p, threads=1) for p in (2, 1, INF)]
    theirs, *ours = interleaved([partial(pairwise_distance, queries[:1], points), *asks], 3)
    what = "`cov12` with a ridge"
    yield speed_up_row(f"{what}, p=2", ours[0], "pyRiemann", theirs * len(queries), at_least(1000))
    for p, own in zip((1, INF), ours[1:], strict=True):
        yield speed_up_row(f"{what}, p={p:g}", own, "at p=2", ours[0], at_least(0.25))
    trials = bench.problem(Case("eeg64", 2, "schatten")).points[:200]
    whole = partial(nnsembed.nearest, trials, norm="riemann", threads=1)
    own, theirs = interleaved([whole, partial(pairwise_distance, trials)], 3)
    yield speed_up_row("200 of `eeg64`, `nearest --self`", own, "pyRiemann", theirs, at_least(10))
