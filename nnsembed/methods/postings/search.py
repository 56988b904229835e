"""Exact search among sparse rows: see _native/postings."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import EVERY_ROW, Answers
from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Method, Methods, Site
from nnsembed.planning.plans import Batch, Plan, Request, in_blocks
from nnsembed.spaces.collection import Collection

_QUERIES_PER_BLOCK = 256


@dataclass(frozen=True, eq=False)
class Postings(Method):
    """A list of rows for each column. They are made on first use, in one pass, and never stored."""

    name: ClassVar[str] = "postings"
    takes_sparse_rows: ClassVar[bool] = True

    @classmethod
    def is_required(cls, job: Job) -> bool:
        return True

    @classmethod
    def build(cls, builder: Builder) -> Self:
        return cls(builder.collection)

    def explain(self, builder: Builder) -> str:
        return _reason(self.collection)

    def plan(self, request: Request, earlier: Methods) -> Plan:
        cost = costs.NS_PER_SPARSE_QUERY + costs.NS_PER_SPARSE_ROW * self.collection.vertices
        return Plan(self.name, cost, partial(self._search, request, cost))

    def under_another_p(self, builder: Builder) -> Self:
        return self.build(builder)

    def _search(self, request: Request, cost: float, batch: Batch) -> Answers:
        queries: Any = batch.queries
        k, radii = request.width_among(self.collection.vertices), batch.radii_within(request.radius)
        native, allowed = self._native, EVERY_ROW if batch.allowed is None else batch.allowed

        def answer(block: slice) -> Answers:
            rules = batch.rules and batch.rules.only(block).arrays
            rows, distances, measured, _ = _native.kernels.search_postings(
                native, queries[block].arrays, k, radii[block], allowed, rules
            )
            return Answers.of_flat(rows, distances, measured)

        return in_blocks(answer, radii, cost, _QUERIES_PER_BLOCK, batch.threads)

    @cached_property
    def _native(self) -> "_native.kernels.SparseIndex":
        space, rows = self.collection.space, self.collection.points
        scales = np.empty(0) if space.column_scales is None else space.column_scales
        return _native.kernels.sparse_index(rows.arrays, rows.width, float(space.p), scales)

    def to_document(self) -> dict[str, Any]:
        return {}

    @classmethod
    def from_document(cls, document: dict[str, Any], site: Site) -> Self:
        return cls(site.collection)

    @classmethod
    def migrated(cls, old: dict[str, Any], collection: Collection) -> dict[str, Any] | None:
        return {} if collection.space.is_sparse else None

    @classmethod
    def describe(cls, built: Self | None, collection: Collection) -> dict[str, Any]:
        """Older files store no reason, and removals change the share."""
        return {"reason": _reason(collection)} if built else {}


def _reason(collection: Collection) -> str:
    rows = collection.points
    share = len(rows.values) / (len(rows) * rows.width)
    return f"the rows came sparse, and {100 * share:.2g}% of their entries are filled"
