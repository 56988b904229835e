"""`--check`: the recall that the real queries got, measured on a random few of them."""

import math
import warnings
from typing import Any

import click
import numpy as np

from nnsembed.errors import NnsembedWarning
from nnsembed.index import Index
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import blocks
from nnsembed.planning.plans import DEFAULT_K, DEFAULT_RECALL
from nnsembed.recall.estimate import RecallEstimate
from nnsembed.spaces.collection import ROUNDED_UP
from nnsembed.spaces.sparse_rows import stacked

_QUERIES_A_BLOCK = 64  # a range may hold every point


class RecallCheck:
    """Keeps a uniform sample of a stream of answers, and judges it at the end."""

    def __init__(self, index: Index, search: dict[str, Any], size: int) -> None:
        self._index, self._search, self._size = index, search, size
        self._rng, self._seen = np.random.default_rng(0), 0
        # Each query, or its id if it is an indexed point, with the distances that it got.
        self._sample: list[tuple[np.ndarray, np.ndarray]] = []
        self._are_own = False

    def offer(self, queries: np.ndarray | None, numbers: np.ndarray, found: Neighbours) -> None:
        """Reservoir sampling, so that the choice does not depend on how the stream is cut."""
        self._are_own = queries is None
        arrivals = self._seen + np.arange(len(numbers))
        draws = (self._rng.random(len(numbers)) * (arrivals + 1)).astype(np.int64)
        places = np.where(arrivals < self._size, arrivals, draws)
        self._seen += len(numbers)
        for row in np.flatnonzero(places < self._size):
            query = (numbers if queries is None else queries)[np.array([row])]
            kept = query, found.distances[row][found.ids[row] >= 0]
            self._sample[places[row] : places[row] + 1] = [kept]

    def report(self) -> dict[str, Any]:
        """Says on stderr what it returns."""
        parts = [self._count(part) for part in blocks(len(self._sample), _QUERIES_A_BLOCK)]
        hits, due = np.hstack([np.empty((2, 0)), *parts])
        requested = self._requested()
        figures = {"queries": len(due), "recall": None, "interval": None, "requested": requested}
        if not due.any():
            _note(f"none of the {len(due):,} queries checked has a neighbour to find")
            return figures
        recall, low, high = RecallEstimate.of(hits, due)
        _note(
            f"recall {recall:.3f} on {len(due):,} of {self._seen:,} queries "
            f"(95% interval {low:.3f} to {high:.3f})"
        )
        if requested and high < requested:
            warnings.warn(
                f"the recall of {recall:.3f} is short of the {requested:g} requested: pass a "
                "higher --recall, or --c, or build with a sample of these queries as --calibrate",
                NnsembedWarning,
                stacklevel=1,
            )
        return figures | {"recall": round(recall, 6), "interval": [round(low, 6), round(high, 6)]}

    def _requested(self) -> float | None:
        search = self._search
        if search.get("near"):
            return self._guarantee()["success"]
        if search["exact"] or search["c"] == 1:
            return 1.0
        is_unbound = search["effort"] is not None or search["c"] is not None
        return search["recall"] or (None if is_unbound else DEFAULT_RECALL)

    def _guarantee(self) -> dict[str, float]:
        return self._index.info()["guarantee"]

    def _count(self, part: slice) -> np.ndarray:
        """For some of the sample: the hits, and how many there should be."""
        queries, found = zip(*self._sample[part], strict=True)
        truth = self._truth(np.concatenate(queries) if self._are_own else stacked(list(queries)))
        counts = np.zeros((2, len(found)))
        for place, (own, true) in enumerate(zip(found, truth, strict=True)):
            if len(true):
                reach = math.inf if self._search.get("near") else float(true[-1]) * ROUNDED_UP
                counts[:, place] = min(len(true), (own <= reach).sum()), len(true)
        return counts

    def _truth(self, queries: np.ndarray) -> list[np.ndarray]:
        """The distances of the neighbours that each should get."""
        kept = ("k", "within", "allow", "by", "p", "threads")
        asked = {name: self._search[name] for name in kept if name in self._search}
        if self._search.get("near"):
            asked |= {"k": 1, "within": self._guarantee()["radius"]}
        if self._are_own:  # a point finds itself, or a copy, first
            queries, asked["k"] = self._index._points(queries), (asked["k"] or DEFAULT_K) + 1
        true = self._index.query(queries, exact=True, **asked)
        rows = zip(true.ids, true.distances, strict=True)
        return [distances[ids >= 0][self._are_own :] for ids, distances in rows]


def _note(message: str) -> None:
    click.echo(f"nnsembed: note: {message}", err=True)
