"""Near neighbours for all the points at once, from all the pairs in small overlapping leaves.

Each point goes to the leaves of its nearest few centroids. Two near points then share a leaf even
if a boundary runs between them, and one distance serves both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nnsembed import _native, costs
from nnsembed.arrays import NONE, Lists, aligned_empty, padded
from nnsembed.model.router import Grid, Overlap, Router, grouped, remoteness, table_and_rows
from nnsembed.model.router_training import Geometry
from nnsembed.parallel import blocks, for_each
from nnsembed.progress import Progress
from nnsembed.spaces.collection import Collection

FANOUTS = range(2, 13)  # A point lies in so many leaves on average,
_MOST_LEAVES = 16  # and never in more than this: see _native/join/votes.hpp.
_POINTS_PER_CENTROID = 128
_SAMPLE, _DEPTH_PROBES = 1024, 64
_SAMPLE_PER_CENTROID = 10
_IMBALANCE = 1.6  # A typical member's leaf is this much larger than the mean.
_LARGEST_LEAF, _SPLIT_LEAF = 4096, 1000  # A larger one is split into leaves of about this size.
_SPLIT_FANOUT, _MOST_SPLITS = 2, 3
_MEMBERS_PER_BLOCK = 1 << 14
_BLANK = np.uint64(0x7F800000FFFFFFFF).view(np.float64)  # See _native/scored.hpp.


@dataclass(frozen=True, eq=False)
class LeafJoin:
    geometry: Geometry
    collection: Collection
    router: Router

    @classmethod
    def fit(
        cls, collection: Collection, rng: "np.random.Generator", threads: int, leaves: int = 0
    ) -> Self:
        """By default there are as many leaves as make the join cheapest."""
        geometry = Geometry.fit(collection, rng, threads)
        if leaves:
            return cls(geometry, collection, geometry.router(collection, leaves, rng, threads))
        leaves = _cheapest_leaves(collection)
        router = geometry.router(collection, leaves, rng, threads, _SAMPLE_PER_CENTROID)
        return cls(geometry, collection, router)

    def overlap(self, fanout: float) -> Overlap:
        """Find the rule that puts a point in so many leaves on average."""
        widest = Overlap(min(_MOST_LEAVES, round(2.5 * fanout)), 3 + int(fanout / 2))
        rows = self.collection.rows[:: self.collection.vertices // _SAMPLE + 1]
        _, squares = self.router.nearest_lists(*self._table(rows), widest)
        return widest._replace(limit=float(np.quantile(remoteness(squares), fanout / widest.most)))

    def coverage(self, nearest: np.ndarray, fanout: float) -> float:
        """Measure how often the first of a table's rows shares a leaf with one of the others."""
        leaves = self.router.assign(*self._table(nearest.ravel()), self.overlap(fanout))
        leaves = leaves.reshape(*nearest.shape, -1, 1)
        own = leaves[:, :1].swapaxes(2, 3)
        return float(((leaves[:, 1:] == own) & (own != NONE)).any(axis=(2, 3)).mean())

    def cost(self, fanout: float) -> float:
        return joining_cost(self.collection, fanout, 0, self.router.lists)

    def assign(self, overlap: Overlap, threads: int) -> np.ndarray:
        """Find each vertex's leaves, the nearest first and padded."""
        return self.router.assign_points(
            self.geometry.coordinates, self.collection, threads, overlap
        )

    def depth(self, assignments: np.ndarray, k: int, share: float) -> int:
        """Count how many of a point's nearest mates in l_2 hold a share of its true k nearest."""
        collection, ranks = self.collection.without_copies(), []
        leaves = grouped(assignments, self.router.lists)
        for vertex in range(0, collection.vertices, collection.vertices // _DEPTH_PROBES + 1):
            leaf = assignments[vertex, 0]
            mates = leaves.items[leaves.starts[leaf] : leaves.starts[leaf + 1]][:_LARGEST_LEAF]
            rows = collection.rows[np.append(vertex, mates[mates != vertex])]
            values = self._plain_grid.images(*self._table(rows))
            order = np.square(values[1:] - values[0]).sum(axis=1).argsort(kind="stable")
            ranked = rows[1:][order]
            nearest = collection.rerank(collection.points[rows[:1]], ranked[None], k).rows
            ranks.append(np.flatnonzero(np.isin(ranked, nearest)))
        return 1 + int(np.quantile(np.concatenate([[k], *ranks]), share))

    def neighbours(
        self,
        assignments: np.ndarray,
        count: int,
        depth: int | None,
        threads: int,
        progress: Progress,
    ) -> np.ndarray:
        """Give each vertex the `count` leaf-mates whose coordinates lie nearest, padded.

        In each leaf, only the `depth` mates that are nearest in l_2 are measured in l_p. With
        None, all is left to l_2.
        """
        collection, grid = self.collection, self._plain_grid
        p, depth = (
            (float(self.geometry.coordinates.p), max(count, depth)) if depth else (2.0, count)
        )
        words = aligned_empty((collection.vertices, padded(count, np.float64)), np.float64)
        words.fill(_BLANK)
        locks = np.zeros(collection.vertices, np.uint8)

        def join(leaves: Lists) -> None:
            for part in self._small_leaves(leaves, 0):
                table, rows = self._table(collection.rows[part.items])
                _native.kernels.join_leaves(grid, table, rows, part, p, depth, words, locks)
            progress.advance(len(leaves.items))

        leaves = grouped(assignments, self.router.lists)
        with progress.stage("joining the leaves", len(leaves.items)):
            for_each(join, _in_blocks(leaves), threads)
        return words.view(np.int32)[:, : 2 * count : 2]

    def whole_leaves(self, assignments: np.ndarray) -> np.ndarray:
        """Leave out the leaves that are split, and pad each row to a cache line."""
        is_whole = np.bincount(assignments.ravel() + 1) <= _LARGEST_LEAF
        leaves = aligned_empty((len(assignments), _MOST_LEAVES), np.int32)
        leaves.fill(NONE)
        leaves[:, : assignments.shape[1]] = np.where(is_whole[assignments + 1], assignments, NONE)
        return leaves

    @property
    def _plain_grid(self) -> Grid:
        return self.router.grid._replace(exponent=2)

    def _table(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return table_and_rows(self.geometry.coordinates, self.collection.points, rows)

    def _small_leaves(self, leaves: Lists, splits: int) -> Iterator[Lists]:
        """Split each crowded leaf by centroids of its own, or at last into runs."""
        is_crowded = leaves.sizes > _LARGEST_LEAF
        yield Lists.of_sizes(
            leaves.sizes[~is_crowded], leaves.items[~is_crowded.repeat(leaves.sizes)]
        )
        for leaf in np.flatnonzero(is_crowded):
            members = leaves.items[leaves.starts[leaf] : leaves.starts[leaf + 1]]
            if splits == _MOST_SPLITS:
                runs = np.array_split(members, len(members) // _SPLIT_LEAF)
                yield from (Lists.of_rows(run[None]) for run in runs)
                continue
            part = replace(self.collection, rows=self.collection.rows[members])
            centroids = _SPLIT_FANOUT * len(members) // _SPLIT_LEAF
            plain, rng = self.geometry._replace(is_spherical=False), np.random.default_rng(0)
            inner = type(self)(plain, part, plain.router(part, centroids, rng, 1))
            split = grouped(
                inner.assign(Overlap(1 if splits else _SPLIT_FANOUT, 3), 1), inner.router.lists
            )
            for block in _in_blocks(split._replace(items=members[split.items])):
                yield from self._small_leaves(block, splits + 1)


def joining_cost(collection: Collection, fanout: float, count: int, leaves: int = 0) -> float:
    """Price the routing and the leaves, for lists of `count` neighbours."""
    width, leaves = collection.points[0].size, leaves or _cheapest_leaves(collection)
    centroids = (4 + fanout / 2) * math.sqrt(leaves)
    routing = centroids * (costs.NS_PER_CENTROID + costs.NS_PER_ROUTED_COORDINATE * width)
    member = costs.NS_PER_LEAF_MEMBER + costs.NS_PER_LEAF_MEMBER_COORDINATE * width
    pair = costs.NS_PER_LEAF_PAIR + costs.NS_PER_LEAF_PAIR_COORDINATE * width
    mates = _IMBALANCE * fanout * collection.vertices / leaves
    joining = fanout * (member + pair * mates) + costs.NS_PER_NEIGHBOUR_LIST_PLACE * count
    return collection.vertices * (routing + joining)


def _cheapest_leaves(collection: Collection) -> int:
    return 1 + collection.vertices // _POINTS_PER_CENTROID


def _in_blocks(leaves: Lists) -> Iterator[Lists]:
    count = len(leaves.sizes)
    for block in blocks(count, 1 + _MEMBERS_PER_BLOCK * count // (1 + len(leaves.items))):
        starts = leaves.starts[block.start : block.stop + 1]
        yield Lists(starts - starts[0], leaves.items[starts[0] : starts[-1]])
