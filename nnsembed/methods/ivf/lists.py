"""The lists of an inverted file, with a product code of each member's residual."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import LINE_BYTES, NONE, aligned_empty
from nnsembed.model.product_codes import (
    BLOCK_ROWS,
    Codebook,
    fit_codebook,
    members_by_list,
    spreads_of,
    subspaces_of,
)
from nnsembed.model.router import Router, table_and_rows
from nnsembed.parallel import blocks, for_each
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field

_ALL_ALLOWED = np.empty(0, np.uint64)
_CODEBOOK_LISTS, _CODEBOOK_MEMBERS, _SPREAD_SAMPLE = 64, 48, 256
_SPANS = {1: 24, 2: 256, 3: 600, 4: 1024}  # Each serves rows of up to so many columns.
_VALUES_PER_BLOCK = 1 << 21
_ARRAYS = "spreads", "sizes", "anchors", "scales", "members", "codes"


def span_for(width: int) -> int:
    """Choose the columns to a code. Longer rows hold less news in each, and cost more to scan."""
    return next((span for span, widest in _SPANS.items() if width <= widest), 8)


class Ranked(NamedTuple):
    vertices: np.ndarray  # (m, count) int32, best first and padded
    lists: np.ndarray  # Each query scanned so many lists,
    members: np.ndarray  # which hold so many vertices,
    allowed: np.ndarray  # of which its filter passed so many.


@dataclass(frozen=True, eq=False)
class Lists:
    coordinates: Coordinates
    router: Router
    codebook: Codebook
    spreads: np.ndarray  # (lists,) float32: see _native/ivf/list_choice.hpp
    sizes: np.ndarray  # (lists,) int32
    anchors: np.ndarray  # (lists, subspaces * span) float32: the members' means
    scales: np.ndarray  # (lists,) float32: the root mean square of their residuals
    members: np.ndarray  # (blocks, 64) int32: each list's vertices, padded to whole blocks
    codes: np.ndarray  # (blocks, 32 * subspaces) uint8

    @classmethod
    def build(
        cls, coordinates: Coordinates, router: Router, collection: Collection, threads: int
    ) -> Self:
        assignments = router.assign_points(coordinates, collection, threads)[:, 0]
        sizes, members = members_by_list(assignments, router.lists)
        sample = collection.points[collection.rows[:: collection.vertices // _SPREAD_SAMPLE + 1]]
        squares = router.leaf_distances(coordinates.table_of(sample))
        # A sample point may be a leaf's only one, and so lie at no distance from it.
        least = 1e-30 + 0.01 * np.median(squares.min(axis=1))
        empty, spreads = np.empty(0), spreads_of(np.maximum(squares, least, dtype=np.float64))
        codebook = _fit_codebook(coordinates, router, collection, members)
        unfilled = cls(coordinates, router, codebook, spreads, sizes, empty, empty, members, empty)
        return unfilled._encoded(collection, threads)

    def purged(self, collection: Collection, numbers: np.ndarray, threads: int) -> Self | None:
        """Give the vertices their new `numbers`. None if a file's lists do not hold each once."""
        listed = self.members[self.members != NONE]
        if not np.array_equal(np.sort(listed), np.arange(len(numbers))):
            return None
        assignments = np.empty(len(numbers), np.int32)
        assignments[listed] = np.arange(len(self.sizes)).repeat(self.sizes)
        sizes, members = members_by_list(assignments[numbers != NONE], len(self.sizes))
        return replace(self, sizes=sizes, members=members)._encoded(collection, threads)

    def _encoded(self, collection: Collection, threads: int) -> Self:
        count, columns = len(self.sizes), self.codebook.columns
        anchors, scales = np.empty((count, columns.size), np.float32), np.empty(count, np.float32)
        codes = aligned_empty((len(self.members), len(columns) * LINE_BYTES // 2), np.uint8)
        firsts = np.append(0, np.cumsum(-(-self.sizes // BLOCK_ROWS)))

        def encode(part: slice) -> None:
            own = slice(firsts[part.start], firsts[part.stop])
            rows = collection.rows[self.members[own][self.members[own] != NONE]]
            table, rows = table_and_rows(self.coordinates, collection.points, rows)
            _native.kernels.encode_lists(
                self.router.grid, self.codebook, table, rows, self.sizes[part],
                anchors[part], scales[part], codes[own],
            )  # fmt: skip

        values = collection.vertices * len(self.coordinates.scales) // count
        for_each(encode, blocks(count, 1 + _VALUES_PER_BLOCK // (1 + values)), threads)
        return replace(self, anchors=anchors, scales=scales, codes=codes)

    def rank(
        self, queries: np.ndarray, lists: float, count: int, allowed: np.ndarray = _ALL_ALLOWED
    ) -> Ranked:
        """Find the `count` members that look nearest, if a typical query scans so many `lists`."""
        vertices, counts = (
            np.empty((len(queries), count), np.int32),
            np.empty((len(queries), 3), np.int64),
        )
        table = self.coordinates.table_of(queries)
        _native.kernels.rank_lists(self._native, table, float(lists), allowed, vertices, counts)
        return Ranked(vertices, *counts.T)

    def bitmap(self, collection: Collection, allowed: np.ndarray | None) -> np.ndarray:
        """Turn a flag for each row into a bit for each member, set if any copy is allowed."""
        if allowed is None:
            return _ALL_ALLOWED
        if len(collection.next_copy):
            flags = np.zeros(collection.vertices, bool)
            flags[collection.vertex_of_row[allowed]] = True
        else:
            flags = allowed[collection.rows]
        bits = flags.take(self.members, mode="clip") & (self.members != NONE)
        return np.packbits(bits, axis=1, bitorder="little").view(np.uint64).ravel()

    def cost(self, lists: Any, members: Any, candidates: float) -> Any:
        """Price a query's scan of so many lists and members, or an array of such queries."""
        return scanning_cost(
            len(self.coordinates.scales), self.router.lists, lists, members, candidates
        )

    @cached_property
    def _native(self) -> "_native.kernels.Lists":
        """Above p = 2 a lower power ranks better, since the cells blur each gap."""
        p = self.coordinates.p
        power = p if p <= 2 else 3.0 if 2.5 < p <= 6 else min(p, math.sqrt(2 * p), 6.0)
        arrays = self.sizes, self.anchors, self.scales, self.members, self.codes
        return _native.kernels.lists(
            self.router.native, self.spreads, self.codebook, float(power), *arrays
        )

    @property
    def nbytes(self) -> int:
        return self.router.leaves.nbytes + sum(getattr(self, key).nbytes for key in _ARRAYS)

    def to_document(self) -> dict[str, Any]:
        return {
            **self.coordinates.to_document(),
            "router": self.router.to_document(),
            "codebook": self.codebook._asdict(),
            **{key: getattr(self, key) for key in _ARRAYS},
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], collection: Collection) -> Self:
        coordinates = Coordinates.from_document(collection.space, document)
        router = Router.from_document(document["router"], coordinates)
        sizes = array_field(document, "sizes", np.int32, (router.lists,))
        members = array_field(document, "members", np.int32, (None, BLOCK_ROWS))
        if not NONE <= members.min() <= members.max() < collection.vertices:
            raise ValueError("a list's member is out of bounds")
        if (
            sizes.min() < 0
            or not sizes.sum() == np.count_nonzero(members != NONE) == collection.vertices
        ):
            raise ValueError("the lists do not hold the vertices")
        return cls(
            coordinates,
            router,
            Codebook.from_document(document["codebook"]),
            array_field(document, "spreads", np.float32, sizes.shape),
            sizes,
            array_field(document, "anchors", np.float32, (len(sizes), None)),
            array_field(document, "scales", np.float32, sizes.shape),
            members,
            array_field(document, "codes", np.uint8, (len(members), None)),
        )


def scanning_cost(width: int, total: int, lists: Any, members: Any, candidates: float) -> Any:
    """Price routing among `total` lists, and then the tables and codes of some of them."""
    tried = np.minimum(total, math.sqrt(total) * (3.5 + 2.3 * np.sqrt(lists)))
    routing = tried * (costs.NS_PER_CENTROID + costs.NS_PER_ROUTED_COORDINATE * width)
    tables = lists * costs.NS_PER_RESIDUAL_TABLE_COLUMN * width
    lines = width / span_for(width) / 2
    block = costs.NS_PER_PRODUCT_CODE_BLOCK + costs.NS_PER_PRODUCT_CODE_LINE * lines
    selecting = costs.NS_PER_PRODUCT_TABLES + costs.NS_PER_RESERVOIR_PLACE * candidates
    return routing + tables + block * members / BLOCK_ROWS + selecting


def _fit_codebook(
    coordinates: Coordinates,
    router: Router,
    collection: Collection,
    members: np.ndarray,
) -> Codebook:
    """Fit on the residuals of evenly spaced blocks, each of which stands for its list."""
    grid, residuals = router.grid._replace(exponent=2), []
    for block in members[:: len(members) // _CODEBOOK_LISTS + 1]:
        rows = collection.rows[block[block != NONE][:_CODEBOOK_MEMBERS]]
        values = grid.images(*table_and_rows(coordinates, collection.points, rows))
        values -= values.mean(axis=0)
        residuals.append(values / (np.sqrt(np.square(values).mean()) or 1))
    values = np.concatenate(residuals)
    columns = subspaces_of(values, span_for(values.shape[1]))

    def cells_of(book: Codebook) -> np.ndarray:
        cells = np.empty((len(values), len(columns)), np.uint8)
        _native.kernels.nearest_product_cells(values, book, cells)
        return cells

    return fit_codebook(values, columns, cells_of)
