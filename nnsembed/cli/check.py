"""`--check`: the recall that the real queries got, measured on a random few of them."""

import math
from functools import partial
from typing import Any

import numpy as np

from nnsembed.cli import logs
from nnsembed.cli.answers import Answer, Search
from nnsembed.cli.queries import Queries
from nnsembed.cli.search_options import Mode
from nnsembed.flat import Flat
from nnsembed.index.own_points import each_pair_once
from nnsembed.index.ranges import flat_blocks
from nnsembed.parallel import blocks
from nnsembed.recall.estimate import RecallEstimate, hits_and_dues

_QUERIES_A_BLOCK = 64  # A range may hold every point.


class RecallCheck:
    """Keeps a uniform sample of a stream of answers, and judges it at the end."""

    def __init__(self, search: Search, mode: Mode, size: int) -> None:
        self._index, self._request, self._threads = search.index, search.request, search.threads
        self._mode, self._size = mode, size
        self._rng, self._seen = np.random.default_rng(0), 0
        # Each entry has a query's number, the query unless it is an own point, and its answer.
        self._sample: list[tuple[int, Any, Flat]] = []

    def offer(self, answer: Answer) -> None:
        """Reservoir sampling, so that the choice does not depend on how the stream is cut."""
        found, queries, numbers, _ = answer
        arrivals, starts = self._seen + np.arange(len(numbers)), found.starts
        draws = (self._rng.random(len(numbers)) * (arrivals + 1)).astype(np.int64)
        places = np.where(arrivals < self._size, arrivals, draws)
        self._seen += len(numbers)
        for row in np.flatnonzero(places < self._size):
            rows, cells = np.array([row]), np.arange(starts[row], starts[row + 1])
            query = queries and Queries(queries.points[rows], queries.tags.only(rows))
            own = Flat(found.counts[rows], found.ids[cells], found.distances[cells], rows)
            self._sample[places[row] : places[row] + 1] = [(numbers[row], query, own)]

    def report(self) -> dict[str, Any]:
        """Says on stderr what it returns."""
        self._sample.sort(key=lambda entry: entry[0])
        parts = [self._count(part) for part in blocks(len(self._sample), _QUERIES_A_BLOCK)]
        hits, due = np.hstack([np.empty((2, 0)), *parts])
        requested = self._requested()
        figures = {"queries": len(due), "recall": None, "interval": None, "requested": requested}
        if not due.any():
            logs.say("note", f"none of the {len(due):,} queries checked has a neighbour to find")
            return figures
        recall, low, high = RecallEstimate.of(hits, due)
        logs.say(
            "note",
            f"recall {recall:.3f} on {len(due):,} of {self._seen:,} queries "
            f"(95% interval {low:.3f} to {high:.3f})",
        )
        if requested and high < requested:
            logs.note(
                f"the recall of {recall:.3f} is short of the {requested:g} requested: pass a "
                "higher --recall, or --c, or build with a sample of these queries as --calibrate"
            )
        return figures | {"recall": round(recall, 6), "interval": [round(low, 6), round(high, 6)]}

    def _requested(self) -> float | None:
        request = self._request
        if request.near:
            return self._guarantee()["success"]
        return None if request.effort else request.recall or None

    def _guarantee(self) -> dict[str, float]:
        return self._index.info()["guarantee"]

    def _count(self, part: slice) -> np.ndarray:
        """For some of the sample: the hits, and how many there should be."""
        numbers, queries, answers = zip(*self._sample[part], strict=True)
        found, true = (
            flat.padded(flat.distances, int(flat.counts.max()), math.inf)
            for flat in (Flat.joined(answers), self._truth(np.array(numbers), queries))
        )
        if self._request.near:  # Any answer will do, since none lies beyond c times the radius.
            found = np.where(np.isfinite(found), 0, found)
        if self._index._space.is_similarity:  # Hits are counted on distances of 0 or more.
            least = np.minimum(true[:, :1], 0).sum(axis=1, keepdims=True)
            found, true = found - least, true - least
        return np.array(hits_and_dues(found, true))

    def _truth(self, numbers: np.ndarray, queries: tuple[Queries, ...]) -> Flat:
        index, request, threads = self._index, self._request.exactly, self._threads
        if request.near:
            request = request._replace(near=False, radius=self._guarantee()["radius"])
        if self._mode.own_points:
            own = index._own_blocks(request, threads, [(index._points(numbers), numbers, None)])
            own = each_pair_once(own) if self._mode.pairs else own
            return Flat.joined([block.found for block, _ in own])
        asked, search = Queries.joined(queries), partial(index._search, threads=threads)
        found = flat_blocks(search, asked.points, asked.asking(request))
        return Flat.joined([block.found for block in found])
