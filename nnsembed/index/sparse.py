"""What an index of sparse rows holds: little but the rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.errors import UsageError
from nnsembed.index.labels import Labels
from nnsembed.index.names import Names
from nnsembed.methods.postings.search import Postings
from nnsembed.methods.protocol import Request
from nnsembed.spaces import Space
from nnsembed.spaces.sparse_rows import SparseRows


@dataclass(frozen=True, eq=False)
class SparseContents:
    """It answers as `Contents` does."""

    names: Names
    space: Space
    points: SparseRows
    seed: int = 0
    shortcut: ClassVar[None] = None

    def search(self, queries: Any, request: Request, p: float | None, threads: int) -> Answers:
        postings = self._postings(p or self.space.p)
        return postings.search(_prepared(postings.space, queries), request, threads)

    def search_own(self, request: Request, p: float | None, threads: int) -> Answers:
        postings = self._postings(p or self.space.p)
        return postings.search(postings.rows, request, threads)

    def search_near(self, queries: Any, threads: int) -> Answers:
        raise UsageError(
            "--near needs an index with a radius: for sparse rows, use -k 1 --within R"
        )

    def only(self, kept: np.ndarray) -> Self:
        return replace(self, names=self.names.only(kept), points=self.points[kept])

    def with_added(self, points: Any, labels: Labels | None, threads: int) -> Self:
        names = self.names.followed_by(len(points), labels)
        return replace(self, names=names, points=SparseRows.joined([self.points, points]))

    def with_only(self, kept: np.ndarray, threads: int) -> Self:
        return self.only(kept)

    def _postings(self, p: float) -> Postings:
        """For the latest p alone, as they take as much memory as the rows."""
        if (postings := self._latest.get(p)) is None:
            space = self.space.with_p(p)
            self._latest.clear()
            postings = self._latest[p] = Postings(space, _prepared(space, self.points))
        return postings

    @cached_property
    def _latest(self) -> dict[float, Postings]:
        return {}


def _prepared(space: Space, rows: SparseRows) -> SparseRows:
    return space.transform.apply_to_sparse(space, rows) if space.transform else rows
