"""Keeping the (c, r) guarantee: by the paper's forest, or by an exact search within the radius."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import costs
from nnsembed.arrays import NONE, Answers
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.methods.forest import NAME
from nnsembed.methods.forest.geometry import Geometry
from nnsembed.methods.forest.structure import Cost, NearStructure, describe_guarantee, note_scan
from nnsembed.planning.job import Guarantee, Job
from nnsembed.planning.method import Builder, Method, Methods, Site
from nnsembed.planning.plans import Batch, Plan, Request, in_blocks
from nnsembed.planning.probes import affordable_probes
from nnsembed.spaces.collection import Collection

# On so few points either way takes microseconds, so a close call goes to the forest.
_FEW_POINTS, _ALLOWANCE_NS = 1 << 15, 1e4
_HIT_GAIN = 20  # A miss takes about this many times the distances that a planted neighbour does.
_FEWEST_TO_TRY = 64  # Among fewer queries, two misses would be a large part of the cost.
_GLANCE_MARGIN = 4  # Real queries may have a point near less often than the probes do.
_ROUNDING = 1.001  # A query that was put at the radius may have been rounded beyond it.
_ANY_POINT = 1e9  # As a factor c, this ends a scan at the first point in range.
_QUERIES_PER_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class NearSearch(Method):
    name: ClassVar[str] = "near"
    answers_near: ClassVar[bool] = True
    can_be_forced: ClassVar[bool] = False

    guarantee: Guarantee
    sample: np.ndarray | None  # It stands for the queries.
    structure: NearStructure | None  # It is None if an exact search is cheaper.

    @classmethod
    def is_required(cls, job: Job) -> bool:
        return job.guarantee is not None

    @classmethod
    def build(cls, builder: Builder) -> Self:
        job, collection, guarantee = builder.job, builder.collection, builder.job.guarantee
        assert guarantee

        def fit(points: np.ndarray) -> MazurMap:
            with np.errstate(all="ignore"):
                return MazurMap.fit(collection.space, points, guarantee.q, builder.threads)

        root = builder.embedding if guarantee.q == 2 else fit(collection.points)
        pays = _Race(builder.methods, guarantee, job.sample).may_pay
        structure = NearStructure.grow(
            _geometry(collection, root, guarantee),
            fit,
            guarantee,
            pays,
            np.random.default_rng([job.seed, 1]),
            builder.threads,
            builder.progress,
        )
        if structure is None and job.is_first:
            note_scan(guarantee, len(collection.points))
        return cls(collection, guarantee, job.sample, structure)

    def explain(self, builder: Builder) -> str:
        return "a radius was given"

    def plan(self, request: Request, earlier: Methods) -> Plan:
        race = _Race(earlier, self.guarantee, self.sample)
        # A ball drops points for its centre's sake, so the proof fails if that was removed.
        if self.structure is None or request.share < 1:
            return Plan(self.name, race.exact_cost, race.search_surely)
        cost = min(race.exact_cost, race.forest_cost(self.structure.cost))
        return Plan(self.name, cost, partial(self._search, race, self.structure.cost))

    def _search(self, race: "_Race", cost: Cost, batch: Batch) -> Answers:
        """A forest stops at its first find, so its price depends on the queries. It gets ever
        larger blocks of them for as long as it stays ahead."""
        count, miss = len(batch.queries), race.forest_cost(cost)
        if miss < race.budget:
            return self._descend(batch)
        parts, done, credit = [], 0, miss if count >= _FEWEST_TO_TRY else 0
        while credit > 0 and done < count:
            block = slice(done, done := min(count, max(2, 4 * done)))
            parts.append((block, found := self._descend(batch.only(block))))
            spent = race.forest_cost(cost, float(found.evaluations.mean()))
            credit += len(found.rows) * (race.budget - spent)
        parts.append((rest := slice(done, None), race.search_surely(batch.only(rest))))
        return Answers.gathered(count, parts)

    def _descend(self, batch: Batch) -> Answers:
        def answer(block: slice) -> Answers:
            assert self.structure
            return self.structure.query(self._geometry, batch.queries[block], self.guarantee)

        cost = _ALLOWANCE_NS + self.collection.space.embedding_cost
        return in_blocks(answer, batch.queries, cost, _QUERIES_PER_BLOCK, batch.threads)

    @cached_property
    def _geometry(self) -> Geometry:
        assert self.structure
        embedding = self.structure.regions[0].embedding
        assert isinstance(embedding, MazurMap)
        return _geometry(self.collection, embedding, self.guarantee)

    def to_document(self) -> dict[str, Any]:
        return {"structure": self.structure and self.structure.to_document(MazurMap.to_document)}

    @classmethod
    def from_document(cls, document: dict[str, Any], site: Site) -> Self:
        collection, structure = site.collection, document["structure"]
        if site.job.guarantee is None:
            raise ValueError("the guaranteed forest has no radius")
        if structure is not None:
            embedding_from = partial(MazurMap.from_document, collection.space)
            structure = NearStructure.from_document(
                structure, len(collection.points), embedding_from
            )
        return cls(collection, site.job.guarantee, site.job.sample, structure)

    @classmethod
    def migrated(cls, old: dict[str, Any], collection: Collection) -> dict[str, Any] | None:
        return {"structure": old["near"]} if old.get("guarantee") else None

    @classmethod
    def describe(cls, built: Self | None, collection: Collection) -> dict[str, Any]:
        if built is None:
            return {}
        count = len(collection.points)
        return {"guarantee": describe_guarantee(built.guarantee, built.structure, count)}


@dataclass(frozen=True, eq=False)
class _Race:
    """The forest's price beside that of the other methods, as counted on sample queries."""

    rivals: Methods
    guarantee: Guarantee
    sample: np.ndarray | None

    def may_pay(self, cost: Cost) -> bool:
        """Whether a forest would be the quicker for queries that do have a point near."""
        return self.forest_cost(cost, cost.distances / _HIT_GAIN) < self.budget

    def forest_cost(self, cost: Cost, distances: float | None = None) -> float:
        """Price a query that takes so many distances, or else one that finds nothing."""
        collection = self.rivals.collection
        embedding = costs.NUMPY_EMBEDDING_COST_FACTOR * collection.space.embedding_cost
        hashing = cost.hashes * costs.NS_PER_PROJECTED_COORDINATE * collection.points[0].size
        each = costs.SCATTERED_FETCH_COST_FACTOR * collection.screening_cost
        each += costs.NS_PER_HASH_NODE * cost.hashes / cost.distances
        measuring = each * (cost.distances if distances is None else distances)
        return costs.NS_PER_NEAR_QUERY + embedding + hashing + measuring

    @property
    def budget(self) -> float:
        if self.rivals.forced == NAME:
            return np.inf
        return self.exact_cost + _ALLOWANCE_NS * (len(self.rivals.collection.points) <= _FEW_POINTS)

    @cached_property
    def exact_cost(self) -> float:
        plan = self.rivals.exact.plan(Request(self._k, radius=self.guarantee.radius))
        return plan.count_cost(self._probes) if plan.count_cost else plan.cost

    def search_surely(self, batch: Batch) -> Answers:
        radius = min(_ROUNDING * self.guarantee.radius, self._reach)
        request = Request(1, 0.0, radius=radius, c=_ANY_POINT)
        if not (len(batch.queries) and batch.allowed is None and self._glance):
            return self.rivals.search(request, batch)
        found = self._glance.run(batch)
        missed = (found.rows[:, 0] == NONE) | (found.distances[:, 0] > self._reach)
        return found.replaced(missed, self.rivals.search(request, batch.only(missed)))

    @cached_property
    def _glance(self) -> Plan | None:
        """A quick search goes first if it usually finds a point near."""
        if not (trial := self.rivals.without_copies().glance(self._k)):
            return None
        hits = trial.run(self._probes).distances[:, -1] <= self._reach
        pays = hits.mean() * self.exact_cost > _GLANCE_MARGIN * trial.cost
        return self.rivals.glance(1) if pays else None

    @property
    def _reach(self) -> float:
        return self.guarantee.c * self.guarantee.radius

    @cached_property
    def _probes(self) -> Batch:
        cost = self.rivals.exact.plan(Request(1)).cost
        return Batch(affordable_probes(self.rivals.collection, self.sample, cost))

    @property
    def _k(self) -> int:
        return 2 if self.sample is None else 1  # An indexed point finds itself first.


def _geometry(collection: Collection, embedding: MazurMap, guarantee: Guarantee) -> Geometry:
    reach = embedding.stretch * guarantee.radius**embedding.snowflake
    rows = np.arange(len(collection.points), dtype=np.int32)
    return Geometry(collection.points, collection.distances, reach, embedding, rows)
