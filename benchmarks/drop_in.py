"""`NearestNeighbors` against scikit-learn's own with its defaults, from `fit` to the answers."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.job_runs import Outcome
from benchmarks.rows import Row, at_least
from benchmarks.workbench import Workbench
from nnsembed.bench.machine import limit_library_threads
from nnsembed.bench.report import figure
from nnsembed.bench.timing import interleaved, timed

_SETS = "cube3", "flights8", "rootsift", "words"
# Each is a number of rows and one of queries. With None, the rows get their nearest others.
_SIZES = (
    (1000, 100),
    (1000, 1000),
    (1000, None),
    (10_000, 100),
    (10_000, 10_000),
    (10_000, None),
    (100_000, 100),
    (30_000, 30_000),
    (100_000, 10_000),
)
_K, _MOST_ROWS = 10, 110_000
_TARGET, _LARGE_TARGET, _LARGE_COUNT, _LARGE_WIDTH = 0.67, 5, 10_000, 128
_SECONDS_PER_CASE, _MOST_ROUNDS = 2, 15


def drop_in(bench: Workbench) -> Iterator[Row]:
    """`nnsembed.sklearn.NearestNeighbors` against scikit-learn's, with `fit` counted."""
    for name in _SETS:
        base = bench.arrays(name)[0]
        rows = base[np.random.default_rng(0).permutation(len(base))[:_MOST_ROWS]]
        for count, asked in _SIZES:
            # The queries are held out first, so a set that is too small gives fewer rows.
            queries, points = np.split(rows[: count + (asked or 0)], [asked or 0])
            if len(points) > _K:
                yield _against_sklearn(name, points, queries if asked else None)


def _against_sklearn(name: str, points: np.ndarray, queries: np.ndarray | None) -> Row:
    from sklearn import neighbors

    from nnsembed.sklearn import NearestNeighbors

    def job(kind: Any, **options: int) -> np.ndarray:
        return kind(n_neighbors=_K, **options).fit(points).kneighbors(queries)[0]

    jobs = partial(job, NearestNeighbors, n_jobs=1), partial(job, neighbors.NearestNeighbors)
    with limit_library_threads(1):  # scikit-learn's OpenMP has only just been loaded.
        (found, ours), (true, theirs) = map(timed, jobs)
        if rounds := min(_MOST_ROUNDS, int(_SECONDS_PER_CASE / (ours + theirs))):
            ours, theirs = interleaved(jobs, rounds)
    recall = float(np.mean(found <= true[:, -1:] * (1 + 1e-5)))
    count, width = points.shape
    is_large = min(count, len(found)) >= _LARGE_COUNT and width >= _LARGE_WIDTH
    asked = "no X" if queries is None else f"{len(queries):,} queries"
    return Row(
        f"`{name}`, {count:,} x {width}, {asked}",
        str(Outcome(ours, recall)),
        f"scikit-learn: {figure(theirs)} s",
        theirs / ours,
        at_least(_LARGE_TARGET if is_large else _TARGET),
    )
