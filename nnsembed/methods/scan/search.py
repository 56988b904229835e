"""The scan, in which every point is either ruled out by a bound or measured."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import NO_COPIES, Answers
from nnsembed.methods.scan.dot_codes import DotCodes
from nnsembed.methods.scan.members import search_members
from nnsembed.methods.scan.moments import Triangles
from nnsembed.methods.scan.scalar_codes import ScalarCodes
from nnsembed.methods.scan.va_file import BLOCK_ROWS, VaFile
from nnsembed.model.sorting import sorting_cost
from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Estimate, Method, Methods, Site
from nnsembed.planning.plans import DEFAULT_K, Batch, Plan, Request, in_blocks
from nnsembed.planning.probes import affordable_probes
from nnsembed.spaces import rough
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.spaces.rules import Rules
from nnsembed.storage.container import number_field

_FEWEST_TO_ENCODE, _FEWEST_TO_SORT = 256, 2048  # Among fewer points, bounds rule out too few.
_FEWEST_TO_COUNT = 64  # So few queries cannot repay a better choice of codes.
_CODES_GAIN = 0.8  # Codes must promise this share of the cost, since their price is a guess.
_SORTING_GAIN = 0.3  # This share of the cost is saved if near points share their blocks.
# Until they are counted, a query is taken to read this share of the codes and to measure so many.
_TYPICAL_COLUMNS, _TYPICAL_SURVIVORS = 0.7, 200.0
_DOT_COLUMNS = 4.4  # Dot products take as long as this share, over the lanes of a vector.
_SURVIVOR_GROWTH = 0.6  # The points that pass the bounds grow as this power of k.
# Wider codes must bring the cost below these shares to repay their memory. Groups of cells take
# little, and are worth most to certified answers.
_GAINS: dict[type, float] = {
    ScalarCodes: 0.9,
    Triangles: 0.7,
    VaFile: 1.05,
}
_STORED: tuple[type[VaFile | ScalarCodes | Triangles], ...] = VaFile, ScalarCodes, Triangles
_QUERIES_PER_PASS = 256
_COUNTED_K = DEFAULT_K + 1  # A probe that is one of the points finds itself too.
_PROOF_MARGIN = 1.15  # It widens the radii, since the hardest queries are seldom among the probes.
_PROOF_STRIDE = 64  # Through the sample, this leaves 2 to 32 probes.


@dataclass(frozen=True, eq=False)
class Scan(Method):
    """Without bounds it measures every point, in float32 first if the queries are a batch."""

    name: ClassVar[str] = "scan"

    bounds: VaFile | ScalarCodes | Triangles | DotCodes | None = None
    columns_read: float = _TYPICAL_COLUMNS
    survivors: float = _TYPICAL_SURVIVORS
    batch: float = 1  # Plans are priced for so many queries at once.

    @classmethod
    def is_required(cls, job: Job) -> bool:
        return True

    @classmethod
    def estimate(cls, builder: Builder) -> Estimate:
        scan, request = cls._plain(builder), builder.job.request
        plain, count = scan._cost(request), builder.collection.vertices
        if _takes_dots(builder):
            scan = replace(scan, columns_read=_DOT_COLUMNS / _native.kernels.FLOAT_LANES)
        bounded = scan._bounded_cost(request, count)
        # Codes take half as much memory as points of bytes do.
        is_too_large = builder.job.is_lean and builder.collection.points.dtype.itemsize == 1
        if count < _FEWEST_TO_ENCODE or bounded >= _CODES_GAIN * plain or is_too_large:
            return Estimate(0.0, plain)
        encoding = costs.NS_PER_FITTED_COLUMN + costs.NS_PER_ENCODED_COORDINATE * count
        fixed = costs.NS_PER_SCAN_SETUP + costs.NS_PER_ENCODED_POINT * count
        return Estimate(fixed + scan._columns * encoding, bounded)

    @classmethod
    def build(cls, builder: Builder) -> Self:
        """Encode the points, sort them and try other codes, as far as each of those pays."""
        job, scan, (encoding, cost) = builder.job, cls._plain(builder), cls.estimate(builder)
        rival = 0 if job.forced and builder.methods.built else builder.query_cost
        if not (encoding and builder.repays(min(rival, scan._cost(job.request)) - cost, encoding)):
            return scan
        dots = scan._on_dots(builder.threads) if _takes_dots(builder) else None
        if not dots:
            return scan._on_cells(builder, cost, encoding)
        if job.queries < _FEWEST_TO_COUNT:
            return dots
        dots = dots.counted_on(*_probes_and_k(builder, cost))
        # Cells can win only if the points are sorted, or if one scale does not suit them all.
        cost, trying = dots._cost(job.request), sorting_cost(dots.collection) + 2 * encoding
        if not builder.repays(_SORTING_GAIN * cost, trying):
            return dots
        cells = scan._on_cells(builder, cost, encoding)
        return cells if cells._cost(job.request) <= cost else dots.on(builder.collection)

    def _on_cells(self, builder: Builder, cost: float, encoding: float) -> Self:
        """The numbers are the estimates for a query and for the encoding."""
        job = builder.job
        may_sort = builder.collection.vertices >= _FEWEST_TO_SORT and not job.is_lean
        if may_sort and builder.repays(_SORTING_GAIN * cost, sorting_cost(builder.collection)):
            builder.sort()
        scan = replace(self.encoded(builder.collection, builder.threads), batch=self.batch)
        if job.queries < _FEWEST_TO_COUNT:
            return scan
        probes, k = _probes_and_k(builder, cost)
        scan = scan.counted_on(probes, k)
        cost = max(cost, scan._cost(job.request))
        if builder.is_sorted or (builder.repays(cost / 4, 4 * encoding) and not job.is_lean):
            return scan._best_of(scan.rivals(builder.threads, builder.is_sorted), probes, k)
        return scan

    @classmethod
    def _plain(cls, builder: Builder) -> Self:
        return cls(builder.collection, batch=1 if builder.job.is_kept else builder.job.queries)

    @classmethod
    def encoded(cls, collection: Collection, threads: int) -> Self:
        sample = collection.sample()
        cells = VaFile.fit(Coordinates.fit(collection.space, sample), sample)
        return cls(collection, cells.filled(collection, threads))

    def rivals(self, threads: int, is_sorted: bool = True) -> Iterator[Self]:
        """Yield scans on other bounds than plain cells, which may prove cheaper."""
        collection, cells, sample = self.collection, self.bounds, self.collection.sample()
        assert isinstance(cells, VaFile)
        # Groups rule out whole blocks only, so they need near points to share them.
        if is_sorted and (grouped := cells.with_groups(collection, sample, threads)):
            yield replace(self, bounds=grouped)
        if steps := ScalarCodes.fit(cells.coordinates, sample):
            yield replace(self, bounds=steps.filled(collection, threads))
        yield from self._on_triangles(threads)

    def _on_dots(self, threads: int) -> Self | None:
        sample = self.collection.sample()
        fitted = DotCodes.fit(Coordinates.fit(self.collection.space, sample), sample)
        return replace(self, bounds=fitted.filled(self.collection, threads)) if fitted else None

    def _on_triangles(self, threads: int) -> Iterator[Self]:
        if self.bounds and (
            fitted := Triangles.fit(self.bounds.coordinates, self.collection.sample())
        ):
            yield replace(self, bounds=fitted.filled(self.collection, threads))

    def counted_on(self, probes: np.ndarray, k: int = _COUNTED_K) -> Self:
        """Count what sample queries read and measure, to price later plans by."""
        found, lines = self._pass(probes, k, np.full(len(probes), np.inf), None)
        columns_read = float(lines.mean()) * BLOCK_ROWS / (self._columns * self.collection.vertices)
        survivors = float(found.evaluations.mean()) * (_COUNTED_K / k) ** _SURVIVOR_GROWTH
        return replace(self, columns_read=columns_read, survivors=survivors)

    def _best_of(self, rivals: Iterator[Self], probes: np.ndarray, k: int = _COUNTED_K) -> Self:
        """Count the rivals on the probes that this scan was counted on, and keep the cheapest."""
        best, request = self, Request(min(k, DEFAULT_K))
        for rival in (scan.counted_on(probes, k) for scan in rivals):
            assert rival.bounds
            gain = _GAINS[type(rival.bounds)]
            best = rival if rival._cost(request) < gain * best._cost(request) else best
        return best

    def explain(self, builder: Builder) -> str:
        if self.collection.space.gives_lower_bounds:
            return "lower bounds rule out nearly all the points, so answers are exact"
        if self.collection.vertices < _FEWEST_TO_SORT:
            return "the collection is small"
        return "no other method promises to save more than it would cost to build"

    def on(self, collection: Collection) -> Self:
        is_same_order = collection.rows is self.collection.rows
        return super().on(collection) if is_same_order else self._reencoded(collection, 1)

    def purged(self, builder: Builder, numbers: np.ndarray) -> Self:
        return self._reencoded(builder.collection, builder.threads)

    def _reencoded(self, collection: Collection, threads: int) -> Self:
        """Encode all the points again. The outer cells are unbounded, so no refit is needed."""
        bounds = None if self.bounds is None else self.bounds.filled(collection, threads)
        return replace(self, collection=collection, bounds=bounds)

    def under_another_p(self, builder: Builder) -> Self:
        collection = builder.collection
        if self.bounds is None:
            return self.on(collection)
        is_frobenius = isinstance(self.bounds, Triangles) and collection.space.p == 2
        if isinstance(self.bounds, ScalarCodes | DotCodes) or is_frobenius:
            scan = self.encoded(collection, builder.threads)
        else:
            scan = replace(self, collection=collection, bounds=self.bounds.under(collection.space))
        probes = affordable_probes(collection, builder.job.sample, scan._cost(Request(DEFAULT_K)))
        scan = scan.counted_on(probes)
        if isinstance(scan.bounds, Triangles):
            return scan
        return scan._best_of(scan._on_triangles(builder.threads), probes)

    def plan(self, request: Request, earlier: Methods) -> Plan:
        # Only an exact answer is known to reach a recall.
        request = request._replace(c=1.0) if request.recall else request
        cost = self._cost(request)
        run, count_cost = partial(self._search, request, cost), partial(self._count, request)
        tiled = self._plain_cost(
            request, self.collection.vertices * request.share, _QUERIES_PER_PASS
        )
        return Plan(self.name, cost, run, count_cost=count_cost, cost_in_batch=tiled)

    def _search(self, request: Request, cost: float, batch: Batch) -> Answers:
        if batch.rules and batch.rules.rule.group == "same":
            return search_members(
                self.collection, partial(self._search_rows, request), request, batch
            )
        queries, count, scan = batch.queries, len(self.collection.points), self
        if request.c > 1 and batch.allowed is None and batch.radii is not None:
            scan = self._for_proofs(request.c)
        scan, allowed = scan._cheapest(request, batch)
        k, radii = request.width_among(count), batch.radii_within(request.radius)

        def answer(block: slice) -> Answers:
            rules = batch.rules and batch.rules.only(block)
            return scan._pass(queries[block], k, radii[block], allowed, request.c, rules)[0]

        answers = in_blocks(answer, queries, cost, _QUERIES_PER_PASS, batch.threads)
        answers.evaluations.fill(round(count * request.share))
        return answers

    def _search_rows(self, request: Request, rows: np.ndarray, batch: Batch) -> Answers:
        """Scan some rows alone. They get codes of their own if the queries repay that."""
        scan = Scan(replace(self.collection, rows=rows, next_copy=NO_COPIES))
        request, queries = request._replace(share=1.0), len(batch.queries)
        cost = scan._plain_cost(request, len(rows), queries)
        encoding = len(rows) * self._columns * costs.NS_PER_ENCODED_COORDINATE
        if self.bounds and queries * (cost - self._bounded_cost(request, len(rows))) > encoding:
            scan = self._reencoded(scan.collection, batch.threads)
        answers = scan._search(request, cost, batch)
        answers.evaluations.fill(len(rows))
        return answers

    def _cheapest(self, request: Request, batch: Batch) -> tuple["Scan", np.ndarray | None]:
        """Choose a scan for this many queries, and the filter that it must still apply.

        Many queries pay for codes of the allowed points alone, and few points need no codes.
        """
        whole, allowed, queries = self.collection, batch.allowed, len(batch.queries)
        count = whole.vertices * request.share
        plainly = queries * self._plain_cost(request, count, queries) + count * whole.screening_cost
        in_place = queries * self._bounded_cost(request, whole.vertices) if self.bounds else np.inf
        if allowed is None:
            return self if in_place < plainly else Scan(whole), None
        plainly += costs.NS_PER_MASK_ENTRY * whole.vertices
        barred = min(whole.vertices, self.survivors / request.share)
        in_place += queries * barred * costs.NS_PER_BARRED_CANDIDATE
        anew = costs.NS_PER_GATHERED_MASK_ENTRY * whole.vertices
        anew += count * self._columns * costs.NS_PER_ENCODED_COORDINATE
        anew += queries * self._bounded_cost(request, count)
        if self.bounds and anew < min(in_place, plainly):
            return self._reencoded(whole.only(allowed), batch.threads), None
        if in_place < plainly:
            return self, allowed
        rows = np.flatnonzero(allowed).astype(np.int32)
        return Scan(replace(whole, rows=rows, next_copy=NO_COPIES)), None

    def _for_proofs(self, c: float) -> Self:
        """Choose bounds for radii c times shorter than the neighbours', where groups may do."""
        if not (isinstance(cells := self.bounds, VaFile) and len(cells.tiers) > 1):
            return self
        if c not in self._by_factor:
            probes = self.collection.sample()[::_PROOF_STRIDE]
            found, _ = self._pass(probes, _COUNTED_K, np.full(len(probes), np.inf), None)
            scans = self, replace(self, bounds=replace(cells, tiers=cells.tiers[:1]))
            radii = _PROOF_MARGIN * found.distances[:, -1] / c
            self._by_factor[c] = min(
                scans, key=lambda scan: scan._counted_cost(probes, DEFAULT_K, radii, c)
            )
        return self._by_factor[c]

    @cached_property
    def _by_factor(self) -> dict[float, Self]:
        return {}

    def _cost(self, request: Request) -> float:
        count = self.collection.vertices * request.share
        plainly = self._plain_cost(request, count, self.batch)
        cost = min(plainly, self._bounded_cost(request, count)) if self.bounds else plainly
        return cost * (costs.FILTER_COST_FACTOR if request.share < 1 else 1)

    def _bounded_cost(self, request: Request, count: float) -> float:
        """Price a query on `count` points that have codes."""
        collection, k = self.collection, request.k or DEFAULT_K
        reading = self._line_cost * self.columns_read * count / BLOCK_ROWS
        survivors = min(count, self.survivors * (k / DEFAULT_K) ** _SURVIVOR_GROWTH)
        return (
            self._columns * (costs.NS_PER_LOOKUP_TABLE + reading)
            + survivors * self._survivor_cost
            + min(count, 2 * k) * collection.space.distance_cost
        )

    def _plain_cost(self, request: Request, count: float, queries: float) -> float:
        """Price each of so many queries, with no codes."""
        space, k = self.collection.space, request.k or DEFAULT_K
        if self._is_batch(queries):
            pair = rough.rough_cost(self.collection, min(queries, _QUERIES_PER_PASS))
            return 1 + count * pair + min(count, 2 * k) * space.distance_cost
        return 1 + count * space.streaming_cost + min(count, 4 * k) * space.distance_cost

    def _count(self, request: Request, probes: Batch) -> float:
        plainly = self._plain_cost(request, self.collection.vertices, _QUERIES_PER_PASS)
        if self.bounds is None:
            return plainly
        radii = probes.radii_within(request.radius)
        return min(plainly, self._counted_cost(probes.queries, request.k or DEFAULT_K, radii))

    def _counted_cost(self, probes: np.ndarray, k: int, radii: np.ndarray, c: float = 1.0) -> float:
        found, lines = self._pass(probes, k, radii, None, c)
        tiers = self.bounds.tiers if isinstance(self.bounds, VaFile) else ()
        tables = costs.NS_PER_LOOKUP_TABLE * sum(len(tier.edges) for tier in tiers)
        measuring = found.evaluations.mean() * self._survivor_cost
        return float(tables + self._line_cost * lines.mean() + measuring)

    @property
    def _survivor_cost(self) -> float:
        """Dot products leave only points so near that a rough distance rules few of them out."""
        is_tight = isinstance(self.bounds, DotCodes)
        return self.collection.screening_cost + is_tight * self.collection.space.distance_cost / 2

    @property
    def _line_cost(self) -> float:
        is_quick = _native.kernels.HAS_SHUFFLE or isinstance(self.bounds, ScalarCodes | Triangles)
        return costs.NS_PER_CACHE_LINE if is_quick else costs.NS_PER_UNSHUFFLED_CACHE_LINE

    @property
    def _columns(self) -> int:
        coordinates = self.bounds and self.bounds.coordinates
        return len(coordinates.scales) if coordinates else self.collection.points[0].size

    def _is_batch(self, queries: float) -> bool:
        streaming = self.collection.space.streaming_cost
        return queries > 2 and rough.rough_cost(self.collection, queries) < streaming

    def _pass(
        self,
        queries: np.ndarray,
        k: int,
        radii: np.ndarray,
        allowed: np.ndarray | None,
        c: float = 1.0,
        rules: Rules | None = None,
    ) -> tuple[Answers, np.ndarray]:
        if self.bounds:
            tail_cost = costs.TAIL_COST_FACTOR * self.collection.screening_cost
            lines_per_point = math.ceil(tail_cost / costs.NS_PER_CACHE_LINE)
            kernel, *bounds = self.bounds.aimed_at(queries, lines_per_point, c)
        elif self._is_batch(len(queries)):
            kernel, bounds = (
                _native.kernels.scan_roughly,
                [*rough.scaling_for(self.collection, queries)],
            )
        else:
            kernel, bounds = _native.kernels.scan_plainly, []
        return self.collection.search(
            kernel, queries, k, radii, allowed, self.collection.rows, *bounds, rules=rules
        )

    @classmethod
    def describe(cls, built: Self | None, collection: Collection) -> dict[str, Any]:
        return {"bytes": {"codes": built.bounds.nbytes if built and built.bounds else 0}}

    def to_document(self) -> dict[str, Any]:
        assert not isinstance(self.bounds, DotCodes)
        return {
            "bounds": self.bounds and self.bounds.to_document(),
            "columns_read": self.columns_read,
            "survivors": self.survivors,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], site: Site) -> Self:
        if (bounds := document["bounds"]) is not None:
            kind = next((each for each in _STORED if each.kind == bounds["kind"]), VaFile)
            bounds = kind.from_document(site.collection, bounds)
        counts = (number_field(document, key) for key in ("columns_read", "survivors"))
        return cls(site.collection, bounds, *counts)

    @classmethod
    def migrated(cls, old: dict[str, Any], collection: Collection) -> dict[str, Any] | None:
        """Version 1 has no codes for it, and making them takes one pass over the points."""
        if old["version"] > 1:
            return super().migrated(old, collection)
        scan = cls.encoded(collection, threads=1)
        probes = affordable_probes(collection, None, scan._cost(Request(DEFAULT_K)), budget=2e6)
        return scan.counted_on(probes).to_document()


def _takes_dots(builder: Builder) -> bool:
    job = builder.job
    return not (job.is_kept or job.is_lean) and DotCodes.suit(builder.collection.space)


def _probes_and_k(builder: Builder, cost: float) -> tuple[np.ndarray, int]:
    """A one-step job's own queries are counted at its own k, for which bounds may be sharper."""
    job = builder.job
    is_known = not job.is_kept and job.sample is not None
    return builder.probes(cost), min(_COUNTED_K, (is_known and job.request.k) or _COUNTED_K)
