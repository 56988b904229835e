"""The inverted file as a method: route, scan the nearest lists, and re-rank the best members."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nnsembed import costs
from nnsembed.arrays import NONE, Answers
from nnsembed.methods.ivf.lists import Lists, scanning_cost
from nnsembed.model.router_training import Geometry
from nnsembed.planning.job import DEFAULT_EXPECT, Job
from nnsembed.planning.method import Builder, Estimate, Methods, Site
from nnsembed.planning.plans import DEFAULT_K, Batch, Plan, Request, in_blocks
from nnsembed.planning.probes import Probes
from nnsembed.recall.approximate import ApproximateMethod
from nnsembed.recall.calibration import (
    Sweep,
    calibration_cost,
    find_truths,
    measure_curve,
    neighbour_growth,
)
from nnsembed.recall.curves import Calibration, Curve
from nnsembed.recall.doubt import NO_REACH, Reach, doubts
from nnsembed.recall.top_k import Tentative, TopK, tentative_in_blocks
from nnsembed.recall.truth import Truth
from nnsembed.recall.whole_lists import WholeLists
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection

FEWEST_POINTS = 4096  # Among fewer, a query would scan most lists.
_FEWEST_QUERIES = 200  # With fewer, calibrating would answer a good part of them exactly.
_WIDEST_ROW = 4096  # Grouping the columns takes quadratic time.
_SMALLEST_LIST = 200  # A list's table costs as much as scanning about so many members.
_TYPICAL_LISTS, _TYPICAL_CANDIDATES = 30, 6  # A query takes these, and so many for each neighbour.
_MANY_LISTS = 1000  # Of fewer than this, it takes fewer of both.
_TRUTH_SHARE = 0.03  # The probes' true neighbours may cost this share of the job's queries.
_ANSWERED = 24  # So many real queries help to choose the embedding.
_LEAST_GAIN = 1.3  # It must promise this over the exact methods, since it can miss.
_EFFORT_STEP = 1.5  # Between wider steps, an interpolated recall is too high.
_SLACK = 1.0  # More lists cannot mend what too few candidates lose.
_RETRY_EFFORT, _RETRY_REACH = 4, 2  # A far query gets more lists, and may then be further yet.
_SCARCEST = 0.4  # Lists with less than this of a filter's share say little of the allowed points.
_QUERIES_PER_BLOCK = 2048

# For an effort and a first probe, it holds some probes' candidates and what finding them cost.
_Rankings = dict[tuple[float, int], tuple[np.ndarray, np.ndarray]]


class _Setting(NamedTuple):
    k: int
    lists: float
    candidates: int
    reach: Reach = NO_REACH
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class IvfSearch(ApproximateMethod):
    """An effort is the number of lists that a typical query scans."""

    name: ClassVar[str] = "ivf"
    cautious_cost: ClassVar[float] = 2e5  # A lone query spends about as long in Python.

    lists: Lists

    @classmethod
    def refusal(cls, space: Space) -> str | None:
        if math.prod(space.shape) > _WIDEST_ROW:
            return f"takes points of at most {_WIDEST_ROW:,} numbers"
        return super().refusal(space)

    @classmethod
    def estimate(cls, builder: Builder) -> Estimate | None:
        """An index that expects many queries is left to methods that suit lone ones too."""
        job, collection = builder.job, builder.collection
        count, request, width = collection.vertices, job.request, collection.points[0].size
        if count < FEWEST_POINTS or (request.recall == 1 and not request.effort):
            return None
        if job.queries < _FEWEST_QUERIES:
            return None
        if job.is_kept and job.is_first and job.queries >= min(count, DEFAULT_EXPECT):
            return None
        total, k = list_count(builder.collection.vertices, builder.job), request.k or DEFAULT_K
        # A few coordinates decide a distance under a high p, and lists say less of those.
        hardness = (
            float(np.clip(collection.space.p / 4, 1, 4)) if len(collection.space.shape) == 1 else 1
        )
        hardness *= min(1, total / _MANY_LISTS) ** 0.3
        lists = min(total, hardness * _TYPICAL_LISTS * (k / DEFAULT_K) ** 0.3)
        candidates = hardness * _TYPICAL_CANDIDATES * max(k, DEFAULT_K)
        query = scanning_cost(width, total, lists, lists * count / total, candidates)
        query += candidates * collection.space.distance_cost
        routing = 4 * math.sqrt(total) * costs.NS_PER_ROUTED_COORDINATE
        each = costs.NS_PER_LISTED_POINT + (costs.NS_PER_LISTED_COORDINATE + routing) * width
        exact = min(builder.query_cost, count * collection.space.streaming_cost)
        calibrating = calibration_cost(job, query, exact)
        proving = exact * (1 - request.c**-2)
        return Estimate(
            costs.NS_PER_CODEBOOK_SETUP + count * each + calibrating, _LEAST_GAIN * query + proving
        )

    @classmethod
    def build(cls, builder: Builder) -> Self:
        collection = builder.collection
        with builder.progress.stage("filling the lists"):
            geometry = Geometry.fit(collection, builder.rng, builder.threads, _answered(builder))
            router = geometry.router(
                collection,
                list_count(builder.collection.vertices, builder.job),
                builder.rng,
                builder.threads,
            )
            lists = Lists.build(geometry.coordinates, router, collection, builder.threads)
        return cls(collection, Calibration(0.0, []), lists).calibrated(builder)

    def explain(self, builder: Builder) -> str:
        return f"over {builder.job.queries:,.0f} queries it saves more time than it takes to build"

    def top_k(self, request: Request, exact: Methods) -> TopK | None:
        calibration, k, total = self.calibration, request.k or 1, len(self.lists.sizes)
        # Under a filter, the k-th allowed point is about as far as the (k / share)-th of all.
        rank = math.ceil(k / request.share)
        effort = request.effort or calibration.effort_for(rank, request.recall)
        if effort == math.inf or rank > self.collection.vertices:
            return None
        spare = (
            calibration.spare_candidates(k, effort)
            if calibration.curves
            else _TYPICAL_CANDIDATES * k
        )
        reach = NO_REACH if request.effort else calibration.reach(k, request.share)
        candidates = min(self.collection.vertices, k + math.ceil(spare))
        setting = _Setting(k, min(effort, total), candidates, reach, request.share)
        cost = self._cost(setting)
        if calibration.curves and request.share == 1:
            cost = calibration.cost(k, effort)
        run_own = partial(self._search_own, setting, cost)
        return TopK(
            f"{self.name}, effort {math.ceil(effort)}",
            cost,
            partial(self._search, setting, cost),
            None,
            run_own,
        )

    def whole_lists(self) -> WholeLists:
        lists, quantizer = self.lists, self.lists.quantizer

        def squares(queries: np.ndarray) -> np.ndarray:
            return quantizer.router.leaf_distances(quantizer.coordinates.table_of(queries))

        return WholeLists(self.collection, lists.sizes, lists.members, squares)

    def glance(self, k: int) -> Plan:
        setting = _Setting(k, 4.0, min(self.collection.vertices, 3 * k + 8))
        cost = self._cost(setting)
        return Plan(self.name, cost, lambda batch: self._search(setting, cost, batch).answers)

    def _cost(self, setting: _Setting) -> float:
        members = setting.lists * self.collection.vertices / len(self.lists.sizes)
        scanning = self.lists.cost(setting.lists, members, setting.candidates)
        return float(scanning + setting.candidates * self.collection.space.distance_cost)

    def _search(self, setting: _Setting, cost: float, batch: Batch) -> Tentative:
        bitmap = self.lists.bitmaps.of(self.collection, batch.allowed)

        def search(block: slice) -> Tentative:
            return self._search_block(setting, batch.only(block), bitmap)

        return tentative_in_blocks(search, batch.queries, cost, _QUERIES_PER_BLOCK, batch.threads)

    def _search_own(self, setting: _Setting, cost: float, threads: int) -> Tentative:
        """Take the vertices list by list, so that a block's queries share lists and candidates."""
        collection, members = self.collection, self.lists.members
        order, bitmap = members[members != NONE], self.lists.bitmaps.of(collection, None)

        def search(block: slice) -> Tentative:
            queries = collection.points[collection.rows[order[block]]]
            return self._search_block(setting, Batch(queries), bitmap)

        found, doubtful = tentative_in_blocks(
            search, collection.points[: len(order)], cost, _QUERIES_PER_BLOCK, threads
        )
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        return Tentative(found.only(places), None if doubtful is None else doubtful[places])

    def _search_block(self, setting: _Setting, batch: Batch, bitmap: np.ndarray) -> Tentative:
        collection, reach = self.collection, setting.reach.times(_RETRY_REACH)
        ranked = self.lists.rank(batch.queries, setting.lists, setting.candidates, bitmap)
        rows = collection.rows_of(ranked.vertices)
        found = collection.rerank(batch.queries, rows, setting.k, batch.allowed)
        doubtful = doubts(collection, found, rows, setting.reach)
        doubtful |= ranked.allowed < _SCARCEST * setting.share * ranked.members
        if batch.may_retry and len(again := np.flatnonzero(doubtful & ~reach.is_exceeded(found))):
            wider = setting._replace(
                lists=_RETRY_EFFORT * setting.lists,
                candidates=min(collection.vertices, _RETRY_EFFORT * setting.candidates),
                reach=reach,
            )
            retried = batch.only(again)._replace(may_retry=False)
            better, still = self._search_block(wider, retried, bitmap)
            found, doubtful[again] = found.replaced(again, better), still
        return Tentative(found, doubtful)

    def calibrated(self, builder: Builder) -> Self:
        if (given := builder.job.sample) is None:
            probes = Probes.from_collection(
                self.collection, partial(self._candidates, 4.0), builder.rng
            )
        else:
            probes = Probes.given(given)
        typical = self._cost(_Setting(1, _TYPICAL_LISTS, _TYPICAL_CANDIDATES * DEFAULT_K))
        budget = _TRUTH_SHARE * min(builder.job.queries, self.collection.vertices) * typical
        widely = partial(self._search_widely, builder.threads)
        if not (truths := find_truths(self, widely, probes, budget, builder)):
            return self
        with builder.progress.stage("calibrating"):
            # The largest k goes first, so that the smaller ones can cut its rankings short.
            rankings = _Rankings()
            curves = [self._curve(truth, rankings, builder) for truth in truths[::-1]][::-1]
        return replace(self, calibration=Calibration(neighbour_growth(truths), curves))

    def _candidates(self, lists: float, probes: Probes, count: int) -> np.ndarray:
        ranked = self.lists.rank(probes.points, lists, count + probes.hidden.shape[1])
        return probes.unhidden(ranked.vertices, count)

    def _search_widely(self, threads: int, probes: Probes, k: int, breadth: int) -> Answers:
        setting = _Setting(k + 1, 6.0 * breadth * _TYPICAL_LISTS, breadth * (500 + 10 * k))
        blind = self.collection.without_copies()

        def answer(block: slice) -> Answers:
            some = probes.part(block)
            rows = blind.rows_of(self._candidates(setting.lists, some, setting.candidates))
            return blind.rerank(some.points, rows, setting.k)

        return in_blocks(answer, probes.points, self._cost(setting), _QUERIES_PER_BLOCK, threads)

    def _curve(self, truth: Truth, rankings: _Rankings, builder: Builder) -> Curve:
        def rank(block: slice, lists: float, longest: int) -> tuple[np.ndarray, np.ndarray]:
            probes, key = truth.probes.part(block), (lists, block.start)
            count, known = len(probes.points), rankings.get(key)
            if not (known and len(known[0]) >= count and known[0].shape[1] >= longest):
                ranked = self.lists.rank(probes.points, lists, longest + probes.hidden.shape[1])
                cost = self.lists.cost(ranked.lists, ranked.members, 0)
                known = rankings[key] = probes.unhidden(ranked.vertices, longest), cost
            return known[0][:count, :longest], known[1][:count]

        is_proxy = self.lists.quantizer.coordinates.p != self.collection.space.p
        most = (40 + 6 * truth.k) * (4 if is_proxy else 1)
        efforts = ((lists, most + round(8 * lists)) for lists in self._efforts())
        return measure_curve(Sweep(self.name, efforts, rank, is_proxy, _SLACK), truth, builder)

    def _efforts(self) -> Iterator[float]:
        lists, total = 1.0, len(self.lists.sizes)
        while lists < total:
            yield lists
            lists *= _EFFORT_STEP
        yield float(total)

    def purged(self, builder: Builder, numbers: np.ndarray) -> Self | None:
        lists = self.lists.purged(builder.collection, numbers, builder.threads)
        return replace(self, collection=builder.collection, lists=lists) if lists else None

    def on(self, collection: Collection) -> Self:
        """The members are vertices, so they are renumbered if those were sorted."""
        lists = self.lists
        if collection.rows is not self.collection.rows:
            numbers = np.append(collection.vertex_of_row[self.collection.rows], np.int32(NONE))
            lists = replace(lists, members=numbers[lists.members])
        return replace(self, collection=collection, lists=lists)

    def under_another_p(self, builder: Builder) -> Self | None:
        """The codes serve any p, unless they hold the roots of weights."""
        if (space := builder.collection.space).column_scales is not None:
            return None
        quantizer = self.lists.quantizer
        quantizer = replace(quantizer, coordinates=replace(quantizer.coordinates, space=space))
        lists = replace(self.lists, quantizer=quantizer)
        return type(self)(builder.collection, replace(self.calibration, curves=[]), lists)

    def calibrated_for(self, k: int, builder: Builder) -> Self:
        return self.calibrated(builder)

    def to_document(self) -> dict[str, Any]:
        return self.lists.to_document() | {"calibration": self.calibration.to_document()}

    @classmethod
    def from_document(cls, document: dict[str, Any], site: Site) -> Self:
        calibration = Calibration.from_document(document["calibration"])
        return cls(site.collection, calibration, Lists.from_document(document, site.collection))

    @classmethod
    def describe(cls, built: Self | None, collection: Collection) -> dict[str, Any]:
        if built is None:
            return {}
        lists, router = built.lists, built.lists.quantizer.router
        facts = {
            "lists": router.lists,
            "branches": len(router.branches),
            "mazur_exponent": router.grid.exponent,
            "subspaces": len(lists.quantizer.codebook.columns),
        }
        return {"bytes": {cls.name: lists.nbytes}, cls.name: facts}

    @classmethod
    def summary(cls, facts: dict[str, Any]) -> str | None:
        if not (own := facts.get(cls.name)):
            return None
        text = f"{own['lists']:,} lists, and product codes of {own['subspaces']:,} x 4 bits"
        if own["mazur_exponent"] != 2:
            text += f"; the lists are cut on the Mazur map from l_{own['mazur_exponent']:g}"
        return text


def _answered(builder: Builder) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the nearest point of a few real queries, if there is an exponent to choose by them."""
    given, space = builder.job.sample, builder.collection.space
    if given is None or space.p <= 2 or len(space.shape) > 1:
        return None
    batch = Batch(given[:_ANSWERED], builder.threads)
    return batch.queries, builder.methods.exact.search(Request(1), batch).rows[:, 0]


def list_count(points: int, job: Job) -> int:
    """More lists take longer to fill, and leave each query fewer points to scan."""
    factor = float(np.clip((job.queries / 2e4) ** (1 / 3), 0.5, 2))
    return max(1, int(min(points / _SMALLEST_LIST, factor * math.sqrt(points))))
