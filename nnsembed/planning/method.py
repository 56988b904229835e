"""The protocol between the engine and its ways to search.

Methods are built and asked in the order of the registry, and each may lean on the `earlier` ones:
an approximate method hands them the queries that it is unsure of.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.model.model import Model
from nnsembed.model.sorting import sorted_by_clusters
from nnsembed.planning.job import Job
from nnsembed.planning.plans import FEWEST_AUDITED, Batch, Plan, Request
from nnsembed.planning.probes import affordable_probes
from nnsembed.planning.rules import in_large_groups, with_depth
from nnsembed.progress import Progress
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection

_MOST_PLANS = 256
_SHIFT_POINTS = 1 << 15
_COUNTING_SHARE = 1 / 32  # This much of a job may go to pricing a method on sample queries.


class Estimate(NamedTuple):
    """What a method is expected to cost, in nanoseconds, before it is built."""

    build: float
    query: float


@dataclass(frozen=True, eq=False)
class Method(ABC):
    """A way to search a collection. It is immutable, and is listed in `nnsembed.methods`."""

    name: ClassVar[str]  # It is the value of `--method`, and the key in a file.
    is_exact: ClassVar[bool] = True
    answers_near: ClassVar[bool] = False  # It then serves `near` alone.
    can_be_forced: ClassVar[bool] = True
    takes_sparse_rows: ClassVar[bool] = False

    collection: Collection

    # Building.

    @classmethod
    def refusal(cls, space: Space) -> str | None:
        """Say why it cannot search this space, in words that follow the method's name."""
        return None

    @classmethod
    def is_required(cls, job: Job) -> bool:
        """Whether it is built beside any other choice, and whatever it costs."""
        return False

    @classmethod
    def estimate(cls, builder: "Builder") -> Estimate | None:
        """Price it for the job's request. With None, it is built only if it is asked for."""
        return None

    @classmethod
    @abstractmethod
    def build(cls, builder: "Builder") -> Self | None:
        """Build it, or return None if the points turn out not to suit it."""

    @abstractmethod
    def explain(self, builder: "Builder") -> str:
        """Say in a clause why the planner settled on it. `info` shows that as the reason."""

    # Searching.

    @abstractmethod
    def plan(self, request: Request, earlier: "Methods") -> Plan | None:
        """Offer a plan if it can serve the request. The cheapest offer is taken."""

    def glance(self, k: int) -> Plan | None:
        """Offer a quick search of no known recall, whose distances can bound an exact one."""
        return None

    # Following the collection.

    def on(self, collection: Collection) -> Self:
        """Move to the same points, after their copies were hidden or their vertices sorted."""
        return replace(self, collection=collection)

    def purged(self, builder: "Builder", numbers: np.ndarray) -> Self | None:
        """Move to a collection that lost a few points, or return None to have it all rebuilt.

        Args:
            numbers: the new number of each old vertex, or NONE if it is gone.
        """
        return self.build(builder)

    def under_another_p(self, builder: "Builder") -> Self | None:
        """Move to the same points under the builder's exponent, if it can serve that."""
        return None

    def calibrated_for(self, k: int, builder: "Builder") -> Self:
        """Measure whatever a request for a recall at this k needs under another exponent."""
        return self

    # Files and descriptions.

    def to_document(self) -> dict[str, Any]:
        """A method that only one-step jobs build needs neither this nor `from_document`."""
        raise NotImplementedError

    @classmethod
    def from_document(cls, document: dict[str, Any], site: "Site") -> Self:
        """Check the shapes here. The kernels check each id and offset as they meet it."""
        raise ValueError(f"no file holds a {cls.name}")

    @classmethod
    def migrated(cls, old: dict[str, Any], collection: Collection) -> dict[str, Any] | None:
        """Find its document in a whole index of format version 1 or 2, if it is there."""
        return old.get("methods", {}).get(cls.name)

    @classmethod
    def describe(cls, built: Self | None, collection: Collection) -> dict[str, Any]:
        """Give its entries of `info`, also if it was not built. The `bytes` of all are summed."""
        return {}

    @classmethod
    def summary(cls, facts: dict[str, Any]) -> str | None:
        """Put its entries of `info` into a line for a reader, if it was built."""
        return None

    def typical_distances(self) -> "list[TypicalDistance] | None":
        """Report how far the neighbours lay, if the build has measured that anyway."""
        return None


