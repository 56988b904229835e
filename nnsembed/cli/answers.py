"""Answers to any number of queries, in blocks that keep memory flat."""

import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self

import click
import numpy as np

from nnsembed import formats
from nnsembed.cli import options
from nnsembed.cli.check import RecallCheck
from nnsembed.cli.inputs import matching
from nnsembed.formats.results import ResultWriter, open_results
from nnsembed.index import Index
from nnsembed.neighbours import Neighbours
from nnsembed.spaces import Space

_BLOCK_CELLS = 1 << 19  # neighbours held at once
_WORST_BLOCK_CELLS = 1 << 24  # the same, should a range query suddenly match every point
_FIRST_BLOCK_ROWS = 256
_BLOCK_SECONDS = 0.5
# Arrays are padded to k columns, but a k beyond this and beyond the index just means "all".
_WIDEST_PADDING = 4096


class Answer(NamedTuple):
    """The neighbours of one block of queries, and how long they took to find."""

    found: Neighbours
    queries: np.ndarray | None  # None for the index's own points
    query_numbers: np.ndarray
    seconds: float


Answers = Iterator[Answer]


class Output(NamedTuple):
    path: str
    format: str | None
    no_header: bool
    stats: bool
    check: int | None

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> Self:
        return cls(*map(flags.pop, ("output", "output_format", "no_header", "stats", "check")))

    def write(self, index: Index, answers: Answers, search: dict[str, Any]) -> None:
        check = RecallCheck(index, search, self.check) if self.check else None
        is_ragged = search["within"] is not None and search["k"] is None
        with open_results(
            self.path, self.format, header=not self.no_header, ragged=is_ragged
        ) as writer:
            figures = _write(answers, writer, check)
        if check:
            figures["check"] = check.report()
        if self.stats:
            import json

            click.echo(json.dumps(figures), err=True)


def cap_k(search: dict[str, Any], point_count: int) -> None:
    if search["k"] is not None:
        search["k"] = min(search["k"], max(point_count, _WIDEST_PADDING))


def read_queries(
    space: Space, columns: list[str] | None, source: str, reading: formats.ReadOptions
) -> Iterator[np.ndarray]:
    """Checked queries, as they arrive."""
    count, reading = 0, matching(reading._replace(role="queries"), space, columns)
    for table in formats.stream_points(source, reading):
        with options.blaming(source):
            queries = space.check(table.values, count)
        count += len(queries)
        yield queries


def answer_own_points(index: Index, search: dict[str, Any]) -> Answers:
    """The neighbour graph, numbered by id."""
    names = ("k", "recall", "effort", "exact", "c", "p", "threads")
    given = {name: search[name] for name in names if search.get(name) is not None}
    yield _timed(lambda: index.neighbour_graph(**given), None, np.asarray(index.ids))


def answer_queries(index: Index, batches: Iterable[np.ndarray], search: dict[str, Any]) -> Answers:
    """The answers, each as soon as its query has arrived. There is at least a block."""

    def answer(queries: np.ndarray, first: int) -> Answer:
        numbers = np.arange(first, first + len(queries))
        return _timed(lambda: index.query(queries, **search), queries, numbers)

    # Asking nothing refuses bad options before any input is awaited.
    nothing = answer(index._space.check([]), first=0)
    pace = _Pace(len(index), search)
    answered = 0
    with options.progress("query", "queries") as advance:
        for waiting in batches:
            while len(waiting):
                block, waiting = waiting[: pace.rows], waiting[pace.rows :]
                latest = answer(block, answered)
                pace.adapt_to(latest)
                answered += len(block)
                advance(len(block))
                yield latest
    if not answered:
        yield nothing


def _write(answers: Answers, writer: ResultWriter, check: RecallCheck | None) -> dict[str, Any]:
    """Write every answer, and return what `--stats` prints."""
    started = time.perf_counter()
    queries = neighbours = evaluations = 0
    search_seconds = 0.0
    for answer in answers:
        writer.write(answer.found, answer.query_numbers)
        if check:
            check.offer(answer.queries, answer.query_numbers, answer.found)
        queries += len(answer.query_numbers)
        neighbours += int((answer.found.ids >= 0).sum())
        evaluations += int(answer.found.distance_evaluations.sum())
        search_seconds += answer.seconds
    return {
        "queries": queries,
        "neighbours": neighbours,
        "distance_evaluations": evaluations / max(queries, 1),
        "queries_per_second": round(queries / search_seconds, 1) if search_seconds else 0.0,
        "search_seconds": round(search_seconds, 6),
        "seconds": round(time.perf_counter() - started, 6),
    }


def _timed(
    find: Callable[[], Neighbours], queries: np.ndarray | None, query_numbers: np.ndarray
) -> Answer:
    started = time.perf_counter()
    found = find()
    return Answer(found, queries, query_numbers, time.perf_counter() - started)


class _Pace:
    """How many `rows` to ask at once: enough for every thread, and few enough to hold and await."""

    def __init__(self, point_count: int, search: dict[str, Any]) -> None:
        is_unbounded = search["within"] is not None and search["k"] is None
        worst_width = max(1, point_count if is_unbounded else search["k"] or 1)
        self._most_rows = max(1, _WORST_BLOCK_CELLS // worst_width)
        self.rows = max(1, min(_FIRST_BLOCK_ROWS, _BLOCK_CELLS // worst_width))

    def adapt_to(self, latest: Answer) -> None:
        rows, width = latest.found.ids.shape
        is_quick = rows == self.rows and latest.seconds < _BLOCK_SECONDS
        wanted = 4 * self.rows if is_quick else self.rows
        self.rows = max(1, min(wanted, self._most_rows, _BLOCK_CELLS // max(1, width)))
