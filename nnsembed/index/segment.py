"""A segment is an immutable run of points, with its methods and a mask of removed rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed.arrays import scattered
from nnsembed.index.metric_search import request_for_gaps, search_in_metric
from nnsembed.index.results import weakest_audit
from nnsembed.index.rows import Rows, is_mask
from nnsembed.methods import REGISTRY, SHARED_MODELS
from nnsembed.model.model import Model
from nnsembed.neighbours import Audit, Neighbours
from nnsembed.planning.choice import build_methods
from nnsembed.planning.exponents import OtherExponent
from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Methods, TypicalDistance
from nnsembed.planning.plans import Askers, Batch, Chosen, Request
from nnsembed.planning.refining import request_for_bounds, search_and_refine
from nnsembed.planning.shared import SharedModel
from nnsembed.progress import Progress
from nnsembed.recall.distances import typical_distances
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.rules import Rules

_FEWEST_FOR_A_TREE = 2048
_STAND_INS = 16  # So many points stand for the queries, to restate the radius of a job.
_MOST_EXPONENTS = 16  # Sparse rows keep only the latest, whose postings are as large as the rows.


@dataclass(frozen=True, eq=False)
class Segment:
    rows: Rows  # They include the removed ones.
    methods: Methods  # Their collection holds the points after any transform or metric's map.
    job: Job
    model: Model | None
    method: str  # It names the main one of the methods.
    reason: str
    distances: list[TypicalDistance]
    changes: int = 0  # So many points were purged since the methods were chosen.
    live: np.ndarray | None = None  # It holds a bool for each row, once any has been removed.
    _exponents: dict[float, OtherExponent] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        rows: Rows,
        space: Space,
        job: Job,
        threads: int,
        progress: Progress,
        shared: SharedModel | None = None,
        if_suited: bool = False,
    ) -> Self:
        """Rows with the codes of a `shared` model need only the required methods beside them.

        Args:
            if_suited: the rows stay without codes if the model turns out not to suit them.
        """
        # Codes of one model need images on one scale, which is that of the given space.
        covering = space.covering([rows.points], may_shrink=not shared and rows.codes is None)
        if covering is not space:
            space, shared, rows = covering, None, replace(rows, codes=None)
        collection = Collection.of_given(space, rows.points, threads)
        if shared and rows.codes is None:
            codes = shared.encode(collection, threads)
            if not if_suited or shared.suits(collection, codes):
                rows = replace(rows, codes=codes)
        kinds, is_encoded = REGISTRY, rows.codes is not None
        if is_encoded:
            job = job._replace(method=None)
            kinds = [kind for kind in kinds if kind.is_required(job)]
        elif job.is_lean:
            kinds = [kind for kind in kinds if kind.is_required(job) or kind.name in SHARED_MODELS]
        if space.gives_lower_bounds:
            job = job._replace(request=request_for_bounds(job.request))
        if space.metric:
            some = rows.points[scattered(len(rows), _STAND_INS)]
            radii = np.full(len(some), job.request.radius)
            job = job._replace(request=request_for_gaps(space.metric, job.request, some, radii))
        builder = Builder(Methods(collection, forced=job.forced), job, threads, progress)
        method, reason = build_methods(kinds, builder)
        distances = []
        if job.needs_model and not space.is_sparse:
            if builder.model is None:
                is_worth_a_tree = _FEWEST_FOR_A_TREE <= builder.collection.vertices <= job.queries
                builder.grow_model(trees=int(is_worth_a_tree and not is_encoded))
            distances = [] if is_encoded else typical_distances(builder)
        return cls(rows, builder.methods, job, builder.model, method, reason, distances)

    def __len__(self) -> int:
        """Count the points that have not been removed."""
        return self._size

    @cached_property
    def _size(self) -> int:
        return len(self.rows) if self.live is None else int(np.count_nonzero(self.live))

    @property
    def collection(self) -> Collection:
        return self.methods.collection

    @property
    def space(self) -> Space:
        """The space of its points as they were given."""
        return self.collection.space.preimage or self.collection.space

    @property
    def is_encoded(self) -> bool:
        return self.rows.codes is not None

    def flags(self) -> np.ndarray:
        """Tell for each row whether it is live."""
        return np.ones(len(self.rows), bool) if self.live is None else self.live

    def of_live(self, values: Any) -> Any:
        """Keep the entries of the live rows, from an array that has one for each row."""
        return values if self.live is None else values[self.live]

    def live_rows(self) -> Rows:
        return self.rows if self.live is None else self.rows.only(self.live)

    def among(self, chosen: Chosen | None) -> Any:
        """Flag the live rows that are chosen, or return None if that is all the rows.

        A mask has an entry for each live row.
        """
        if chosen is None:
            return self.live
        if not is_mask(chosen):
            mask = self.rows.among(chosen)
            return mask if self.live is None else mask & self.live
        if self.live is None:
            return chosen
        mask = self.live.copy()
        mask[self.live] = chosen
        return mask

    def batch_for(
        self, images: Any, request: Request, threads: int, chosen: Chosen | None
    ) -> Batch:
        """Put the request's filter and rule in terms of these rows."""
        (own_groups, own_ids, radii), rules = request.askers, None
        if rule := request.rule:
            rules = Rules(rule, self.rows.groups)
            if rule.group and own_groups is not None:
                rules = rules._replace(own_groups=own_groups)
            if rule.gap is not None and own_ids is not None:
                ends = np.column_stack([own_ids - rule.gap, own_ids + rule.gap + 1])
                rules = rules._replace(barred=np.searchsorted(self.rows.ids, ends))
        are_own = images is self.collection.points
        return Batch(images, threads, self.among(chosen), radii, are_own, rules=rules)

    def search(self, queries: Any, request: Request, batch: Batch) -> Neighbours:
        """Answer checked `queries`. The batch holds their images, and the request's filter."""
        methods, audits = self._methods_for(request, batch.threads), list[Audit]()
        radii, request = request.askers.radii, request._replace(p=None, allow=None, askers=Askers())
        points, batch = self.rows.points, batch._replace(audits=audits)
        if methods.collection.space.gives_lower_bounds:
            answers = search_and_refine(methods, points, queries, request, batch)
        elif metric := self.space.metric:
            answers = search_in_metric(metric, methods, points, queries, request, batch, radii)
        else:
            answers = methods.search(request, batch)
        found = self.rows.named(answers)
        if (groups := batch.exclusive_groups) is not None:
            found = replace(found, _groups=groups[answers.rows])
        return replace(found, audit=weakest_audit(audits)) if audits else found

    def without(self, dropped: np.ndarray) -> Self:
        """Mask some live rows. Nothing else changes, so this costs one pass over the mask."""
        if not dropped.any():
            return self
        return replace(self, live=~dropped if self.live is None else self.live & ~dropped)

    def purged(self, threads: int) -> Self:
        """Drop the removed rows for good, and mend the methods around the gaps."""
        if self.live is None:
            return self
        rows, space = self.rows.only(self.live), self.space
        images = self.collection.points[self.live] if space.has_images else rows.points
        collection, numbers = self.collection.purged(self.live, images)
        model = self.model and self.model.purged(numbers)
        if not collection.vertices or (self.model and not model):
            return self.build(rows, space, self.job, threads, Progress())
        methods = Methods(collection, forced=self.methods.forced)
        builder = Builder(methods, self.job, threads, model=model)
        for method in self.methods.built:
            if (mended := method.purged(builder, numbers)) is None:
                return self.build(rows, space, self.job, threads, Progress())
            builder.methods = builder.methods.followed_by(mended)
        changes = self.changes + len(self.rows) - len(rows)
        kept = self.method, self.reason, self.distances
        return type(self)(rows, builder.methods, self.job, model, *kept, changes)

    def _methods_for(self, request: Request, threads: int) -> Methods:
        space = self.collection.space
        if (p := request.p) is None or p == space.p:
            return self.methods
        if (other := self._exponents.get(p)) is None:
            if space.is_sparse or len(self._exponents) >= _MOST_EXPONENTS:
                self._exponents.clear()
            other = OtherExponent.of(self.methods, self.rows.points, p, self.job, threads)
            self._exponents[p] = other
        return other.methods_for(request, threads)