class TypicalDistance(NamedTuple):
    """The median distance of the k-th distinct neighbour, which helps a user to pick a radius."""

    k: int
    queries: int
    distance: float


class Site(NamedTuple):
    """What a method is given as it is read from a file."""

    collection: Collection
    model: Model | None
    job: Job


@dataclass(frozen=True, eq=False)
class Methods:
    """The methods that were built for a collection, and the best of their plans for a request."""

    collection: Collection
    built: tuple[Method, ...] = ()
    forced: str | None = None  # This method's plans are taken whatever they cost.

    def plan(self, request: Request) -> Plan:
        """Choose a plan. It is remembered, since making one costs more than a query.

        The choice does not depend on the number of queries.
        """
        if (plan := self._plans.get(request)) is None:
            if len(self._plans) >= _MOST_PLANS:
                self._plans.clear()
            plan = self._plans[request] = self._best_plan(self.fitted(request))
        return plan

    def fitted(self, request: Request) -> Request:
        """Make the request ask for no more points than its filter passes."""
        share = 1 if request.rule else request.share  # A rule's share is only an average.
        eligible = max(1, round(share * len(self.collection.points)))
        k = request.k or (None if request.radius < math.inf else request.width_among(eligible))
        return request._replace(k=k and min(k, eligible))

    def search(self, request: Request, batch: Batch) -> Answers:
        """Plan and run. The answers have no more columns than there are points to find."""
        if batch.allowed is not None:
            eligible = int(np.count_nonzero(batch.allowed))
            request = request._replace(share=eligible / len(batch.allowed))
        if not (len(batch.queries) and request.share):
            return Answers.none(len(batch.queries), 0)
        if batch.rules:
            return self._search_by_rule(request, batch)
        return self.plan(request).run(batch)

    def _search_by_rule(self, request: Request, batch: Batch) -> Answers:
        assert batch.rules
        request = request._replace(rule=batch.rules.rule)
        if batch.rules.rule.group == "same":
            return self._search_own_groups(request, batch)
        if batch.rules.rule.group == "other":
            return self._search_other_groups(request, batch)
        return self._search_to_depth(request, batch)

    def _search_own_groups(self, request: Request, batch: Batch) -> Answers:
        """A query that stays within a small group is best answered exactly, among its members."""
        assert batch.rules
        shares, found = batch.rules.own_shares(), []
        is_large = in_large_groups(shares)
        for methods, chosen in (
            (self._for_part(request, is_large), is_large),
            (self.exact, ~is_large),
        ):
            if (chosen := chosen & (shares > 0)).any():
                # It is rounded, so that few plans are made.
                share = request.share * 2.0 ** round(math.log2(shares[chosen].mean()))
                part = batch.only(chosen)._replace(audits=batch.audits)
                found.append(
                    (chosen, methods._search_to_depth(request._replace(share=share), part))
                )
        return Answers.gathered(len(shares), found)

    def _search_other_groups(self, request: Request, batch: Batch) -> Answers:
        """The queries of a group that holds most rows share a filter, and are planned by it."""
        assert batch.rules
        rules, is_dominant = batch.rules, batch.rules.own_shares() > 1 / 2
        if not is_dominant.any():
            return self._search_to_depth(request, batch)
        outside = rules.row_groups != rules.own_groups[is_dominant.argmax()]
        inner = batch.only(is_dominant)._replace(
            allowed=outside if batch.allowed is None else outside & batch.allowed,
            audits=batch.audits,
            rules=rules.only(is_dominant).without_group(),
        )
        filtered = self._for_part(request, is_dominant).search(request._replace(rule=None), inner)
        found = [(is_dominant, filtered)]
        if (others := ~is_dominant).any():
            outer = batch.only(others)._replace(audits=batch.audits)
            found.append((others, self._for_part(request, others)._search_to_depth(request, outer)))
        return Answers.gathered(len(is_dominant), found)

    def _for_part(self, request: Request, chosen: np.ndarray) -> "Methods":
        """No audit would vouch for a few queries' part of a large batch's recall."""
        is_unaudited = np.count_nonzero(chosen) < FEWEST_AUDITED <= len(chosen)
        return self.exact if is_unaudited and request.asks_for_recall else self

    def _search_to_depth(self, request: Request, batch: Batch) -> Answers:
        return self.plan(with_depth(self.fitted(request), batch, self.glance)).run(batch)

    def glance(self, k: int) -> Plan | None:
        return next(filter(None, (method.glance(k) for method in self.built[::-1])), None)

    def followed_by(self, method: Method) -> Self:
        return replace(self, built=(*self.built, method))

    def on(self, collection: Collection) -> Self:
        built = tuple(method.on(collection) for method in self.built)
        return replace(self, collection=collection, built=built)

    def without_copies(self) -> Self:
        """Return methods that find only the first row of each vertex."""
        return self.on(self.collection.without_copies())

    @cached_property
    def exact(self) -> "Methods":
        """The exact methods alone."""
        return replace(self, built=tuple(method for method in self.built if method.is_exact))

    def _best_plan(self, request: Request) -> Plan:
        offers = []
        for method, earlier in zip(self.built, self._prefixes, strict=True):
            if method.answers_near == request.near and (plan := method.plan(request, earlier)):
                # An effort asks for an approximate search, unless a filter would multiply it.
                is_asked_for = request.effort and request.is_plain and not method.is_exact
                offers.append((not (is_asked_for or method.name == self.forced), plan.cost, plan))
        # A later method wins a tie, since it builds on the plans of the earlier ones.
        return min(reversed(offers), key=lambda offer: offer[:2])[2]

    @cached_property
    def _prefixes(self) -> list["Methods"]:
        return [replace(self, built=self.built[:place]) for place in range(len(self.built))]

    @cached_property
    def _plans(self) -> dict[Request, Plan]:
        return {}


