"""Answers to any number of queries, in blocks that keep memory flat."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import nnsembed
from nnsembed import formats
from nnsembed.cli import options
from nnsembed.neighbours import Neighbours

_BLOCK_CELLS = 1 << 19  # neighbours held at once
_WORST_BLOCK_CELLS = 1 << 24  # the same, should a range query suddenly match every point
_FIRST_BLOCK_ROWS = 256
_BLOCK_SECONDS = 0.5


class Answer(NamedTuple):
    """The neighbours of one block of queries, and how long they took to find."""

    found: Neighbours
    query_numbers: np.ndarray
    seconds: float


Answers = Iterator[Answer]


def answer_own_points(index: "nnsembed.Index", search: dict[str, Any]) -> Answers:
    """The neighbour graph, numbered by id."""
    names = ("k", "recall", "effort", "exact", "threads")
    given = {name: search[name] for name in names if search[name] is not None}
    yield _timed(lambda: index.neighbour_graph(**given), np.asarray(index.ids))


def answer_queries(
    index: "nnsembed.Index", source: str, reading: formats.ReadOptions, search: dict[str, Any]
) -> Answers:
    """The answers to `source`, each as soon as its query has arrived. There is at least a block."""

    def answer(queries: np.ndarray, first: int) -> Answer:
        numbers = np.arange(first, first + len(queries))
        return _timed(lambda: index.query(queries, **search), numbers)

    # Asking nothing refuses bad options before any input is awaited.
    nothing = answer(index._space.check([]), first=0)
    pace = _Pace(len(index), search)
    reading = reading._replace(role="queries", expected_names=index.column_names)
    answered = 0
    with options.progress("query", "queries") as advance:
        for table in formats.stream_points(source, reading):
            with options.blaming(source):
                waiting = index._space.check(table.values, answered)
            while len(waiting):
                block, waiting = np.split(waiting, [pace.rows])
                latest = answer(block, answered)
                pace.adapt_to(latest)
                answered += len(block)
                advance(len(block))
                yield latest
    if not answered:
        yield nothing


def _timed(find: Callable[[], Neighbours], query_numbers: np.ndarray) -> Answer:
    started = time.perf_counter()
    found = find()
    return Answer(found, query_numbers, time.perf_counter() - started)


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
