"""Answers to any number of queries, in blocks that keep memory flat."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import click
import numpy as np

from nnsembed import formats
from nnsembed.cli import options
from nnsembed.cli.audit import AuditLog, TrickleAudit
from nnsembed.cli.check import RecallCheck
from nnsembed.cli.inputs import matching
from nnsembed.errors import NnsembedError
from nnsembed.formats.results import ResultWriter, open_results
from nnsembed.index import Index
from nnsembed.index.snapshot import Snapshot
from nnsembed.neighbours import Neighbours
from nnsembed.planning.plans import DEFAULT_K, Request
from nnsembed.recall.audit import FEWEST_AUDITED
from nnsembed.spaces import Space
from nnsembed.spaces.sparse_rows import stacked

_BLOCK_CELLS = 1 << 20  # neighbours held at once
_WORST_BLOCK_CELLS = 1 << 24  # the same, should a range query suddenly match every point
_FIRST_BLOCK_ROWS = 256
_BLOCK_SECONDS = 0.5
_JOINED_BYTES = 1 << 26
_AUDITED_RANGE = 1000  # An audit of a trickle looks at so many points of each range.
# Arrays are padded to k columns, but a k beyond this and beyond the index just means "all".
WIDEST_PADDING = 4096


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

    def write(self, index: Index, answers: Answers, search: dict[str, Any], log: AuditLog) -> None:
        check = RecallCheck(index, search, self.check) if self.check else None
        is_ragged = search["within"] is not None and search["k"] is None
        with open_results(
            self.path, self.format, header=not self.no_header, ragged=is_ragged
        ) as writer:
            figures = _write(answers, writer, check)
        figures["audit"] = log.report()
        if check:
            figures["check"] = check.report()
        if self.stats:
            import json

            click.echo(json.dumps(figures), err=True)


def cap_k(search: dict[str, Any], point_count: int) -> None:
    if search["k"] is not None:
        search["k"] = min(search["k"], max(point_count, WIDEST_PADDING))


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


def answer_own_points(index: Index, search: dict[str, Any], log: AuditLog) -> Answers:
    """The neighbour graph, numbered by id, and block by block where it is large."""
    given: dict[str, Any] = {
        name: search.get(name) for name in ("recall", "effort", "exact", "c", "p")
    }
    request = index._request(search["k"], **given)
    started = time.perf_counter()
    for found, ids in index._graph_blocks(request, search["threads"]):
        log.add(found.audit, len(ids))
        yield Answer(found, None, ids, time.perf_counter() - started)
        started = time.perf_counter()


def answer_at_once(
    index: Index, queries: Any, request: Request, threads: int, log: AuditLog
) -> Answers:
    """Ask an index that reads all its data for each call."""
    find = partial(index._search, queries, request, threads)
    answer = _timed(find, queries, np.arange(len(queries)))
    log.add(answer.found.audit, len(queries))
    return iter([answer])


def answer_queries(
    index: Index, batches: Iterable[Any], search: dict[str, Any], log: AuditLog, is_live: bool
) -> Answers:
    """The answers in blocks, of which there is at least one.

    Args:
        is_live: the queries come from a pipe, so each is answered as soon as it has arrived.
    """
    threads = search["threads"]
    request = index._request(**{key: value for key, value in search.items() if key != "threads"})
    # Asking nothing refuses bad options before any input is awaited.
    nothing = _timed(partial(index.query, index._space.check([]), **search), None, np.arange(0))
    is_audited = request.asks_for_recall and not request.near
    is_audited = is_audited and not all(index._ask(Snapshot.is_exact))
    # Such answers depend on the other queries of their block, so no clock may cut the blocks.
    is_steady = is_audited or request.c > 1
    pace, answered = _Pace(len(index), search, is_steady), 0
    capped = request._replace(k=request.k or _AUDITED_RANGE)
    trickle = TrickleAudit(partial(index._search, request=capped, threads=threads), log)

    def find(queries: Any) -> Neighbours:
        if trickle.boost > 1 and len(queries) < FEWEST_AUDITED:
            return index._search(queries, request._replace(boost=trickle.boost), threads)
        return index.query(queries, **search)

    with options.progress("query", "queries") as advance:
        for waiting in _joined(batches) if is_steady and not is_live else batches:
            if is_audited and min(len(waiting), pace.rows) < FEWEST_AUDITED:
                trickle.meet(waiting)
            while len(waiting):
                rows = pace.rows_of(len(waiting))
                block, waiting = waiting[:rows], waiting[rows:]
                latest = _timed(partial(find, block), block, np.arange(answered, answered + rows))
                log.add(latest.found.audit, rows)
                pace.adapt_to(latest)
                answered += rows
                advance(rows)
                yield latest
    if not answered:
        yield nothing


def _joined(batches: Iterable[Any]) -> Iterator[Any]:
    """Join a file's blocks into large ones, so that few audits speak for many queries.

    A small block stays with those before, up to twice the size, since it may be the last. What was
    read before an error is not lost.
    """
    held, size = list[Any](), 0
    try:
        for queries in batches:
            if size >= _JOINED_BYTES * (1 if len(queries) >= FEWEST_AUDITED else 2):
                whole, held, size = _one_block(held), [], 0
                yield whole
            held.append(queries)
            size += queries.nbytes
    except (NnsembedError, OSError):
        yield from [_one_block(held)] if held else []
        raise
    yield from [_one_block(held)] if held else []


def _one_block(parts: list[Any]) -> Any:
    return parts[0] if len(parts) == 1 else stacked(parts)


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

    def __init__(self, point_count: int, search: dict[str, Any], is_steady: bool) -> None:
        """A steady pace starts at full size, and does not depend on the time that a block takes."""
        is_unbounded = search["within"] is not None and search["k"] is None
        worst_width = max(1, point_count if is_unbounded else search["k"] or DEFAULT_K)
        self._most_rows, self._is_steady = max(1, _WORST_BLOCK_CELLS // worst_width), is_steady
        self.rows = max(1, _BLOCK_CELLS // worst_width)
        if not is_steady:
            self.rows = min(self.rows, _FIRST_BLOCK_ROWS)

    def rows_of(self, waiting: int) -> int:
        """A steady pace cuts the queries evenly, so that no remainder is too small to audit."""
        return (
            -(-waiting // -(-waiting // self.rows)) if self._is_steady else min(waiting, self.rows)
        )

    def adapt_to(self, latest: Answer) -> None:
        rows, width = latest.found.ids.shape
        is_quick = self._is_steady or (rows == self.rows and latest.seconds < _BLOCK_SECONDS)
        wanted = 4 * self.rows if is_quick else self.rows
        self.rows = max(1, min(wanted, self._most_rows, _BLOCK_CELLS // max(1, width)))