@dataclass(eq=False)
class Builder:
    """A segment under construction, which is handed to each method in turn."""

    methods: Methods  # These are the methods built so far.
    job: Job
    threads: int
    progress: Progress = field(default_factory=Progress)
    model: Model | None = None  # A method that grows trees leaves them here, to be stored.
    is_sorted: bool = False

    @property
    def collection(self) -> Collection:
        return self.methods.collection

    @property
    def query_cost(self) -> float:
        """What the job's request costs with the methods built so far."""
        return self.methods.plan(self.job.request).cost if self.methods.built else math.inf

    @cached_property
    def rng(self) -> "np.random.Generator":
        return np.random.default_rng([self.job.seed, 0])

    @cached_property
    def embedding(self) -> MazurMap:
        if self.model:
            return self.model.embedding
        points = self.collection.points
        if not self.job.guarantee:  # Only the speed of a search then depends on the shift.
            points = points[:: len(points) // _SHIFT_POINTS + 1]
        with self.progress.stage("fitting the embedding"), np.errstate(all="ignore"):
            return MazurMap.fit(self.collection.space, points, threads=self.threads)

    def repays(self, saving: float, build_cost: float) -> bool:
        """Whether a saving on each of the job's queries adds up to more than a build's cost."""
        return self.job.queries * saving > build_cost

    def probes(self, cost: float) -> np.ndarray:
        """Pick queries to count a method's operations on, each of which may take `cost`."""
        budget = _COUNTING_SHARE * self.job.queries * cost
        return affordable_probes(self.collection, self.job.sample, cost, budget)

    def sort(self) -> None:
        """Renumber the vertices so that near ones stand together. A second call does nothing."""
        if not self.is_sorted:
            with self.progress.stage("sorting the points"):
                collection = sorted_by_clusters(self.collection, self.rng, self.threads)
                self.methods = self.methods.on(collection)
            self.model, self.is_sorted = None, True

    def grow_model(self, trees: int) -> Model:
        embedding = self.embedding
        with self.progress.stage("growing the forest"):
            self.model = Model.grow(embedding, self.collection, trees, self.rng, self.threads)
        return self.model
