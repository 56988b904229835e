"""Everything that an index holds, as one immutable value. An update makes a new one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.index.labels import Labels
from nnsembed.index.names import Names
from nnsembed.index.searchable import Searchable
from nnsembed.index.sparse import SparseContents
from nnsembed.methods.forest.geometry import Geometry
from nnsembed.methods.forest.guarantee import Guarantee
from nnsembed.methods.forest.hash_forest import HashForest
from nnsembed.methods.forest.structure import NearStructure
from nnsembed.methods.protocol import in_blocks
from nnsembed.planning.choice import Job, Planner
from nnsembed.planning.distances import TypicalDistance, typical_distances
from nnsembed.planning.methods import Methods
from nnsembed.planning.near import NearSearch
from nnsembed.planning.updating import mended
from nnsembed.progress import Progress
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.riemann import RiemannSpace
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.spaces.values import joined

_STALE_SHARE = 0.1  # of the points added or removed since the methods were chosen
_NEAR_BLOCK = 2048
_BY_BOUNDS = "distances in the tangent space rule out nearly all matrices, so answers are exact"


@dataclass(frozen=True, eq=False)
class Recipe:
    """What a build was asked for, kept so that an update can build again."""

    seed: int
    guarantee: Guarantee | None
    queries: np.ndarray | None  # to calibrate on

    def sample_in(self, space: Space) -> np.ndarray | None:
        """The queries as the methods see them."""
        return None if self.queries is None else space.prepare(self.queries)


@dataclass(frozen=True, eq=False)
class Contents(Searchable):
    recipe: Recipe
    forest: HashForest
    reason: str  # for the choice of methods
    distances: list[TypicalDistance]
    changes: int  # points added or removed since that choice
    near: NearStructure | None  # None without a guarantee, or if a scan keeps it more cheaply

    @classmethod
    def build(
        cls,
        collection: Collection,
        points: np.ndarray,
        names: Names,
        recipe: Recipe,
        threads: int,
        progress: Progress,
    ) -> Self:
        """The `collection` holds the `points` after any transform."""
        space, rng = collection.space, np.random.default_rng([recipe.seed, 0])
        sample = recipe.sample_in(space)
        job = Job(sample=sample).under(space)
        methods, forest, reason = Planner(job, rng, threads, progress).choose(collection)
        assert forest is not None
        are_bounds = isinstance(space, RiemannSpace)
        distances = [] if are_bounds else typical_distances(methods, sample, threads)
        reason = _BY_BOUNDS if are_bounds else reason
        near = _grow_near(methods, forest.embedding, recipe, sample, threads, progress)
        return cls(names, points, methods, recipe, forest, reason, distances, 0, near)

    @cached_property
    def sample(self) -> np.ndarray | None:
        return self.recipe.sample_in(self.space)

    def search_near(self, queries: np.ndarray, threads: int) -> Answers:
        guarantee = self.recipe.guarantee
        if guarantee is None:
            return super().search_near(queries, threads)
        queries = self.space.prepare(queries, threads)
        if (near := self.near) is None:
            return self._near_search.search_surely(queries, threads)

        def by_forest(some: np.ndarray) -> Answers:
            def answer(block: slice) -> Answers:
                return near.query(self._near_geometry, some[block], guarantee)

            return in_blocks(answer, some, 1e4 + self.space.embedding_work, _NEAR_BLOCK, threads)

        return self._near_search.search(queries, near.cost, by_forest, threads)

    @cached_property
    def _near_search(self) -> NearSearch:
        assert self.recipe.guarantee
        return NearSearch(self.methods, self.recipe.guarantee, self.sample)

    @cached_property
    def _near_geometry(self) -> Geometry:
        assert self.near and self.recipe.guarantee
        embedding = self.near.regions[0].embedding
        assert isinstance(embedding, MazurMap)
        return _geometry(self.methods.collection, embedding, self.recipe.guarantee)

    def with_added(self, points: np.ndarray, labels: Labels | None, threads: int) -> Self:
        names = self.names.followed_by(len(points), labels)
        whole = prepared = joined(self.points, points)
        if self.space.transform:
            prepared = joined(self.methods.collection.points, self.space.prepare(points, threads))
        kept = np.ones(len(self.points), bool)
        return self._updated(whole, prepared, kept, names, len(points), threads)

    def with_only(self, kept: np.ndarray, threads: int) -> Self:
        rest, count = self.only(kept), int((~kept).sum())
        prepared = rest.methods.collection.points
        return self._updated(rest.points, prepared, kept, rest.names, count, threads)

    def _updated(
        self,
        given: np.ndarray,
        points: np.ndarray,
        kept: np.ndarray,
        names: Names,
        changes: int,
        threads: int,
    ) -> Self:
        """Mend the methods, or choose anew. The guarantee always gets a new forest."""
        collection, changes = Collection.of(self.space, points), self.changes + changes
        is_stale = changes > _STALE_SHARE * len(self.points)
        if is_stale or not (parts := mended(self.methods, self.forest, points, kept, threads)):
            return self.build(collection, given, names, self.recipe, threads, Progress())
        methods, forest = parts
        near = _grow_near(methods, forest.embedding, self.recipe, self.sample, threads, Progress())
        return replace(
            self,
            names=names,
            points=given,
            methods=methods,
            forest=forest,
            changes=changes,
            near=near,
        )


def build_contents(
    space: Space,
    points: np.ndarray | SparseRows,
    names: Names,
    recipe: Recipe,
    threads: int,
    progress: Progress,
) -> Contents | SparseContents:
    """Of checked points, which it keeps."""
    if isinstance(points, SparseRows):
        return SparseContents(names, space, points, recipe.seed)
    collection = Collection.of(space, space.prepare(points, threads))
    return Contents.build(collection, points, names, recipe, threads, progress)


def _grow_near(
    methods: Methods,
    embedding: MazurMap,
    recipe: Recipe,
    sample: np.ndarray | None,
    threads: int,
    progress: Progress,
) -> NearStructure | None:
    if (guarantee := recipe.guarantee) is None:
        return None

    def fit(points: np.ndarray) -> MazurMap:
        with np.errstate(all="ignore"):
            return MazurMap.fit(embedding.space, points, guarantee.q, threads)

    collection, rng = methods.collection, np.random.default_rng([recipe.seed, 1])
    root = embedding if guarantee.q == embedding.q else fit(collection.points)
    pays = NearSearch(methods, guarantee, sample).may_pay
    geometry = _geometry(collection, root, guarantee)
    return NearStructure.grow(geometry, fit, guarantee, pays, rng, threads, progress)


def _geometry(collection: Collection, embedding: MazurMap, guarantee: Guarantee) -> Geometry:
    reach = embedding.stretch * guarantee.radius**embedding.snowflake
    rows = np.arange(len(collection.points), dtype=np.int32)
    return Geometry(collection.points, collection.distances, reach, embedding, rows)
