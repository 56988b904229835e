"""Answers to any number of queries, in blocks that keep memory flat."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from nnsembed.cli import logs
from nnsembed.cli.audit import AuditLog, TrickleAudit
from nnsembed.cli.queries import Queries, in_large_blocks
from nnsembed.cli.search_options import Mode
from nnsembed.flat import Flat
from nnsembed.index import Index
from nnsembed.index.own_points import each_pair_once
from nnsembed.index.ranges import RANGES_PER_BLOCK, flat_blocks
from nnsembed.index.snapshot import Snapshot
from nnsembed.planning.plans import FEWEST_AUDITED, Request

Item = TypeVar("Item")

_BLOCK_CELLS = 1 << 20  # So many neighbours are held at once.
_FIRST_BLOCK_ROWS = 256
_BLOCK_SECONDS = 0.5
_AUDITED_RANGE = 1000  # An audit of a trickle looks at so many points of each range.
_STAGE = "searching"
# Arrays are padded to k columns, but a k beyond this and beyond the index just means "all".
WIDEST_PADDING = 4096


class Answer(NamedTuple):
    """The neighbours of one block of queries, and how long they took to find."""

    found: Flat
    queries: Queries | None  # It is None for the index's own points.
    numbers: np.ndarray
    seconds: float


Answers = Iterator[Answer]


def capped(k: int | None, point_count: int) -> int | None:
    return k and min(k, max(point_count, WIDEST_PADDING))


class Search:
    """One command's request to an index. Each way to ask gives at least one block of answers."""

    def __init__(self, index: Index, request: Request, threads: int | None) -> None:
        self.index, self.request, self.threads, self.log = index, request, threads, AuditLog()
        self._search = partial(index._search, threads=threads)

    def own_points(self, mode: Mode) -> Answers:
        """The answers are numbered by id."""
        index, request, threads, meter = self.index, self.request, self.threads, logs.meter()
        if mode.is_symmetric:
            blocks = index._linked_blocks(request, threads, skips_copies=mode.components)
            blocks = each_pair_once(blocks) if mode.pairs else blocks
        else:
            blocks = index._own_blocks(request, threads)
        with meter.stage(_STAGE, len(index), "points"):
            meter.begin(len(index))
            for ((found, audit), ids), seconds in _timed(blocks):
                self.log.add(audit, len(ids))
                meter.advance(len(ids))
                yield Answer(found, None, ids, seconds)

    def at_once(self, queries: Queries) -> Answers:
        """Ask an index that reads all its data for each call."""
        with logs.meter().stage("searching the data part by part"):
            return iter(list(self._answers(queries, self.request, 0)))

    def stream(
        self,
        batches: Iterable[Queries],
        is_live: bool,
        total: int | None,
        require_room: Callable[[int], None],
    ) -> Answers:
        """Answer the queries in turn.

        Args:
            is_live: they come from a pipe, so each is answered as soon as it has arrived.
            require_room: it is told how many are at hand, before those are searched.
        """
        index, request, meter = self.index, self.request, logs.meter()
        # Asking nothing refuses bad options before any input is awaited.
        nothing = list(self._answers(Queries(index._space.check([])), request, 0))
        is_audited = request.asks_for_recall and not request.near
        is_audited = is_audited and not all(index._ask(Snapshot.is_exact))
        # Such answers depend on the other queries of their block, so no clock may cut the blocks.
        is_steady = is_audited or request.c > 1
        pace, answered = _Pace(request.k, is_steady), 0
        sampled = request._replace(k=request.k or _AUDITED_RANGE)
        trickle = TrickleAudit(
            lambda some: self._search(some.points, some.asking(sampled)), self.log
        )
        with meter.stage(_STAGE, total, "queries"):
            for waiting in in_large_blocks(batches) if is_steady and not is_live else batches:
                require_room(len(waiting))
                if not len(waiting):  # It may still have a type of labels.
                    nothing = [answer._replace(queries=waiting) for answer in nothing]
                    continue
                if is_audited and min(len(waiting), pace.rows) < FEWEST_AUDITED:
                    trickle.meet(waiting)
                while len(waiting):
                    rows, seconds = pace.rows_of(len(waiting)), 0.0
                    block, waiting = waiting[:rows], waiting[rows:]
                    boost = trickle.boost if rows < FEWEST_AUDITED else 1.0
                    meter.begin(rows)
                    for answer in self._answers(
                        block, request._replace(boost=max(1, boost)), answered
                    ):
                        meter.advance(len(answer.numbers))
                        answered, seconds = answered + len(answer.numbers), seconds + answer.seconds
                        yield answer
                    pace.adapt_to(rows, seconds)
        if not answered:
            yield from nothing

    def _answers(self, queries: Queries, request: Request, first: int) -> Answers:
        done = 0
        blocks = flat_blocks(self._search, queries.points, queries.asking(request))
        for (found, audit), seconds in _timed(blocks):
            part = slice(done, done := done + len(found.counts))
            self.log.add(audit, len(found.counts))
            own = queries if len(found.counts) == len(queries) else queries[part]
            yield Answer(found, own, first + np.arange(part.start, done), seconds)


def _timed(items: Iterable[Item]) -> Iterator[tuple[Item, float]]:
    """Give each item with the time that it took to make."""
    started = time.perf_counter()
    for item in items:
        yield item, time.perf_counter() - started
        started = time.perf_counter()


class _Pace:
    """How many `rows` to ask at once: enough for every thread, and few enough to hold and await."""

    def __init__(self, k: int | None, is_steady: bool) -> None:
        """A steady pace starts at full size, and does not depend on the time that a block takes."""
        self._most_rows = max(1, _BLOCK_CELLS // k) if k else RANGES_PER_BLOCK
        self._is_steady = is_steady
        self.rows = self._most_rows if is_steady else min(self._most_rows, _FIRST_BLOCK_ROWS)

    def rows_of(self, waiting: int) -> int:
        """A steady pace cuts the queries evenly, so that no remainder is too small to audit."""
        return (
            -(-waiting // -(-waiting // self.rows)) if self._is_steady else min(waiting, self.rows)
        )

    def adapt_to(self, rows: int, seconds: float) -> None:
        if rows == self.rows and seconds < _BLOCK_SECONDS:
            self.rows = min(4 * self.rows, self._most_rows)
