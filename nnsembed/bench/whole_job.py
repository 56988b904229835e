"""A job from the points to the answers, which is timed whole and scored on a sample."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnsembed.bench.scoring import Judge, Problem
from nnsembed.bench.subject import nearest
from nnsembed.spaces import Space


@dataclass(frozen=True, eq=False)
class WholeJob:
    """All the `queries`, and the judge of those in `rows`.

    Attributes:
        is_join: whether the queries are the points themselves. The judge's k is then one more than
            the job's, as a search for a point finds that point too.
    """

    judge: Judge
    queries: np.ndarray
    rows: np.ndarray
    is_join: bool = False

    @classmethod
    def of(
        cls, space: Space, points: np.ndarray, queries: np.ndarray | None, rows: np.ndarray, k: int
    ) -> Self:
        """Find the true neighbours of the sample. With no queries, the job is a join."""
        asked, is_join = (points, True) if queries is None else (queries, False)
        problem = Problem(space, points, asked[rows], k + is_join)
        truth = nearest(problem, problem.queries, exact=True).ids
        return cls(Judge(problem, truth), asked, rows, is_join)

    def recall(self, ids: np.ndarray) -> float:
        """Score the answers to the sample. In a join, a point earns nothing for finding itself."""
        if not self.is_join:
            return self.judge.score(ids).recall
        k, own = self.judge.problem.k - 1, self.rows[:, None]
        others = np.take_along_axis(ids, np.argsort(ids == own, axis=1, stable=True), axis=1)
        with_own = self.judge.score(np.hstack([own, others[:, :k]])).recall
        return round((with_own * (k + 1) - 1) / k, 12)


@dataclass(frozen=True)
class Entry:
    """A peer at one setting, and what any number of queries would take with it.

    Attributes:
        library: the module that a user's script would import.
        query_seconds: the time of one query in a batch.
    """

    name: str
    library: str
    setting: str
    recall: float
    build_seconds: float
    query_seconds: float

    def seconds(self, count: int) -> float:
        return self.build_seconds + count * self.query_seconds

    def to_document(self, count: int) -> dict[str, Any]:
        return {
            "method": self.name,
            "setting": self.setting,
            "recall": self.recall,
            "build_seconds": self.build_seconds,
            "seconds": self.seconds(count),
        }
