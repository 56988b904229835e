"""Points whose index waits for their queries, since only those tell what is worth building."""

from dataclasses import replace
from typing import Any, NamedTuple

from nnsembed.index.building import build_snapshot, cut_for
from nnsembed.index.index import Index
from nnsembed.index.one_step import one_step_index
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Tags
from nnsembed.index.source import Source
from nnsembed.planning.plans import Request
from nnsembed.progress import Progress

_GROWTH = 4  # A kept index serves until so many times as many queries have come.


class _Kept(NamedTuple):
    built: Index
    until: int


class OnDemand:
    """A large batch gets an index of its own, and a run of small ones shares one that grows.

    The points are read in place. Threads may share it: at worst they build an index twice.
    """

    def __init__(self, recipe: Recipe, points: Any) -> None:
        self.recipe, self.points = recipe, recipe.space.check(points)
        self._asked = 0
        self._kept: _Kept | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The recipe goes as a document, which later releases can read."""
        points = self.points.to_scipy() if self.recipe.space.is_sparse else self.points
        return _unpickle, (self.recipe.to_document(), points)

    def index_for(self, queries: Any, request: Request, threads: int) -> Index:
        """Return an index for checked `queries`, or with None for the points themselves."""
        count, earlier = len(self.points if queries is None else queries), self._asked
        self._asked = asked = earlier + count
        if (kept := self._kept) and asked <= kept.until:
            return kept.built
        source = Source.given(self.recipe.space, self.points, Tags())
        if count >= earlier:
            return one_step_index(self.recipe, source, queries, request, threads, Progress())
        recipe = replace(self.recipe, expect=(_GROWTH - 1) * asked)
        snapshot = build_snapshot(recipe, source, cut_for(recipe, source), threads, Progress())
        self._kept = kept = _Kept(Index(snapshot), _GROWTH * asked)
        return kept.built


def _unpickle(recipe: dict[str, Any], points: Any) -> OnDemand:
    return OnDemand(Recipe.from_document(recipe), points)
