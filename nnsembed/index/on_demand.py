"""Points whose index waits for their queries, since only those tell what is worth building."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nnsembed.flat import Flat
from nnsembed.index.building import build_snapshot, cut_for
from nnsembed.index.index import Index
from nnsembed.index.one_step import one_step_index
from nnsembed.index.ranges import flat_blocks
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Tags
from nnsembed.index.source import Source
from nnsembed.neighbours import Neighbours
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
        self.recipe = recipe
        self.points: Any = recipe.space.check(points)
        self._asked = 0
        self._kept: _Kept | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """The recipe goes as a document, which later releases can read."""
        points = self.points.to_scipy() if self.recipe.space.is_sparse else self.points
        return _unpickle, (self.recipe.to_document(), points)

    def nearest(self, queries: Any, request: Request, threads: int) -> Neighbours:
        """Answer checked `queries`. With None, each point gets its nearest others."""
        if queries is None:
            return self._index_for(None, request, threads)._graph(request, threads)
        k = request.k or 1
        if k > 1 and isinstance(queries, np.ndarray) and np.array_equal(queries, self.points):
            # A self-join is quicker. It plans for one more than k, as a point finds itself too.
            index = self._index_for(None, request._replace(k=k - 1), threads)
            own = index._whole("query").segments[0].rows.points
            return index._answer(own if len(own) == len(queries) else queries, request, threads)
        index = self._index_for(queries, request, threads)
        return index.query(queries, k, recall=request.recall, threads=threads)

    def in_range(self, queries: Any, request: Request, threads: int) -> Flat:
        search = partial(self._index_for(queries, request, threads)._search, threads=threads)
        return Flat.joined([block.found for block in flat_blocks(search, queries, request)])

    def _index_for(self, queries: Any, request: Request, threads: int) -> Index:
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
