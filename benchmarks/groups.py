"""What groups and gaps cost beside a plain query, on a default index and one thread."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import nnsembed
from benchmarks.job_runs import Outcome
from benchmarks.rows import Row, at_most
from benchmarks.whole_jobs import LARGE_SETS
from benchmarks.workbench import HEADLINE_P, Workbench
from nnsembed.bench.report import figure
from nnsembed.bench.timing import interleaved, timed
from nnsembed.recall.estimate import hits_and_dues

_QUERIES, _SCORED = 10_000, 500
_GROUP_COUNTS = 10, 1000, 100_000
_COPIES, _NOISE = 20, 0.1  # The copies lie this share of a nearest neighbour's distance apart.
_TARGET = at_most(3)


def groups(bench: Workbench) -> Iterator[Row]:
    """`--group`, `--one-per-group` and `--gap`, each against the plain request."""
    for data in LARGE_SETS:
        points, queries = bench.arrays(data)
        yield from _own_groups(data, points, queries[:_QUERIES])
        yield from _near_copies(data, points, queries[:_QUERIES])


def _own_groups(data: str, points: np.ndarray, queries: np.ndarray) -> Iterator[Row]:
    plain, rng = nnsembed.build(points, p=HEADLINE_P), np.random.default_rng(0)
    for count in _GROUP_COUNTS:
        # A cluster is the cell of a random point, so the clusters differ much in size.
        centres = points[rng.choice(len(points), min(count, len(points)), replace=False)]
        kinds = {
            "random": [rng.integers(count, size=len(each)) for each in (points, queries)],
            "clustered": [
                nnsembed.nearest(centres, each, 1).ids[:, 0] for each in (points, queries)
            ],
        }
        for kind, (keys, own) in kinds.items():
            index = _with_groups(plain, keys)
            for group in "same", "other":
                what = f"`{data}`, `--group {group}`, {count:,} {kind} groups"
                yield _query_row(what, index, queries, own, group=group)


def _near_copies(data: str, points: np.ndarray, queries: np.ndarray) -> Iterator[Row]:
    originals, rng = points[: len(points) // _COPIES], np.random.default_rng(0)
    apart = np.median(nnsembed.nearest(originals, queries[:_SCORED], 1).distances)
    copies = originals.repeat(_COPIES, axis=0)
    copies += rng.standard_normal(copies.shape, np.float32) * (
        _NOISE * apart / np.sqrt(2 * copies.shape[1])
    )
    index = nnsembed.build(copies, p=HEADLINE_P, groups=np.arange(len(copies)) // _COPIES)
    what = f"`{data}`, `--one-per-group`, groups of {_COPIES} near copies"
    yield _query_row(what, index, queries, None, one_per_group=True)
    index = nnsembed.build(points, p=HEADLINE_P)
    found, seconds = timed(partial(index.neighbour_graph, gap=_COPIES, threads=1))
    true = index.query(points[:_SCORED], 2 * _COPIES + 11, exact=True)
    is_far = abs(true.ids - np.arange(len(true.ids))[:, None]) > _COPIES
    recall = _recall(
        found.distances[:_SCORED], np.sort(np.where(is_far, true.distances, np.inf))[:, :10]
    )
    plain = timed(partial(index.neighbour_graph, threads=1))[1]
    yield _row(f"`{data}`, `--self --gap {_COPIES}`", Outcome(seconds, recall), plain)


def _with_groups(index: nnsembed.Index, keys: np.ndarray) -> nnsembed.Index:
    """A build does not depend on the groups, so one serves them all."""
    snapshot = index._whole("query")
    (segment,) = snapshot.segments
    rows = replace(segment.rows, tags=segment.rows.tags._replace(groups=keys))
    return nnsembed.Index(snapshot.with_segments([replace(segment, rows=rows)]))


def _query_row(
    what: str, index: nnsembed.Index, queries: np.ndarray, own: np.ndarray | None, **rule: Any
) -> Row:
    def ask(count: int, **options: Any) -> nnsembed.Neighbours:
        asking = None if own is None else own[:count]
        return index.query(queries[:count], groups=asking, **rule, **options)

    found: list[nnsembed.Neighbours] = []
    tasks: list[Callable[[], object]] = [
        lambda: found.append(ask(len(queries), threads=1)),
        partial(index.query, queries, threads=1),
    ]
    seconds, plain = interleaved(tasks, 3)
    recall = _recall(found[0].distances[:_SCORED], ask(_SCORED, exact=True).distances)
    return _row(what, Outcome(seconds, recall), plain)


def _recall(found: np.ndarray, true: np.ndarray) -> float:
    hits, dues = hits_and_dues(found, true)
    return float(hits.sum() / dues.sum())


def _row(what: str, ours: Outcome, plain: float) -> Row:
    return Row(what, str(ours), f"plain: {figure(plain)} s", ours.seconds / plain, _TARGET)
