"""VA-file codes: sixteen cells for each column, and the one that holds each coordinate."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import LINE_BYTES, aligned_empty, real_rows
from nnsembed.methods.scan.groups import Groups
from nnsembed.parallel import blocks, for_each
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field

CELLS = 16
BLOCK_ROWS = 2 * LINE_BYTES
_QUANTILES = 64  # of a column, among which the edges are chosen
# Bounds are tightest when a cell's width goes as the density to the power -1/2. A little less keeps
# long tails from taking all the cells.
_SPREAD = 0.4
_FEWEST_CENTRES = 16
_CENTRE_POINTS = 8  # of a block, whose mean stands for it


@dataclass(frozen=True, eq=False)
class Tier:
    """The columns are the coordinates, or else the means of their `groups`."""

    coordinates: Coordinates
    groups: Groups | None
    edges: np.ndarray  # (columns, 17) float64, from -inf to inf
    shares: np.ndarray  # (columns, 16) float32: roughly, of the points in each cell
    codes: np.ndarray  # (blocks, 64 * columns) uint8
    centres: np.ndarray  # the same for the blocks' centres, if there are many blocks

    @classmethod
    def fit(cls, coordinates: Coordinates, groups: Groups | None, sample: np.ndarray) -> Self:
        """With no points in them yet."""
        values = _columns(groups, coordinates.of(sample)).T.copy()
        values.sort()
        quantiles = np.nan_to_num(
            values[:, (2 * np.arange(_QUANTILES) + 1) * len(sample) // (2 * _QUANTILES)]
        )
        # Each step between quantiles gets a weight, and the edges share the weights out evenly.
        weights = np.cumsum(np.diff(quantiles / 2) ** _SPREAD, axis=1)
        marks = weights[:, -1:] * (np.arange(CELLS - 1) / (CELLS - 1.9))
        places = (weights[:, None, :] <= marks[:, :, None]).sum(axis=2)
        ends = np.full((len(values), 1), np.inf)
        edges = np.hstack([-ends, np.take_along_axis(quantiles, places, axis=1), ends])
        none = np.empty((0, 0), np.uint8)
        shares = np.diff(places, prepend=-1, append=_QUANTILES - 1) / _QUANTILES
        return cls(coordinates, groups, edges, shares.astype(np.float32), none, none)

    def filled(self, collection: Collection, threads: int) -> Self:
        """With the codes of its vertices."""
        points = collection.points
        codes = aligned_empty(_shape_of_codes(collection.vertices, self.edges), np.uint8)
        are_stored = self.groups is None and self.coordinates.are_entries(points)

        def encode(part: slice) -> None:
            table, rows = points, collection.rows[part.start * BLOCK_ROWS : part.stop * BLOCK_ROWS]
            if not are_stored:
                table = _columns(self.groups, self.coordinates.table_of(points[rows]))
                rows = np.arange(len(rows), dtype=np.int32)
            _native.kernels.encode_cells(real_rows(table), rows, self.edges, codes[part])

        values = 1 << (21 if are_stored else 16)  # the others pass through the cache several times
        for_each(encode, blocks(len(codes), 1 + values // (BLOCK_ROWS * points[0].size)), threads)
        return replace(self, codes=codes, centres=self._centres(collection, len(codes)))

    def _centres(self, collection: Collection, count: int) -> np.ndarray:
        count = 0 if self.groups or count < _FEWEST_CENTRES else count
        codes = aligned_empty(_shape_of_codes(count, self.edges), np.uint8)
        for place, part in enumerate(blocks(count, BLOCK_ROWS)):
            vertices = np.arange(
                part.start * BLOCK_ROWS, part.stop * BLOCK_ROWS, BLOCK_ROWS // _CENTRE_POINTS
            )
            values = self.coordinates.of(
                collection.points[collection.rows.take(vertices, mode="clip")]
            )
            with np.errstate(all="ignore"):
                means = values.reshape(-1, _CENTRE_POINTS, len(self.edges)).mean(axis=1)
            _native.kernels.encode_cells(
                means, np.arange(len(means), dtype=np.int32), self.edges, codes[place : place + 1]
            )
        return codes

    def aimed_at(self, coordinates: np.ndarray) -> tuple[np.ndarray, ...]:
        """What the native scan needs for queries with these coordinates."""
        scales, slack = self.coordinates.scales, np.zeros(len(coordinates))
        if self.groups or self.coordinates.is_hermitian:  # a column is then a rounded sum
            terms = len(scales) if self.groups else 2
            with np.errstate(all="ignore"):
                slack = (np.abs(coordinates) @ scales) * (terms * 2.0**-50)
        scales = self.groups.scales if self.groups else scales
        return (
            self.edges,
            self.shares,
            scales,
            self.codes,
            self.centres,
            _columns(self.groups, coordinates),
            slack,
        )

    def to_document(self) -> dict[str, Any]:
        return {
            "groups": self.groups and self.groups.labels,
            "edges": self.edges,
            "shares": self.shares,
            "codes": self.codes,
            "centres": self.centres,
        }

    @classmethod
    def from_document(
        cls, collection: Collection, coordinates: Coordinates, document: dict[str, Any]
    ) -> Self:
        groups = None
        if document["groups"] is not None:
            groups = Groups(
                coordinates, array_field(document, "groups", np.int32, coordinates.scales.shape)
            )
        columns = len((groups or coordinates).scales)
        edges = array_field(document, "edges", np.float64, (columns, CELLS + 1))
        shares = array_field(document, "shares", np.float32, (columns, CELLS))
        codes = array_field(
            document, "codes", np.uint8, _shape_of_codes(collection.vertices, edges)
        )
        return cls(
            coordinates,
            groups,
            edges,
            shares,
            codes,
            array_field(document, "centres", np.uint8, (None, codes.shape[1])),
        )


@dataclass(frozen=True, eq=False)
class VaFile:
    """The cells of the columns, perhaps behind a tier of groups that rules out whole blocks."""

    kind: ClassVar[str] = "cells"

    coordinates: Coordinates
    tiers: tuple[Tier, ...]

    @classmethod
    def fit(cls, coordinates: Coordinates, sample: np.ndarray) -> Self:
        """With no points in them yet."""
        return cls(coordinates, (Tier.fit(coordinates, None, sample),))

    def filled(self, collection: Collection, threads: int) -> Self:
        return replace(self, tiers=tuple(tier.filled(collection, threads) for tier in self.tiers))

    def with_groups(self, collection: Collection, sample: np.ndarray, threads: int) -> Self | None:
        """None for short rows."""
        if (groups := Groups.fit(self.coordinates, sample)) is None:
            return None
        first = Tier.fit(self.coordinates, groups, sample).filled(collection, threads)
        return replace(self, tiers=(first, *self.tiers))

    def under(self, space: Space) -> Self:
        """For another p. The means of groups hold the weights' roots, and need convexity."""
        coordinates = replace(self.coordinates, space=space)
        keeps_groups = space.column_scales is None and space.p >= 1
        tiers = (
            replace(
                tier,
                coordinates=coordinates,
                groups=tier.groups and replace(tier.groups, coordinates=coordinates),
            )
            for tier in self.tiers
            if keeps_groups or not tier.groups
        )
        return type(self)(coordinates, tuple(tiers))

    def aimed_at(
        self, queries: np.ndarray, lines_per_point: int, c: float = 1.0
    ) -> tuple[Any, ...]:
        """The kernel for these queries, and its arguments. A point is worth so many lines."""
        values = self.coordinates.of(queries)
        tiers = [tier.aimed_at(values) for tier in self.tiers]
        return (
            _native.kernels.scan_cells,
            tiers,
            self.coordinates.p,
            self.coordinates.stretch,
            lines_per_point,
            c,
        )

    @property
    def nbytes(self) -> int:
        return sum(tier.codes.nbytes for tier in self.tiers)

    def to_document(self) -> dict[str, Any]:
        tiers = [tier.to_document() for tier in self.tiers]
        return {"kind": self.kind, **self.coordinates.to_document(), "tiers": tiers}

    @classmethod
    def from_document(cls, collection: Collection, document: dict[str, Any]) -> Self:
        coordinates = Coordinates.from_document(collection.space, document)
        return cls(
            coordinates,
            tuple(Tier.from_document(collection, coordinates, tier) for tier in document["tiers"]),
        )


def _columns(groups: Groups | None, coordinates: np.ndarray) -> np.ndarray:
    return coordinates if groups is None else groups.means(coordinates)


def _shape_of_codes(count: int, edges: np.ndarray) -> tuple[int, int]:
    return -(-count // BLOCK_ROWS), len(edges) * LINE_BYTES
