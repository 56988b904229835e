"""Fitting the router on a sample: the embedding's exponent, and k-means on two levels."""

from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nnsembed import _native
from nnsembed.model.router import Grid, Router, grouped, table_and_rows
from nnsembed.parallel import blocks, for_each, ordered_map, row_blocks
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_POINTS_PER_LIST, _POINTS_PER_BRANCH = 40, 128  # The sample has so many.
_ROUNDS, _JOINT_ROUNDS = 4, 2
_EXPONENTS = 3, 4  # They are tried beside 2. Higher ones gave worse lists, even under l_inf.
_PILOT_POINTS, _PILOT_LISTS, _PILOT_PROBES, _PILOT_K = 4096, 128, 128, 4
_LEAST_GAIN = 1.06  # A smaller gain over plain k-means on the raw points may be the pilot's noise.
_CLEAR_GAIN = 2  # So much is no noise, even on a few real queries.
_ROWS_PER_BLOCK = 4096


class Geometry(NamedTuple):
    """How a router is to see the points.

    In high dimension a centroid near the mean is close to everything, and its list swallows the
    points. Spherical k-means prevents that, but only suits points of about one length.
    """

    coordinates: Coordinates
    grid: Grid
    is_spherical: bool = False

    @classmethod
    def fit(
        cls,
        collection: Collection,
        rng: "np.random.Generator",
        threads: int,
        answered: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> "Geometry":
        """Choose the one under which a pilot's true neighbours lie in the nearest lists.

        Args:
            answered: a few real queries, and the row of each one's nearest point. They are too
                few to tell close options apart, but may show what the points alone do not.
        """
        sample, points = collection.sample(), collection.points
        coordinates = Coordinates.fit(collection.space, sample)
        plain = cls(coordinates, Grid(*coordinates.standardising(sample), exponent=2))
        if collection.vertices < _PILOT_POINTS:
            return plain
        rows = rng.choice(collection.rows, _PILOT_POINTS, replace=False)
        pilot = Collection.of(collection.space, points[rows])
        everything = np.tile(pilot.rows[_PILOT_PROBES:], (_PILOT_PROBES, 1))
        neighbours = pilot.rerank(pilot.points[:_PILOT_PROBES], everything, _PILOT_K).rows
        tables = [coordinates.table_of(pilot.points)]
        if answered:
            tables += map(coordinates.table_of, (answered[0], points[answered[1]]))
        tried = partial(_try, tables, neighbours)
        options = [plain, plain._replace(is_spherical=True)]
        first = min(ordered_map(tried, options, threads), key=attrgetter("for_points"))
        exponents = [each for each in _EXPONENTS if each < coordinates.p + 1]
        options = [first.geometry._replace(grid=plain.grid._replace(exponent=e)) for e in exponents]
        trials = [first, *ordered_map(tried, options, threads)]
        best, rival = (min(trials, key=attrgetter(key)) for key in ("for_points", "for_queries"))
        return (rival if _CLEAR_GAIN * rival.for_queries < best.for_queries else best).geometry

    def router(
        self,
        collection: Collection,
        lists: int,
        rng: "np.random.Generator",
        threads: int,
        points_per_list: int = _POINTS_PER_LIST,
    ) -> Router:
        count = min(collection.vertices, max(_PILOT_POINTS, points_per_list * lists))
        rows = rng.choice(collection.rows, count, replace=False)
        images = np.empty((count, len(self.grid.shift)), np.float32)

        def embed(block: slice) -> None:
            table = table_and_rows(self.coordinates, collection.points, rows[block])
            images[block] = self.grid.images(*table)

        for_each(embed, row_blocks(images.shape), threads)
        return replace(_grow(images, lists, self.is_spherical, threads), grid=self.grid)


class _Trial(NamedTuple):
    """How many of the pilot's points must be scanned, on average, to reach a true neighbour."""

    geometry: Geometry
    for_points: float
    for_queries: float


def _try(tables: list[np.ndarray], neighbours: np.ndarray, geometry: Geometry) -> _Trial:
    """The tables hold the pilot, probes first, and then any real queries and their nearest."""
    images, *real = map(geometry.grid.images, tables)
    router = _flat(_k_means(images[len(neighbours) :], _PILOT_LISTS, geometry.is_spherical))
    assignments = _assign(router, images, 1)
    sizes = np.bincount(assignments, minlength=router.lists)

    def scanned(probes: np.ndarray, lists: np.ndarray) -> float:
        squares = router.leaf_distances(probes)
        own = np.take_along_axis(squares, lists, axis=1)
        return float(((squares[:, None, :] <= own[:, :, None]) @ sizes).mean())

    handicap = _LEAST_GAIN ** ((geometry.grid.exponent > 2) + geometry.is_spherical)
    return _Trial(
        geometry,
        handicap * scanned(images[: len(neighbours)], assignments[neighbours]),
        scanned(real[0], _assign(router, real[1], 1)[:, None]) if real else 0.0,
    )


def _grow(images: np.ndarray, lists: int, is_spherical: bool, threads: int) -> Router:
    """Give each branch its share of the leaves, and then let points cross between branches."""
    count = max(1, round(lists**0.5))
    branches = _k_means(images[: _POINTS_PER_BRANCH * count], count, is_spherical)
    assignments = _assign(_flat(branches), images, threads)
    listed = grouped(assignments, count)
    groups = [group for group in np.split(listed.items, listed.starts[1:-1]) if len(group)]

    def leaves_of(group: np.ndarray) -> np.ndarray:
        share = max(1, round(lists * len(group) / len(images)))
        return _k_means(images[group], share, is_spherical)

    parts = list(ordered_map(leaves_of, groups, threads))
    sizes, leaves = np.array([len(part) for part in parts]), np.concatenate(parts)
    branches, starts = branches[np.unique(assignments)], np.append(0, sizes.cumsum())

    def router_of(leaves: np.ndarray) -> Router:
        offsets = (_on_sphere(leaves) if is_spherical else leaves) - branches.repeat(sizes, axis=0)
        return Router(_plain_grid(images), branches, starts.astype(np.int32), offsets)

    for _ in range(_JOINT_ROUNDS):
        leaves = _means(images, _assign(router_of(leaves), images, threads), leaves)
    return router_of(leaves)


def _k_means(images: np.ndarray, count: int, is_spherical: bool) -> np.ndarray:
    """The images come in random order, so the first ones are a fair start."""
    centroids = _on_sphere(images[:count]) if is_spherical else images[:count]
    for _ in range(_ROUNDS):
        centroids = _means(images, _assign(_flat(centroids), images, 1), centroids)
        centroids = _on_sphere(centroids) if is_spherical else centroids
    return centroids


def _on_sphere(centroids: np.ndarray) -> np.ndarray:
    """Give them all their median length, so that only the angle decides which is nearest."""
    lengths = np.sqrt(np.square(centroids).sum(axis=1, keepdims=True)) + np.float32(1e-15)
    return centroids * (np.sort(lengths, axis=0)[len(lengths) // 2] / lengths)


def _flat(centroids: np.ndarray) -> Router:
    """Make a tree of one branch, for points that are embedded already."""
    middle, starts = centroids.mean(axis=0, keepdims=True), np.array([0, len(centroids)], np.int32)
    return Router(_plain_grid(centroids), middle, starts, centroids - middle)


def _plain_grid(images: np.ndarray) -> Grid:
    return Grid(np.zeros(images.shape[1]), np.ones(images.shape[1]), 2)


def _assign(router: Router, images: np.ndarray, threads: int) -> np.ndarray:
    def assign(block: slice) -> np.ndarray:
        return router.assign(images, np.arange(block.start, block.stop, dtype=np.int32))[:, 0]

    return np.concatenate(list(ordered_map(assign, blocks(len(images), _ROWS_PER_BLOCK), threads)))


def _means(images: np.ndarray, assignments: np.ndarray, old: np.ndarray) -> np.ndarray:
    """A centroid with no points stays where it was."""
    sums, sizes = np.zeros(old.shape), np.bincount(assignments, minlength=len(old))[:, None]
    _native.kernels.sum_by_list(images, assignments, sums)
    return np.where(sizes > 0, sums / np.maximum(sizes, 1), old).astype(np.float32)
