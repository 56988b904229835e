"""The lists of an inverted file, with a product code of each member's residual."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import LINE_BYTES, NONE, aligned_empty
from nnsembed.methods.ivf.quantizer import Quantizer, span_for
from nnsembed.model.member_bitmaps import ALL_ALLOWED, MemberBitmaps
from nnsembed.model.product_codes import BLOCK_ROWS
from nnsembed.model.router import Router
from nnsembed.parallel import blocks, for_each, ordered_map
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field

_VALUES_PER_BLOCK = 1 << 21
_ARRAYS = "sizes", "members", "codes"


class Ranked(NamedTuple):
    vertices: np.ndarray  # (m, count) int32, best first and padded
    lists: np.ndarray  # Each query scanned so many lists,
    members: np.ndarray  # which hold so many vertices,
    allowed: np.ndarray  # of which its filter passed so many.


@dataclass(frozen=True, eq=False)
class Lists:
    quantizer: Quantizer
    sizes: np.ndarray  # (lists,) int32
    members: np.ndarray  # (blocks, 64) int32: each list's vertices, padded to whole blocks
    codes: np.ndarray  # (blocks, 32 * subspaces) uint8

    @classmethod
    def build(
        cls, coordinates: Coordinates, router: Router, collection: Collection, threads: int
    ) -> Self:
        assignments = router.assign_points(coordinates, collection, threads)[:, 0]
        quantizer = Quantizer.fit(coordinates, router, collection, assignments, threads)
        return cls._encoded(quantizer, collection, assignments, threads)

    @classmethod
    def filled(
        cls,
        quantizer: Quantizer,
        sizes: np.ndarray,
        parts: Iterable[tuple[np.ndarray, np.ndarray]],
        threads: int,
    ) -> Self:
        """Each part is a table of codes, and the rows in it of the next few vertices."""
        counts, runs = -(-sizes // BLOCK_ROWS), quantizer.words - 1
        slots, first = BLOCK_ROWS * (np.cumsum(counts) - counts), 0
        members = np.full((counts.sum(), BLOCK_ROWS), NONE, np.int32)
        codes = aligned_empty((len(members), 4 * runs * LINE_BYTES), np.uint8)
        codes[np.cumsum(counts)[counts > 0] - 1] = 0  # The bytes of the padding are reproducible.
        words = codes.view(np.uint32).reshape(-1, runs)
        for table, rows in parts:
            _native.kernels.file_codes(table, rows, first, slots, members.ravel(), words)
            first += len(rows)
        pieces = [
            codes[part] for part in blocks(len(codes), 1 + _VALUES_PER_BLOCK // codes[0].size)
        ]
        for_each(_native.kernels.interleave_codes, pieces, threads)
        return cls(quantizer, sizes.astype(np.int32), members, codes)

    @classmethod
    def _encoded(
        cls, quantizer: Quantizer, collection: Collection, assignments: np.ndarray, threads: int
    ) -> Self:
        def encode(part: slice) -> tuple[np.ndarray, np.ndarray]:
            codes = quantizer.encode(collection.points, collection.rows[part], assignments[part])
            return codes, np.arange(len(codes), dtype=np.int32)

        parts = blocks(len(assignments), 1 + _VALUES_PER_BLOCK // quantizer.anchors.shape[1])
        sizes = np.bincount(assignments, minlength=quantizer.router.lists)
        return cls.filled(quantizer, sizes, ordered_map(encode, parts, threads), threads)

    def purged(self, collection: Collection, numbers: np.ndarray, threads: int) -> Self | None:
        """Give the vertices their new `numbers`. None if a file's lists do not hold each once."""
        listed = self.members[self.members != NONE]
        if not np.array_equal(np.sort(listed), np.arange(len(numbers))):
            return None
        assignments = np.empty(len(numbers), np.int32)
        assignments[listed] = np.arange(len(self.sizes)).repeat(self.sizes)
        return self._encoded(self.quantizer, collection, assignments[numbers != NONE], threads)

    def rank(
        self, queries: np.ndarray, lists: float, count: int, allowed: np.ndarray = ALL_ALLOWED
    ) -> Ranked:
        """Find the `count` members that look nearest, if a typical query scans so many `lists`."""
        vertices, counts = (
            np.empty((len(queries), count), np.int32),
            np.empty((len(queries), 3), np.int64),
        )
        table = self.quantizer.coordinates.table_of(queries)
        _native.kernels.rank_lists(self._native, table, float(lists), allowed, vertices, counts)
        return Ranked(vertices, *counts.T)

    @cached_property
    def bitmaps(self) -> MemberBitmaps:
        return MemberBitmaps(self.members)

    def cost(self, lists: Any, members: Any, candidates: float) -> Any:
        """Price a query's scan of so many lists and members, or an array of such queries."""
        width = len(self.quantizer.coordinates.scales)
        return scanning_cost(width, len(self.sizes), lists, members, candidates)

    @cached_property
    def _native(self) -> "_native.kernels.Lists":
        """Above p = 2 a lower power ranks better, since the cells blur each gap."""
        own, p = self.quantizer, self.quantizer.coordinates.p
        power = p if p <= 2 else 3.0 if 2.5 < p <= 6 else min(p, math.sqrt(2 * p), 6.0)
        arrays = self.sizes, own.anchors, own.scales, self.members, self.codes
        return _native.kernels.lists(
            own.router.native, own.spreads, own.codebook, float(power), *arrays
        )

    @property
    def nbytes(self) -> int:
        return self.quantizer.nbytes + sum(getattr(self, key).nbytes for key in _ARRAYS)

    def to_document(self) -> dict[str, Any]:
        return self.quantizer.to_document() | {key: getattr(self, key) for key in _ARRAYS}

    @classmethod
    def from_document(cls, document: dict[str, Any], collection: Collection) -> Self:
        quantizer = Quantizer.from_document(document, collection.space)
        sizes = array_field(document, "sizes", np.int32, (quantizer.router.lists,))
        members = array_field(document, "members", np.int32, (None, BLOCK_ROWS))
        if not NONE <= members.min() <= members.max() < collection.vertices:
            raise ValueError("a list's member is out of bounds")
        if (
            sizes.min() < 0
            or not sizes.sum() == np.count_nonzero(members != NONE) == collection.vertices
        ):
            raise ValueError("the lists do not hold the vertices")
        codes = array_field(document, "codes", np.uint8, (len(members), None))
        return cls(quantizer, sizes, members, codes)


def scanning_cost(width: int, total: int, lists: Any, members: Any, candidates: float) -> Any:
    """Price routing among `total` lists, and then the tables and codes of some of them."""
    tried = np.minimum(total, math.sqrt(total) * (3.5 + 2.3 * np.sqrt(lists)))
    routing = tried * (costs.NS_PER_CENTROID + costs.NS_PER_ROUTED_COORDINATE * width)
    tables = lists * costs.NS_PER_RESIDUAL_TABLE_COLUMN * width
    lines = width / span_for(width) / 2
    block = costs.NS_PER_PRODUCT_CODE_BLOCK + costs.NS_PER_PRODUCT_CODE_LINE * lines
    selecting = costs.NS_PER_PRODUCT_TABLES + costs.NS_PER_RESERVOIR_PLACE * candidates
    return routing + tables + block * members / BLOCK_ROWS + selecting
