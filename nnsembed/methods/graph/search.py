"""A neighbour graph, as a method."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.methods.graph import building, migration, tuning
from nnsembed.methods.graph.inverted_file import squared_distances
from nnsembed.methods.graph.own_points import search_own_points
from nnsembed.methods.graph.settings import Settings
from nnsembed.methods.graph.walker import Walker, descending_cost, visiting_cost
from nnsembed.methods.graph.walks import Attempt, BeamWidth, Setting, Walk
from nnsembed.planning.method import Builder, Estimate, Methods, Site
from nnsembed.planning.plans import DEFAULT_K, DEFAULT_RECALL, Plan, Request
from nnsembed.recall.approximate import ApproximateMethod
from nnsembed.recall.calibration import calibration_cost, find_truths
from nnsembed.recall.curves import Calibration
from nnsembed.recall.doubt import NO_REACH
from nnsembed.recall.top_k import TopK
from nnsembed.recall.whole_lists import WholeLists
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_FEWEST_POINTS = 2048  # A walk would visit a good part of fewer.
_LEAST_GAIN = 1.5  # A graph must promise this over the exact methods, since it can miss.
_TRUTH_SHARE = 0.1  # Finding true neighbours may take this much of the time that linking takes.


@dataclass(frozen=True, eq=False)
class GraphSearch(ApproximateMethod):
    name: ClassVar[str] = "graph"
    cautious_cost: ClassVar[float] = 2e4  # Only data that calibrates as very easy costs less.
    spare_growth: ClassVar[float] = 0.5  # Its codes rank well, and most misses are never met.

    walker: Walker
    coverage: Calibration | None = None
    # Under another p the curves are gone, and these are the ones that the build measured.
    built_calibration: Calibration | None = None

    @classmethod
    def estimate(cls, builder: Builder) -> Estimate | None:
        """A query is priced as if the data proved easy."""
        collection, request = builder.collection, builder.job.request
        if collection.vertices < _FEWEST_POINTS or (request.recall == 1 and not request.effort):
            return None
        space, k = collection.space, request.k or DEFAULT_K
        # A few coordinates decide a distance under a high p, so a neighbour's neighbours say less.
        hardness = float(np.clip(space.p / 4, 1, 10)) if len(space.shape) == 1 else 1
        codes = hardness * costs.CODES_PER_EASY_QUERY * max(1, k / DEFAULT_K) ** 0.6
        query = descending_cost(collection, 4) + 2 * k * space.distance_cost
        query += codes * visiting_cost(collection.points[0].size / 2)
        build = _linking_cost(collection) + calibration_cost(builder.job, query, builder.query_cost)
        # A proof still needs an exact search, which the walk only shortens.
        proving = builder.query_cost * (1 - request.c**-2)
        return Estimate(build, _LEAST_GAIN * query + proving)

    @classmethod
    def build(cls, builder: Builder) -> Self:
        walker, sample = building.build_walker(builder), builder.job.sample
        if sample is not None:
            walker = replace(walker, novelty=walker.novelty.for_queries(sample))
        draft = cls(walker.collection, Calibration(0.0, []), walker)
        widely, probes = (
            tuning.wide_search(walker, builder.threads),
            tuning.probes_for(walker, builder),
        )
        budget = _TRUTH_SHARE * _linking_cost(walker.collection)
        truths = find_truths(draft, widely, probes, budget, builder)
        walker, calibration, coverage = tuning.tuned(walker, truths, builder)
        builder.model = walker.model
        return cls(walker.collection, calibration, walker, coverage)

    def explain(self, builder: Builder) -> str:
        request, methods = Request(DEFAULT_K, DEFAULT_RECALL), builder.methods
        gain = methods.exact.plan(request).cost / methods.plan(request).cost
        if gain <= 1:
            return "it is cheaper than an exact answer for some k and recall"
        asked = f"k={request.k} and recall {request.recall}"
        return f"at {asked} an exact answer takes {gain:.1f} times the work"

    def top_k(self, request: Request, exact: Methods) -> TopK | None:
        walker, k = self.walker, request.k or 1
        rival = exact.plan(request.exactly)
        most = math.inf if request.effort and request.is_plain else rival.cost
        setting = Settings(walker, self.calibration, self.coverage).for_request(request, most)
        if setting is None:
            return None
        name, run = (
            f"{setting.route}, effort {math.ceil(setting.effort)}",
            partial(walker.search, k, setting),
        )
        search = TopK(name, setting.cost, run)
        # The kernel can start a vector by itself.
        if len(self.collection.space.shape) == 1 and not setting.attempts[0].walk.is_sifting:
            native = walker.native_plan(k, setting.attempts)
            search = search._replace(run_one=partial(_native.kernels.search_one, native))
        if setting.route == "forest":
            return search
        growth = self.calibration.growth
        return search._replace(
            run_own=partial(search_own_points, walker, growth, rival, request, setting)
        )

    def whole_lists(self) -> WholeLists | None:
        if not (file := self.walker.inverted_file):
            return None

        def squares(queries: np.ndarray) -> np.ndarray:
            return squared_distances(self.walker.quantizer.encode(queries)[0], file.centres)

        return WholeLists(self.collection, file.sizes, file.members, squares)

    def widened(self, factor: float, retries: bool) -> Self:
        coverage = self.coverage and self.coverage.widened(factor, 1, 0, retries)
        return replace(super().widened(factor, retries), coverage=coverage)

    def glance(self, k: int) -> Plan:
        walker = self.walker
        walk = Walk(2, 20, (BeamWidth(k, k, 2 * k + 16, 1.0),), k + k // 2 + 2)
        walk = walk._replace(entry_points=20 + k, lists=4.0) if walker.inverted_file else walk
        attempts = (Attempt(walk, math.inf, NO_REACH),)
        setting = Setting("graph", 1, walker.guessed_cost(walk), attempts)
        return Plan(self.name, setting.cost, lambda batch: walker.search(k, setting, batch).answers)

    def on(self, collection: Collection) -> Self:
        return replace(
            self, collection=collection, walker=replace(self.walker, collection=collection)
        )

    def purged(self, builder: Builder, numbers: np.ndarray) -> Self | None:
        walker = building.purged_walker(self.walker, builder, numbers)
        return replace(self, collection=builder.collection, walker=walker) if walker else None

    def under_another_p(self, builder: Builder) -> Self | None:
        if (walker := building.walker_under_another_p(self.walker, builder.collection)) is None:
            return None
        unmeasured = replace(self.calibration, curves=[])
        return type(self)(builder.collection, unmeasured, walker, None, self.calibration)

    def calibrated_for(self, k: int, builder: Builder) -> Self:
        """The way in stays the one that the build found cheaper."""
        walker, growth = self.walker, self.calibration.growth
        route = (self.built_calibration or self.calibration).route(k) or "graph"
        widely, probes = (
            tuning.wide_search(walker, builder.threads),
            tuning.probes_for(walker, builder),
        )
        truths = [truth for truth in find_truths(self, widely, probes, 0, builder) if truth.k == k]
        curves = [tuning.curve_of(walker, truth, route, growth, builder) for truth in truths]
        return replace(self, calibration=Calibration(growth, curves))

    def to_document(self) -> dict[str, Any]:
        return self.walker.to_document() | {
            "calibration": self.calibration.to_document(),
            "coverage": self.coverage and self.coverage.to_document(),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], site: Site) -> Self:
        walker = Walker.from_document(document, site.collection, site.model)
        coverage = document["coverage"] and Calibration.from_document(document["coverage"])
        calibration = Calibration.from_document(document["calibration"])
        return cls(site.collection, calibration, walker, coverage)

    @classmethod
    def migrated(cls, old: dict[str, Any], collection: Collection) -> dict[str, Any] | None:
        if old["version"] == 1:
            return migration.from_version_1(old, collection)
        graph = super().migrated(old, collection)
        return graph and migration.from_version_2(graph)

    @classmethod
    def describe(cls, built: Self | None, collection: Collection) -> dict[str, Any]:
        if built is None:
            space = collection.space
            is_hermitian = (
                len(space.shape) == 2 and Coordinates.fit(space, collection.sample()).is_hermitian
            )
            facts = {"codes": "none", "hermitian": is_hermitian, "mean_degree": 0.0}
            return {"bytes": {cls.name: 0}, cls.name: facts}
        graph, quantizer, file = (
            built.walker.graph,
            built.walker.quantizer,
            built.walker.inverted_file,
        )
        return {
            "bytes": {
                "codes": graph.codes.nbytes,
                cls.name: graph.edges.nbytes + (file.nbytes if file else 0),
            },
            cls.name: {
                "codes": quantizer.kind,
                "hermitian": quantizer.coordinates.is_hermitian,
                "mean_degree": float((graph.edges >= 0).sum() / collection.vertices),
            },
        }

    @classmethod
    def summary(cls, facts: dict[str, Any]) -> str | None:
        if not (own := facts.get(cls.name)) or own["codes"] == "none":
            return None
        return f"{own['codes']} codes, and a mean degree of {own['mean_degree']:.1f}"


def _linking_cost(collection: Collection) -> float:
    scoring = costs.CODES_PER_LINKED_VERTEX * visiting_cost(collection.points[0].size)
    return collection.vertices * (scoring + descending_cost(collection, 8))
