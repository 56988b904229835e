"""The sweep of an inverted file's two knobs: the lists probed, and the shortlist re-ranked.

A shorter shortlist is the start of a longer one. So one search shows the least length that serves a
number of probes, and only that length is timed.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nnsembed.bench.timing import timed

_FIRST_LENGTH_IN_K = 16
_LONGEST_SHORTLIST = 1 << 14
# If the far half of a shortlist adds this much recall, then a longer one is worth a try.
_TELLING_GAIN = 0.005
_STEP = 1.12
_STEPS_PAST_BEST = 2


class Setting(NamedTuple):
    """A setting that reaches the recall, and the seconds that the sample took."""

    probes: int
    length: int
    recall: float
    seconds: float


@dataclass
class ProbeSweep:
    """The search for one build's fastest setting.

    Attributes:
        shortlists: from (queries, probes, length) to ids, the most promising first.
        rerank: from (queries, shortlists) to the nearest k ids.
        score: from the sample's ids to their recall.
        most_seconds: how long the sample may take before the sweep gives up.
    """

    shortlists: Callable[[np.ndarray, int, int], np.ndarray]
    rerank: Callable[[np.ndarray, np.ndarray], np.ndarray]
    score: Callable[[np.ndarray], float]
    sample: np.ndarray
    k: int
    lists: int
    point_count: int
    target: float
    most_seconds: float = math.inf

    def __post_init__(self) -> None:
        first = _FIRST_LENGTH_IN_K * self.k
        self._longest = min(self.point_count, max(first, _LONGEST_SHORTLIST))
        self._length = min(self.point_count, first)
        self._is_too_slow = False
        self._enough: dict[int, np.ndarray | None] = {}

    def search(self, queries: np.ndarray, probes: int, length: int) -> np.ndarray:
        found = self.shortlists(queries, probes, length)
        return found if length == self.k else self.rerank(queries, found)

    def fastest(self) -> Setting | None:
        """Probe ever more lists, for as long as the shorter shortlists repay them."""
        best, misses, probes = None, 0, self._fewest_probes()
        while probes and misses < _STEPS_PAST_BEST:
            found, misses = self.timed_at(probes), misses + 1
            if found and (best is None or found.seconds < best.seconds):
                best, misses = found, 0
            if probes == self.lists or (found and found.length == self.k):
                break
            probes = min(self.lists, math.ceil(_STEP * probes))
        return best

    def _fewest_probes(self) -> int | None:
        too_few, enough = 0, 1
        while self._long_enough(enough) is None:
            if enough == self.lists or self._is_too_slow:
                return None
            too_few, enough = enough, min(self.lists, 2 * enough)
        while enough > max(too_few + 1, math.sqrt(_STEP) * too_few):
            middle = (too_few + enough) // 2
            if self._long_enough(middle) is None:
                too_few = middle
            else:
                enough = middle
        return enough

    def _long_enough(self, probes: int) -> np.ndarray | None:
        """Give shortlists that reach the recall, lengthened for as long as that helps."""
        while probes not in self._enough:
            found, searching = timed(partial(self.shortlists, self.sample, probes, self._length))
            ids, reranking = timed(partial(self.rerank, self.sample, found))
            self._is_too_slow = searching + reranking > self.most_seconds
            if (recall := self.score(ids)) >= self.target:
                self._enough[probes] = found
            elif self._is_too_slow or self._length == self._longest:
                self._enough[probes] = None
            elif probes == self.lists or (
                recall - self._recall(found, self._length // 2) > _TELLING_GAIN
            ):
                self._length = min(self._longest, 2 * self._length)
            else:
                self._enough[probes] = None
        return self._enough[probes]

    def _recall(self, shortlists: np.ndarray, length: int) -> float:
        return self.score(self.rerank(self.sample, np.ascontiguousarray(shortlists[:, :length])))

    def timed_at(self, probes: int) -> Setting | None:
        """Time the shortest shortlist that reaches the recall with so many probes."""
        if (found := self._long_enough(probes)) is None:
            return None
        longest = found.shape[1]
        length = self.k + bisect.bisect(
            range(self.k, longest), False, key=lambda each: self._recall(found, each) >= self.target
        )
        # A library may prune harder when asked for fewer, so the recall is measured again.
        while True:
            ids, seconds = timed(partial(self.search, self.sample, probes, length))
            if (recall := self.score(ids)) >= self.target:
                # More probes will need no longer a shortlist than this one.
                self._length = min(longest, math.ceil(_STEP * length))
                return Setting(probes, length, recall, seconds)
            if length == longest:
                return None
            length = min(longest, math.ceil(_STEP * length))
