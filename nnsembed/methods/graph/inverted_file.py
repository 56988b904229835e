"""An inverted file over the graph's 4-bit codes, whose scan gives a walk near entry points.

A walk pays a cache miss for each code. Queries share each list's product codes in cache instead,
and read them some thirty times as fast. The walk then only mends what those miss.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import LINE_BYTES, NONE, aligned_empty
from nnsembed.model.member_bitmaps import ALL_ALLOWED, MemberBitmaps
from nnsembed.model.product_codes import BLOCK_ROWS, Codebook, members_by_list
from nnsembed.parallel import blocks, for_each
from nnsembed.storage.container import array_field

_OVERSHOOT = 1.8  # the mean number of lists over the typical one
_ROWS_A_STEP = 1024


def nearest_cells(codebook: Codebook, codes: np.ndarray) -> np.ndarray:
    """Return (m, subspaces) uint8. The columns count a code's lower and then its upper nibbles."""
    cells = np.empty((len(codes), len(codebook.columns)), np.uint8)
    _native.kernels.nearest_cells(codes, codebook, cells)
    return cells


@dataclass(frozen=True, eq=False)
class InvertedFile:
    centres: np.ndarray  # the code of each list's centre
    spreads: np.ndarray  # (lists,) float32: see _native/ivf/list_choice.hpp
    sizes: np.ndarray  # (lists,) int32
    codebook: Codebook
    members: np.ndarray  # (blocks, 64) int32: each list's vertices, padded to whole blocks
    cells: np.ndarray  # (blocks, 32 * subspaces) uint8
    power: float = 2.0  # of the gaps that a query's tables sum

    def under(self, p: float) -> Self:
        """With tables for l_p. Above 2 a lower power ranks better, as the cells blur each gap."""
        return replace(self, power=min(float(p), math.sqrt(2 * p)))

    def filled(self, codes: np.ndarray, assignments: np.ndarray, threads: int) -> Self:
        """With the vertices of these `codes`, each in its list among `assignments`."""
        sizes, members = members_by_list(assignments, len(self.centres))
        cells = aligned_empty(
            (len(members), len(self.codebook.columns) * LINE_BYTES // 2), np.uint8
        )

        def encode(part: slice) -> None:
            own = nearest_cells(self.codebook, codes[members[part].ravel()])
            pairs = (own[:, ::2] | own[:, 1::2] << 4).reshape(len(cells[part]), BLOCK_ROWS, -1)
            cells[part] = pairs.swapaxes(1, 2).reshape(len(pairs), -1)

        for_each(encode, blocks(len(members), _ROWS_A_STEP // BLOCK_ROWS), threads)
        return replace(self, sizes=sizes, members=members, cells=cells)

    def purged(self, codes: np.ndarray, numbers: np.ndarray, threads: int) -> Self | None:
        """Give the vertices their new `numbers`. None if a file's lists do not hold each once."""
        listed = self.members[self.members != NONE]
        if not np.array_equal(np.sort(listed), np.arange(len(numbers))):
            return None
        return self.filled(codes, self.assignments()[numbers != NONE], threads)

    def assignments(self) -> np.ndarray:
        """The list of each vertex."""
        assignments = np.empty(self.sizes.sum(), np.int32)
        assignments[self.members[self.members != NONE]] = np.arange(len(self.sizes)).repeat(
            self.sizes
        )
        return assignments

    def chosen(self, codes: np.ndarray, levels: np.ndarray, lists: float) -> np.ndarray:
        """(m, all lists) bool: those that each query takes, if typical ones take so many."""
        chosen = np.zeros((len(codes), len(self.sizes)), bool)
        _native.kernels.choose_lists(self.native, codes, levels, float(lists), chosen)
        return chosen

    def scan(
        self,
        codes: np.ndarray,
        levels: np.ndarray,
        lists: float,
        count: int,
        allowed: np.ndarray = ALL_ALLOWED,
    ) -> np.ndarray:
        """The `count` allowed vertices of those lists that look nearest to each query, padded."""
        found = np.empty((len(codes), count), np.int32)
        _native.kernels.scan_lists(self.native, codes, levels, float(lists), allowed, found)
        return found

    @cached_property
    def bitmaps(self) -> MemberBitmaps:
        return MemberBitmaps(self.members)

    @property
    def routing_cost(self) -> float:
        each = costs.NS_PER_CENTROID + costs.NS_PER_CENTROID_BYTE * self.centres[0].nbytes
        return len(self.centres) * each

    def share_of(self, lists: float) -> float:
        """Of all vertices, that a query for so many lists meets."""
        return min(1, _OVERSHOOT * lists / len(self.sizes))

    def cost(self, lists: float, count: int) -> float:
        """Price a scan of so many lists for their `count` best members."""
        whole = costs.NS_PER_PRODUCT_CODE_LINE * self.cells.nbytes / LINE_BYTES
        whole += costs.NS_PER_PRODUCT_CODE_BLOCK * len(self.cells)
        tables = costs.NS_PER_PRODUCT_TABLE_COLUMN * self.codebook.columns.size
        preparing = self.routing_cost + costs.NS_PER_PRODUCT_TABLES + tables
        return preparing + self.share_of(lists) * whole + costs.NS_PER_RESERVOIR_PLACE * count

    @cached_property
    def native(self) -> "_native.kernels.InvertedFile":
        arrays = self.centres, self.spreads, self.sizes, self.codebook, self.members, self.cells
        return _native.kernels.inverted_file(arrays, self.power)

    @property
    def nbytes(self) -> int:
        return self.members.nbytes + self.cells.nbytes

    def to_document(self) -> dict[str, Any]:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return arrays | {"codebook": self.codebook._asdict()}

    @classmethod
    def from_document(cls, codes: np.ndarray, document: dict[str, Any]) -> Self:
        centres = array_field(document, "centres", codes.dtype, (None, codes.shape[1]))
        sizes = array_field(document, "sizes", np.int32, (len(centres),))
        members = array_field(document, "members", np.int32, (None, BLOCK_ROWS))
        if sizes.min() < 0 or not sizes.sum() == np.count_nonzero(members != NONE) == len(codes):
            raise ValueError("the lists do not hold the vertices")
        return cls(
            centres,
            array_field(document, "spreads", np.float32, sizes.shape),
            sizes,
            Codebook.from_document(document["codebook"]),
            members,
            array_field(document, "cells", np.uint8, (len(members), None)),
            float(document["power"]),
        )


def squared_distances(codes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(m, lists) float32."""
    squares = np.empty((len(codes), len(centres)), np.float32)
    _native.kernels.centre_distances(centres, codes, squares)
    return squares
