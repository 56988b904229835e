"""Jobs on which a user would reach for a line of scikit-learn, NumPy or SciPy."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

import nnsembed
from benchmarks.rows import Row, at_least, at_most, size_row, speed_up_row, time_row
from benchmarks.workbench import INF, Case, Workbench
from nnsembed.bench.scoring import Problem
from nnsembed.bench.subject import build_index
from nnsembed.bench.timing import interleaved
from nnsembed.spaces import SchattenSpace
from nnsembed.spaces.spectra import spectrum_norms

_ROWS = 1000, 10_000, 100_000
_QUERIES = 1, 10, 100, 1000, 10_000
# scikit-learn's time is linear in the queries, so it is timed on at most this many pairs.
_MOST_PAIRS = {1: 1e7, 2: 1e8, 4: 2e5}
_SIDES = 4, 12, 32, 64, 116, 256, 1024


def nearest(bench: Workbench) -> Iterator[Row]:
    """`nnsembed.nearest` against scikit-learn's brute force, fitting included."""
    from sklearn.neighbors import NearestNeighbors

    def brute_force(points: np.ndarray, queries: np.ndarray, p: float) -> None:
        NearestNeighbors(n_neighbors=10, algorithm="brute", p=p, n_jobs=1).fit(points).kneighbors(
            queries
        )

    for p, factor in ((1, 1), (2, 1 / 1.5), (4, 5)):
        whole = bench.problem(Case("rootsift", p)).points
        for rows in _ROWS:
            for count in _QUERIES:
                points, queries = whole[:rows], whole[-count:]
                some = min(count, max(2, int(_MOST_PAIRS[p] / rows)))
                ours, theirs = interleaved(
                    [
                        partial(nnsembed.nearest, points, queries, p=p, threads=1),
                        partial(brute_force, points, queries[:some], p),
                    ],
                    3 if rows * count > 1e5 else 7,
                )
                what = f"{rows:,} rows of `rootsift`, {count:,} queries, p={p}"
                name = "scikit-learn" + f", from {some:,} queries" * (some < count)
                yield speed_up_row(what, ours, name, theirs * count / some, at_least(factor))


def few_matrices(bench: Workbench) -> Iterator[Row]:
    """A few hundred large matrices, against a batched NumPy scan for 20 queries."""
    for data in ("eeg64", "corr116", "states32"):
        for p in (1, INF):
            case = Case(data, p, "schatten")
            yield from matrix_rows(str(case), bench.problem(case))


def matrix_rows(what: str, problem: Problem) -> Iterator[Row]:
    points, queries, p = problem.points, problem.queries, problem.space.p
    one_step = partial(nnsembed.nearest, points, queries, norm="schatten", p=p, threads=1)
    tasks = partial(build_index, problem, 1), one_step, partial(_numpy_scan, points, queries, p)
    building, ours, theirs = interleaved(tasks, 3)
    yield time_row(f"{what}, `build`", building, "NumPy", theirs, at_most(1))
    yield speed_up_row(f"{what}, `nearest`", ours, "NumPy", theirs, at_least(2))


def sides(bench: Workbench) -> Iterator[Row]:
    """Nuclear distances between Hermitian matrices, against NumPy's `eigvalsh`."""
    rng = np.random.default_rng(0)
    for kind in ("real", "complex"):
        for side in _SIDES:
            real, imaginary = rng.normal(size=(2, 2 + 300_000 // side**2, side, side))
            stack = real if kind == "real" else real + 1j * imaginary
            query, points = np.split(stack + stack.conj().mT, [1])
            distances = partial(SchattenSpace(1, (side, side)).distances, query, points)
            ours, theirs = interleaved([distances, partial(_numpy_scan, points, query, 1)], 5)
            what = f"{len(points):,} {kind} matrices of side {side}"
            yield speed_up_row(what, ours, "NumPy", theirs, at_least(1))


def low_dimension(bench: Workbench) -> Iterator[Row]:
    """Exact queries, building and size against SciPy's k-d tree."""
    for data, factor in (("cube3", 2), ("flights8", 4)):
        for p in (1, 2, 4, INF):
            subject = bench.subject(case := Case(data, p))
            problem, tree = subject.problem, cKDTree(subject.problem.points)
            exactly = partial(subject.query, problem.queries, exact=True)
            ours, theirs = interleaved(
                [exactly, partial(tree.query, problem.queries, problem.k, p=p)], 15
            )
            yield speed_up_row(f"{case}, `--exact`", ours, "`cKDTree`", theirs, at_least(factor))
        yield _one_query_a_call(bench, Case(data, 2), tree)
        ours, theirs = interleaved(
            [partial(build_index, problem, 1), partial(cKDTree, problem.points)], 5
        )
        yield time_row(f"`{data}`, `build`", ours, "`cKDTree`", theirs, at_most(2))
        stored, given = subject.cost.file_bytes, problem.points.nbytes
        yield size_row(f"`{data}`, index file", stored, "the data", given, at_most(2.5))


def _one_query_a_call(bench: Workbench, case: Case, tree: cKDTree) -> Row:
    subject = bench.subject(case)

    def singly(ask: Callable[[np.ndarray, int], object]) -> object:
        return [ask(query, case.k) for query in subject.problem.queries]

    tasks = [partial(singly, ask) for ask in (subject.index.query, tree.query)]
    ours, theirs = interleaved(tasks, 15)
    return speed_up_row(f"{case}, one query a call", ours, "`cKDTree`", theirs, at_least(1))


def _numpy_scan(points: np.ndarray, queries: np.ndarray, p: float) -> None:
    for query in queries:
        np.argsort(spectrum_norms(np.linalg.eigvalsh(points - query), p))
