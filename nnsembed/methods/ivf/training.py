"""Fitting the router on a sample: the embedding's exponent, and k-means on two levels."""

import math
from dataclasses import replace

import numpy as np

from nnsembed import _native
from nnsembed.methods.ivf.router import Grid, Router, table_and_rows
from nnsembed.parallel import blocks, ordered_map
from nnsembed.planning.method import Builder
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_POINTS_PER_LEAF, _POINTS_PER_BRANCH = 40, 128  # The sample has so many.
_ROUNDS, _JOINT_ROUNDS = 4, 2
_EXPONENTS = 2, 3, 4  # Higher ones gave worse lists, even under l_inf.
_PILOT_POINTS, _PILOT_LISTS, _PILOT_PROBES, _PILOT_K = 4096, 64, 128, 4
_EXPONENT_GAIN = 1.1  # A smaller gain over the raw points may be the pilot's noise.
_ROWS_PER_BLOCK = 8192


def train_router(coordinates: Coordinates, lists: int, builder: Builder) -> Router:
    collection, rng = builder.collection, builder.rng
    count = min(collection.vertices, max(_PILOT_POINTS, _POINTS_PER_LEAF * lists))
    rows = rng.choice(collection.rows, count, replace=False)
    grid = Grid(*coordinates.standardising(collection.sample()), exponent=2)
    if coordinates.p > 2 and count >= _PILOT_POINTS:
        grid = _best_grid(grid, coordinates, rows[:_PILOT_POINTS], builder)
    images = grid.images(*table_and_rows(coordinates, collection.points, rows))
    return replace(_grow(images, lists, builder.threads), grid=grid)


def _best_grid(grid: Grid, coordinates: Coordinates, rows: np.ndarray, builder: Builder) -> Grid:
    """Choose the exponent under which a point's true neighbours lie in its nearest lists."""
    pilot = Collection.of(builder.collection.space, builder.collection.points[rows])
    probes, table = pilot.points[:_PILOT_PROBES], coordinates.table_of(pilot.points)
    everything = np.tile(pilot.rows, (len(probes), 1))
    neighbours = pilot.rerank(probes, everything, _PILOT_K + 1).rows[:, 1:]

    def share_scanned(exponent: int) -> float:
        images = grid._replace(exponent=exponent).images(table)
        router = _flat(_k_means(images, _PILOT_LISTS))
        assignments, squares = (
            _assign(router, images, 1),
            router.leaf_distances(images[: len(probes)]),
        )
        sizes = np.bincount(assignments, minlength=router.lists)
        own = np.take_along_axis(squares, assignments[neighbours], axis=1)
        scanned = (squares[:, None, :] <= own[:, :, None]) @ sizes
        return float(scanned.mean()) * (1 if exponent == 2 else _EXPONENT_GAIN)

    usable = [
        each for each in _EXPONENTS if each <= math.ceil(coordinates.p if coordinates.p < 4 else 4)
    ]
    return grid._replace(exponent=min(usable, key=share_scanned))


def _grow(images: np.ndarray, lists: int, threads: int) -> Router:
    """Give each branch its share of the leaves, and then let points cross between branches."""
    count = math.isqrt(lists)
    branches = _k_means(images[: _POINTS_PER_BRANCH * count], count)
    assignments = _assign(_flat(branches), images, threads)
    groups = np.split(
        np.argsort(assignments, kind="stable"), np.bincount(assignments).cumsum()[:-1]
    )
    groups = [group for group in groups if len(group)]

    def leaves_of(group: np.ndarray) -> np.ndarray:
        return _k_means(images[group], max(1, round(lists * len(group) / len(images))))

    parts = list(ordered_map(leaves_of, groups, threads))
    sizes, leaves = np.array([len(part) for part in parts]), np.concatenate(parts)
    branches, starts = (
        branches[np.unique(assignments)],
        np.append(0, sizes.cumsum()).astype(np.int32),
    )
    router = Router(_plain_grid(images), branches, starts, leaves - branches.repeat(sizes, axis=0))
    for _ in range(_JOINT_ROUNDS):
        leaves = _means(images, _assign(router, images, threads), leaves)
        router = replace(router, leaves=leaves - branches.repeat(sizes, axis=0))
    return router


def _k_means(images: np.ndarray, count: int) -> np.ndarray:
    """The images come in random order, so the first ones are a fair start."""
    centroids = images[:count]
    for _ in range(_ROUNDS):
        centroids = _means(images, _assign(_flat(centroids), images, 1), centroids)
    return centroids


def _flat(centroids: np.ndarray) -> Router:
    """Make a tree of one branch, for points that are embedded already."""
    middle, starts = centroids.mean(axis=0, keepdims=True), np.array([0, len(centroids)], np.int32)
    return Router(_plain_grid(centroids), middle, starts, centroids - middle)


def _plain_grid(images: np.ndarray) -> Grid:
    return Grid(np.zeros(images.shape[1]), np.ones(images.shape[1]), 2)


def _assign(router: Router, images: np.ndarray, threads: int) -> np.ndarray:
    def assign(block: slice) -> np.ndarray:
        return router.assign(images, np.arange(block.start, block.stop, dtype=np.int32))

    return np.concatenate(list(ordered_map(assign, blocks(len(images), _ROWS_PER_BLOCK), threads)))


def _means(images: np.ndarray, assignments: np.ndarray, old: np.ndarray) -> np.ndarray:
    """A centroid with no points stays where it was."""
    sums, sizes = np.zeros(old.shape), np.bincount(assignments, minlength=len(old))[:, None]
    _native.kernels.sum_by_list(images, assignments, sums)
    return np.where(sizes > 0, sums / np.maximum(sizes, 1), old).astype(np.float32)
