"""Serving a request: choosing between plan and scan, and widening it for filters and ranges."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists
from nnsembed.limits import require_memory
from nnsembed.parallel import blocks, ordered_map
from nnsembed.search.calibration import Calibration, Way
from nnsembed.search.engine import Engine
from nnsembed.spaces.ruler import ROUNDED_UP

_WORK_A_BLOCK = 1e8
_VALUES_A_BLOCK = 1 << 17
_FIRST_RANGE_GUESS = 10  # points in range
_FIRST_ROOM = 1 << 20  # answers, over all queries

_Parts = list[tuple[np.ndarray, Answers]]  # answers for some queries; later ones replace earlier


class Request(NamedTuple):
    k: int | None  # None: all within the radius
    recall: float  # 1 for exact answers
    effort: int | None  # overrides the recall
    radius: float = math.inf
    allowed: np.ndarray | None = None  # a bool for each row


def in_blocks(
    answer: Callable[[np.ndarray], Answers], queries: np.ndarray, size: int, threads: int
) -> Answers:
    """Answer at most `size` queries at a time, on all threads."""
    size = min(size, _VALUES_A_BLOCK // math.prod(queries.shape[1:]), -(-len(queries) // threads))
    parts = blocks(len(queries), max(1, size))
    if len(parts) == 1:
        return answer(queries)
    answers = ordered_map(lambda part: answer(queries[part]), parts, threads)
    return Answers.gathered(len(queries), list(zip(parts, answers, strict=True)))


@dataclass(frozen=True, eq=False)
class Server:
    engine: Engine
    calibration: Calibration
    request: Request
    threads: int

    def serve(self, queries: np.ndarray) -> Answers:
        """No more columns than there are points to find."""
        request = self.request
        if not (len(queries) and self._eligible):
            return Answers.none(len(queries), 0)
        if request.k is None or request.radius < math.inf or request.allowed is not None:
            return self._filtered(queries)
        k = min(request.k, self._eligible)
        if way := self._way(k):
            return self._search(queries, k, way)
        return self._scan(lambda block: self.engine.exact(block, k), queries, k)

    @cached_property
    def _groups(self) -> Lists:
        groups, allowed = self.engine.groups, self.request.allowed
        return groups if allowed is None else groups.keep(allowed[groups.items])

    @property
    def _eligible(self) -> int:
        return len(self._groups.items)

    def _way(self, k: int) -> Way | None:
        """None for a scan."""
        effort = self.request.effort
        if effort is None:
            return self.calibration.for_recall(k, self.request.recall)
        return self.calibration.for_effort(k, effort) if effort < self.engine.vertices else None

    def _search(self, queries: np.ndarray, k: int, way: Way) -> Answers:
        def search(block: np.ndarray) -> Answers:
            answers = self.engine.search(block, k, way.plan)
            return answers if self.request.effort else self._revisit_strangers(block, answers, way)

        return self._run(search, queries, k, int(min(256, _WORK_A_BLOCK // (1 + way.work))))

    def _revisit_strangers(self, queries: np.ndarray, answers: Answers, way: Way) -> Answers:
        """The calibration says little of a query further from the data than its own were.

        The further it is, the more effort it gets, and in the end a scan.
        """

        def is_beyond(distance: float) -> np.ndarray:
            was_scanned = answers.evaluations >= self.engine.vertices
            return (answers.distances[:, -1] > distance) & ~was_scanned

        k = answers.rows.shape[1]
        for distance, effort in (
            (way.usual_distance, 24 + 2 * way.effort),
            (way.far_distance, 128 + 4 * way.effort),
        ):
            if not (strange := is_beyond(distance)).any():
                return answers
            plan = self.calibration.for_effort(k, effort).plan
            answers = answers.replaced(strange, self.engine.search(queries[strange], k, plan))
        return self.engine.settle(queries, answers, is_beyond(2 * way.far_distance))

    def _scan(self, scan: Callable[[np.ndarray], Answers], queries: np.ndarray, k: int) -> Answers:
        answers = self._run(scan, queries, k, self.engine.scan_block)
        answers.evaluations.fill(self._eligible)
        return answers

    def _run(
        self, answer: Callable[[np.ndarray], Answers], queries: np.ndarray, k: int, size: int
    ) -> Answers:
        require_memory(40 * len(queries) * k, f"{k} neighbours for each of {len(queries)} queries")
        return in_blocks(answer, queries, size, self.threads)

    def _filtered(self, queries: np.ndarray) -> Answers:
        """Serve a request with a radius or with allowed points: by the graph, then by the scan."""
        k = min(self.request.k or self._eligible, self._eligible)
        parts: _Parts = []
        unsettled = self._widen(queries, k, parts)
        self._scan_the_rest(queries, unsettled, k, parts)
        whole = Answers.gathered(len(queries), parts)
        whole = whole.keep(whole.rows != NONE)
        radius, is_real = self.request.radius, whole.rows != NONE
        np.minimum(whole.distances, radius, out=whole.distances, where=is_real)  # undo rounding up
        return whole

    def _widen(self, queries: np.ndarray, k: int, parts: _Parts) -> np.ndarray:
        """Ask for ever more plain neighbours, until enough are allowed or some are out of range.

        Misses gather at the far end of a list, so only its nearer half may settle a query. The
        recall then holds however the allowed points lie. Returns the queries still unsettled when
        a scan becomes cheaper.
        """
        radius, allowed = self.request.radius, self.request.allowed
        width = 2 * math.ceil(1.25 * k * len(self.engine.ruler.points) / self._eligible)
        if radius < math.inf:
            width = min(width, _FIRST_RANGE_GUESS)
        pending = np.arange(len(queries))
        while len(pending) and (way := self._way_below_a_scan(width)):
            found = self._search(queries[pending], width, way)
            wanted = (found.rows != NONE) & (found.distances <= radius * ROUNDED_UP)
            if allowed is not None:
                wanted &= allowed[found.rows]
            counts = np.cumsum(wanted, axis=1)
            parts.append((pending, found.keep(wanted & (counts <= k))))
            half = width // 2
            settled = (counts[:, half - 1] >= k) | (found.distances[:, half] > radius)
            pending, width = pending[~settled], 4 * width
        return pending

    def _way_below_a_scan(self, width: int) -> Way | None:
        total = len(self.engine.ruler.points)
        way = self._way(width) if width < total else None
        return way if way and way.work < way.scan_work * self._eligible / total else None

    def _scan_the_rest(
        self, queries: np.ndarray, pending: np.ndarray, k: int, parts: _Parts
    ) -> None:
        """A range may hold any number of points, so a query that fills its room gets more."""
        radius = self.request.radius
        room = k if radius == math.inf else min(k, max(64, _FIRST_ROOM // len(queries)))

        def scan(block: np.ndarray) -> Answers:
            return self.engine.scan(block, room, np.full(len(block), radius), self._groups)

        while len(pending):
            found = self._scan(scan, queries[pending], room)
            parts.append((pending, found))
            pending = pending[(found.rows[:, -1] != NONE) & (room < k)]
            room = min(k, 8 * room)
