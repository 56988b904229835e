"""The tree that routes a point to its list, on the shifted Mazur map of its coordinates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE, Lists, real_rows
from nnsembed.parallel import blocks, for_each
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field

_VALUES_PER_BLOCK = 1 << 21


class Grid(NamedTuple):
    """An image is Mazur((coordinates - shift) * scales), from l_exponent into l_2, in float32."""

    shift: np.ndarray
    scales: np.ndarray
    exponent: int

    def images(self, table: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        rows = np.arange(len(table), dtype=np.int32) if rows is None else rows
        images = np.empty((len(rows), len(self.shift)), np.float32)
        _native.kernels.embed_rows(self, table, rows, images)
        return images


class Overlap(NamedTuple):
    """How many lists a point is put in. It gets more where their centroids nearly tie."""

    most: int = 1
    branches: int = 2  # It is tried under so many.
    limit: float = np.inf  # It takes the lists whose `remoteness` is at most this.


ONE_LIST = Overlap()


def remoteness(squares: np.ndarray) -> np.ndarray:
    """Weigh how much further each of a point's centroids lies than its first, by their rank."""
    # A point may be a centroid's only one, and so lie at no distance from it.
    nearest = np.maximum(squares[:, :1], squares[:, 1:2] / 4).clip(1e-15, 1e18)
    return (squares.clip(nearest, 1e18) / nearest - 1) * np.arange(
        1, squares.shape[1] + 1, dtype="f4"
    )


def grouped(assignments: np.ndarray, lists: int) -> Lists:
    """Turn each point's list, or its padded row of lists, into each list's points, rising."""
    starts, members = np.empty(lists + 1, np.int64), np.empty(assignments.size, np.int32)
    table = assignments.astype(np.int32, copy=False).reshape(len(assignments), -1)
    _native.kernels.group_by_list(table, starts, members)
    return Lists(starts, members[: starts[-1]])


def table_and_rows(
    coordinates: Coordinates, points: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the kernels the coordinates of some rows, with no copy if those are the entries."""
    if coordinates.are_entries(points):
        return real_rows(points), rows
    return coordinates.of(points[rows]), np.arange(len(rows), dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Router:
    """The root hashes an image to its nearest branch, and a branch to its nearest leaf."""

    grid: Grid
    branches: np.ndarray  # (branches, width) float32
    starts: np.ndarray  # (branches + 1,) int32: each one's first leaf
    leaves: np.ndarray  # (lists, width) float32, each less its branch

    @property
    def lists(self) -> int:
        return len(self.leaves)

    def assign(
        self, table: np.ndarray, rows: np.ndarray, overlap: Overlap = ONE_LIST
    ) -> np.ndarray:
        """Find each row's lists, the nearest first: (m, overlap.most) int32, padded."""
        lists, squares = self.nearest_lists(table, rows, overlap)
        if overlap.limit < np.inf:
            lists[remoteness(squares) > overlap.limit] = NONE
        return lists

    def nearest_lists(
        self, table: np.ndarray, rows: np.ndarray, overlap: Overlap
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do the same with no limit, and give the squared distances to the centroids too."""
        shape = len(rows), overlap.most
        lists, squares = np.empty(shape, np.int32), np.empty(shape, np.float32)
        _native.kernels.assign(self.native, table, rows, overlap.branches, lists, squares)
        return lists, squares

    def assign_points(
        self,
        coordinates: Coordinates,
        collection: Collection,
        threads: int,
        overlap: Overlap = ONE_LIST,
    ) -> np.ndarray:
        """Assign each vertex."""
        assignments = np.empty((collection.vertices, overlap.most), np.int32)

        def assign(block: slice) -> None:
            table, rows = table_and_rows(coordinates, collection.points, collection.rows[block])
            assignments[block] = self.assign(table, rows, overlap)

        size = 1 + _VALUES_PER_BLOCK // self.branches.shape[1]
        for_each(assign, blocks(collection.vertices, size), threads)
        return assignments

    def leaf_distances(self, table: np.ndarray) -> np.ndarray:
        """Return the squared distance from each row's image to every leaf."""
        squares = np.empty((len(table), self.lists), np.float32)
        _native.kernels.leaf_distances(self.native, table, squares)
        return squares

    @cached_property
    def native(self) -> "_native.kernels.Router":
        return _native.kernels.router(self.grid, self.branches, self.starts, self.leaves)

    def to_document(self) -> dict[str, Any]:
        tree = {"branches": self.branches, "starts": self.starts, "leaves": self.leaves}
        return self.grid._asdict() | tree

    @classmethod
    def from_document(cls, document: dict[str, Any], coordinates: Coordinates) -> Self:
        (width,) = shape = coordinates.scales.shape
        shift, scales = (
            array_field(document, key, np.float64, shape) for key in ("shift", "scales")
        )
        if document["exponent"] not in (2, 3, 4):
            raise ValueError("the embedding's exponent is out of range")
        return cls(
            Grid(shift, scales, int(document["exponent"])),
            array_field(document, "branches", np.float32, (None, width)),
            array_field(document, "starts", np.int32, (None,)),
            array_field(document, "leaves", np.float32, (None, width)),
        )
