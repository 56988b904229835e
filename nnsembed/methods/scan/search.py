"""The scan: every point is ruled out by a bound or measured."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NO_COPIES, Answers
from nnsembed.methods.protocol import USUAL_K, Request, in_blocks
from nnsembed.methods.scan import rough
from nnsembed.methods.scan.cells import BLOCK_ROWS, Cells
from nnsembed.methods.scan.steps import Steps
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import number_field

# Work, from timing the kernels on the benchmark's sets.
_A_LINE, _A_LINE_UNSHUFFLED = 2.5, 150  # one column of one block; with a look-up for each point
_A_TABLE = 40  # one column's tables for one query, with their refills
_ENCODING, _FITTING = 0.9, 6000  # a coordinate; a column
_SELECTING, _LISTING = 4, 0.5  # a row, to pick the allowed in the vertices' order or in their own
# Picking out the allowed points, or stepping over the rest, took 3 to 5 times the counted work.
_FILTERING = 3.5
_BARRING = 10  # a point that passes the bounds, but is not allowed
# What a query reads and leaves to the true norm, until that has been counted.
_TYPICAL_COLUMNS, _TYPICAL_SURVIVORS = 0.7, 200.0
_SURVIVOR_GROWTH = 0.6  # they grow as this power of k
_STRAGGLING = 4  # a block's last points come singly, and cost this many times a survivor
# Steps must bring the work below the first share to repay their memory. Groups take little, and are
# worth most to certified answers.
_STEPS_GAIN, _GROUPS_GAIN = 0.9, 1.05
_QUERIES_A_PASS = 256
_PROOF_MARGIN = 1.15  # on the radii; the few queries with most survivors are seldom among probes
_PROOF_STRIDE = 64  # through the sample, which leaves 2 to 32 probes


@dataclass(frozen=True, eq=False)
class Scan:
    """Without bounds it measures every point, in float32 first if the queries are a batch."""

    name: ClassVar[str] = "scan"

    collection: Collection
    bounds: Cells | Steps | None = None
    columns_read: float = _TYPICAL_COLUMNS  # as a share of them all, on average over blocks
    survivors: float = _TYPICAL_SURVIVORS
    batch: float = 1  # the queries that `work` expects together; an index may get one at a time

    @staticmethod
    def build_work(collection: Collection) -> float:
        return collection.points[0].size * (_FITTING + _ENCODING * collection.vertices) + 2e5

    @classmethod
    def build(cls, collection: Collection, threads: int) -> Self:
        sample = collection.sample()
        cells = Cells.fit(Coordinates.fit(collection.space, sample), sample)
        return cls(collection, cells.filled(collection, threads))

    def rivals(self, threads: int, is_sorted: bool = True) -> Iterator[Self]:
        """Scans on other bounds than plain cells, which may prove cheaper."""
        collection, cells, sample = self.collection, self.bounds, self.collection.sample()
        assert isinstance(cells, Cells)
        # Groups rule out whole blocks only, so they need near points to share them.
        if is_sorted and (grouped := cells.with_groups(collection, sample, threads)):
            yield replace(self, bounds=grouped)
        if steps := Steps.fit(cells.coordinates, sample):
            yield replace(self, bounds=steps.filled(collection, threads))

    def counted_on(self, probes: np.ndarray) -> Self:
        """With its work measured on sample queries."""
        found, lines = self._pass(probes, USUAL_K + 1, np.full(len(probes), np.inf), None)
        columns_read = float(lines.mean()) * BLOCK_ROWS / (self._columns * self.collection.vertices)
        return replace(self, columns_read=columns_read, survivors=float(found.evaluations.mean()))

    def work_within(self, probes: np.ndarray, k: int, radius: float) -> float:
        """For the k nearest within a radius, as counted on sample queries."""
        plainly = self._plain_work(Request(k), self.collection.vertices, _QUERIES_A_PASS)
        radii = np.full(len(probes), radius)
        return min(plainly, self._counted_work(probes, k, radii)) if self.bounds else plainly

    def _counted_work(self, probes: np.ndarray, k: int, radii: np.ndarray, c: float = 1.0) -> float:
        found, lines = self._pass(probes, k, radii, None, c)
        tiers = self.bounds.tiers if isinstance(self.bounds, Cells) else ()
        tables = _A_TABLE * sum(len(tier.edges) for tier in tiers)
        measuring = found.evaluations.mean() * self.collection.screening_work
        return float(tables + self._line_work * lines.mean() + measuring)

    def for_proofs(self, c: float) -> Self:
        """For radii c times shorter than the neighbours', at which the groups alone may do."""
        if not (isinstance(cells := self.bounds, Cells) and len(cells.tiers) > 1):
            return self
        if c not in self._by_factor:
            probes = self.collection.sample()[::_PROOF_STRIDE]
            found, _ = self._pass(probes, USUAL_K + 1, np.full(len(probes), np.inf), None)
            scans = self, replace(self, bounds=replace(cells, tiers=cells.tiers[:1]))
            radii = _PROOF_MARGIN * found.distances[:, -1] / c
            self._by_factor[c] = min(
                scans, key=lambda scan: scan._counted_work(probes, USUAL_K, radii, c)
            )
        return self._by_factor[c]

    @cached_property
    def _by_factor(self) -> dict[float, Self]:
        return {}

    def tuned_on(self, probes: np.ndarray, threads: int, is_sorted: bool) -> Self:
        """Counted, and on the bounds that take least work."""
        best, request = self.counted_on(probes), Request(USUAL_K)
        for rival in (scan.counted_on(probes) for scan in self.rivals(threads, is_sorted)):
            gain = _STEPS_GAIN if isinstance(rival.bounds, Steps) else _GROUPS_GAIN
            best = rival if rival.work(request) < gain * best.work(request) else best
        return best

    def updated(self, collection: Collection, threads: int) -> Self:
        """Encoding is quick, and the codes at either end take any value."""
        bounds = None if self.bounds is None else self.bounds.filled(collection, threads)
        return replace(self, collection=collection, bounds=bounds)

    def under(self, collection: Collection) -> Self:
        """For the same points under another p."""
        if isinstance(self.bounds, Steps):
            return self.build(collection, threads=1)
        bounds = self.bounds and self.bounds.under(collection.space)
        return replace(self, collection=collection, bounds=bounds)

    @property
    def _line_work(self) -> float:
        is_quick = _native.kernels.HAS_SHUFFLE or isinstance(self.bounds, Steps)
        return _A_LINE if is_quick else _A_LINE_UNSHUFFLED

    @property
    def _columns(self) -> int:
        return (
            len(self.bounds.coordinates.scales) if self.bounds else self.collection.points[0].size
        )

    def work(self, request: Request) -> float:
        count = self.collection.vertices * request.share
        plainly = self._plain_work(request, count, self.batch)
        work = min(plainly, self.bounded_work(request, count)) if self.bounds else plainly
        return work * (_FILTERING if request.share < 1 else 1)

    def bounded_work(self, request: Request, count: float) -> float:
        """For a query on `count` points that have codes."""
        space, k = self.collection.space, request.k or USUAL_K
        bounding = self._columns * (
            _A_TABLE + self._line_work * self.columns_read * count / BLOCK_ROWS
        )
        survivors = min(count, self.survivors * (k / USUAL_K) ** _SURVIVOR_GROWTH)
        return (
            bounding
            + survivors * self.collection.screening_work
            + min(count, 2 * k) * space.distance_work
        )

    def _plain_work(self, request: Request, count: float, queries: float) -> float:
        """For each of so many queries, with no codes."""
        space, k = self.collection.space, request.k or USUAL_K
        if self._is_batch(queries):
            pair = rough.rough_work(self.collection, min(queries, _QUERIES_A_PASS))
            return 1 + count * pair + min(count, 2 * k) * space.distance_work
        return 1 + count * space.streaming_work + min(count, 4 * k) * space.distance_work

    def _is_batch(self, queries: float) -> bool:
        return (
            queries > 2
            and rough.rough_work(self.collection, queries) < self.collection.space.streaming_work
        )

    def search(
        self, queries: np.ndarray, request: Request, radii: np.ndarray, threads: int
    ) -> Answers:
        scan, allowed = self._cheapest(len(queries), request, threads)
        k = request.k or len(self.collection.points)

        def answer(block: slice) -> Answers:
            return scan._pass(queries[block], k, radii[block], allowed, request.c)[0]

        answers = in_blocks(answer, queries, self.work(request), _QUERIES_A_PASS, threads)
        answers.evaluations.fill(round(len(self.collection.points) * request.share))
        return answers

    def _cheapest(
        self, queries: int, request: Request, threads: int
    ) -> tuple["Scan", np.ndarray | None]:
        """A scan for this many queries, and the filter that it must still apply.

        Many queries pay for codes of the allowed points alone, and few points need no codes.
        """
        whole, allowed = self.collection, request.allowed
        count = whole.vertices * request.share
        plainly = queries * self._plain_work(request, count, queries) + count * whole.screening_work
        in_place = queries * self.bounded_work(request, whole.vertices) if self.bounds else math.inf
        if allowed is None:
            return self if in_place < plainly else Scan(whole), None
        plainly += _LISTING * whole.vertices
        in_place += queries * _BARRING * min(whole.vertices, self.survivors / request.share)
        encoding = _SELECTING * whole.vertices + count * _ENCODING * self._columns
        if self.bounds and encoding + queries * self.bounded_work(request, count) < min(
            in_place, plainly
        ):
            return self.updated(whole.only(allowed), threads), None
        if in_place < plainly:
            return self, allowed
        rows = np.flatnonzero(allowed).astype(np.int32)
        return Scan(replace(whole, rows=rows, next_copy=NO_COPIES)), None

    def _pass(
        self,
        queries: np.ndarray,
        k: int,
        radii: np.ndarray,
        allowed: np.ndarray | None,
        c: float = 1.0,
    ) -> tuple[Answers, np.ndarray]:
        lines_a_point = math.ceil(_STRAGGLING * self.collection.screening_work / _A_LINE)
        if self.bounds:
            kernel, *bounds = self.bounds.aimed_at(queries, lines_a_point, c)
        elif self._is_batch(len(queries)):
            kernel, *bounds = rough.aimed_at(self.collection, queries)
        else:
            kernel, bounds = _native.kernels.scan_plainly, []
        return self.collection.search(
            kernel, queries, k, radii, allowed, self.collection.rows, *bounds
        )

    @property
    def nbytes(self) -> int:
        return self.bounds.nbytes if self.bounds else 0

    def to_document(self) -> dict[str, Any]:
        return {
            "bounds": self.bounds and self.bounds.to_document(),
            "columns_read": self.columns_read,
            "survivors": self.survivors,
        }

    @classmethod
    def from_document(cls, collection: Collection, document: dict[str, Any]) -> Self:
        if (bounds := document["bounds"]) is not None:
            kind = Steps if bounds["kind"] == Steps.kind else Cells
            bounds = kind.from_document(collection, bounds)
        counts = (number_field(document, key) for key in ("columns_read", "survivors"))
        return cls(collection, bounds, *counts)
