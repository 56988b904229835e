"""The shifted embedding, the hash functions on it, and the trees that those hashes route by."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.model.growing import grow_tree, sample_members
from nnsembed.model.hashing import (
    Projections,
    in_units,
    projections_from_document,
    unit_from_document,
)
from nnsembed.model.trees import ARGUMENT, COUNT, FIRST, HASH, KIND, LEAF, Forest, Tree
from nnsembed.parallel import for_each, ordered_map, row_blocks
from nnsembed.spaces import LpSpace
from nnsembed.spaces.collection import Collection

MODEL_KEYS = "embedding", "hash", "forest"
LEAF_SIZE = 32
_LARGEST_LEAF = 8 * LEAF_SIZE
_TRIED_DIRECTIONS = 4
_SAMPLE = 16
_UNBOUNDED_WIDTH = 1e30  # leaves two buckets, one on each side of the threshold


@dataclass(frozen=True, eq=False)
class Model:
    """Trees of two-way hash nodes, over the vertices of a collection."""

    embedding: MazurMap
    unit: float  # a typical embedded coordinate; dividing by it brings any data into float32
    projections: Projections | None  # None if the hashes are the shifted coordinates themselves
    trees: Forest

    @classmethod
    def grow(
        cls,
        embedding: MazurMap,
        collection: Collection,
        trees: int,
        rng: "np.random.Generator",
        threads: int,
    ) -> Self:
        """With no `trees`, a single leaf holds all the vertices."""
        points, rows = collection.points, collection.rows
        sample = points[rng.choice(rows, min(16 if trees else 4, row_blocks(points.shape)[0].stop))]
        sizes = np.abs(embed_quietly(embedding, sample)).max(axis=1)
        usable = sizes[(sizes > 1e-300) & (sizes < 1e300)]
        unit = float(np.median(usable)) if len(usable) else 1.0
        # All nodes share a pool of directions, so a query is projected once.
        directions = min(24 + 2 * trees, 192) if trees > 1 else 16
        projections = Projections.draw(embedding.dimension, directions, rng)
        leaf = cls(embedding, unit, projections, Forest.of([tree_of_splits(len(rows), [])]))
        if not trees:
            return leaf
        values = np.empty((projections.directions.shape[1], len(rows)), np.float32)

        def project(block: slice) -> None:
            values[:, block] = leaf.values(points[rows[block]]).T

        for_each(project, row_blocks((len(rows), *points.shape[1:])), threads)
        rules = [_MedianRule(values, own) for own in rng.spawn(trees)]
        return replace(leaf, trees=Forest.of(ordered_map(grow_tree, rules, threads)))

    def values(self, points: np.ndarray) -> np.ndarray:
        """The hash values of checked points."""
        assert self.projections is not None
        if (hasher := self.vector_hasher) is None:
            return self.projections.values(
                in_units(embed_quietly(self.embedding, points), self.unit)
            )
        values = np.empty((len(points), self.projections.directions.shape[1]), np.float32)
        _native.kernels.hash_vectors(points, hasher, values)
        return values

    @cached_property
    def vector_hasher(self) -> tuple[Any, ...] | None:
        """What the native code needs to hash vectors itself."""
        embedding, space = self.embedding, self.embedding.space
        if self.projections is None or not isinstance(space, LpSpace):
            return None
        scales = np.ones(space.shape) if space.column_scales is None else space.column_scales
        return (
            embedding.shift,
            scales,
            float(embedding.exponent),
            self.unit,
            self.projections.directions,
        )

    def purged(self, numbers: np.ndarray) -> Self | None:
        """Give the vertices their new `numbers`. None if a file's trees are not safe to edit."""
        is_sound = self.trees.holds_each_point_once()
        return replace(self, trees=self.trees.with_numbers(numbers)) if is_sound else None

    def describe(self) -> dict[str, Any]:
        embedding = self.embedding
        return {
            "bytes": {"forest": sum(array.nbytes for array in self.trees)},
            "embedding": {
                "exponent": embedding.exponent,
                "stretch": embedding.stretch,
                "snowflake": embedding.snowflake,
                "shift_residual": embedding.residual,
            },
            "forest": self.trees.describe(),
        }

    def to_document(self) -> dict[str, Any]:
        family = self.projections.to_document() if self.projections else {"family": "coordinates"}
        return {
            "embedding": self.embedding.to_document(),
            "hash": {"unit": self.unit, **family},
            "forest": self.trees.to_document(),
        }

    @classmethod
    def from_document(cls, collection: Collection, document: dict[str, Any]) -> Self:
        embedding = MazurMap.from_document(collection.space, document["embedding"])
        hashes, projections = document["hash"], None
        if hashes["family"] != "coordinates":
            projections = projections_from_document(hashes, embedding.dimension)
        trees = Forest.from_document(document["forest"], collection.vertices)
        return cls(embedding, unit_from_document(hashes), projections, trees)


def describe_no_model(points: int) -> dict[str, Any]:
    """Give the same entries of `info` for an index that has none, as if it had a single leaf."""
    return {
        "bytes": {"forest": 0},
        "embedding": dict.fromkeys(("exponent", "stretch", "snowflake", "shift_residual")),
        "forest": Forest.of([tree_of_splits(points, [])]).describe(),
    }


def tree_of_splits(count: int, levels: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Tree:
    """The top of a binary tree over `count` points in order, or with no levels a single leaf.

    A level gives each split node's (first, count, how many go left), its hash and its threshold.
    """
    nodes, cuts = [np.array([[LEAF, 0, 0, 0, count]], np.int32)], [np.zeros((1, 2), np.float32)]
    for spans, functions, thresholds in levels:
        parents, is_kept = nodes[-1][:, COUNT] > _LARGEST_LEAF, spans[:, 1] > _LARGEST_LEAF
        if not parents.any():
            break
        first, size, left = spans[is_kept].T
        zeros, places = 0 * first, sum(map(len, nodes)) + 2 * np.arange(len(first))
        nodes[-1][parents, KIND], nodes[-1][parents, ARGUMENT] = HASH, functions[is_kept]
        nodes[-1][parents, FIRST], nodes[-1][parents, COUNT] = places, 2
        cuts[-1][parents, 0], cuts[-1][parents, 1] = -thresholds[is_kept], _UNBOUNDED_WIDTH
        children = (
            zeros,
            zeros,
            zeros - 1,
            first,
            left,
            zeros,
            zeros,
            zeros,
            first + left,
            size - left,
        )
        nodes.append(np.column_stack(children).reshape(-1, 5))
        cuts.append(np.zeros((len(nodes[-1]), 2), np.float32))
    return Tree(np.concatenate(nodes), np.concatenate(cuts), np.arange(count, dtype=np.int32))


def embed_quietly(embedding: MazurMap, points: np.ndarray) -> np.ndarray:
    """Values near the largest float may overflow. That only costs the forest its aim."""
    with np.errstate(all="ignore"):
        return embedding.apply(points)


class _MedianRule:
    """Halve each node along the widest of a few random directions."""

    leaf_size = LEAF_SIZE

    def __init__(self, values: np.ndarray, rng: "np.random.Generator") -> None:
        self.values = values
        self.rng = rng
        self.most_hashes = 8 + 2 * math.ceil(math.log2(values.shape[1]))  # ties may never part

    def carve(self, nodes: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """No balls: a top-k query has no radius within which points are interchangeable."""
        return np.full(len(nodes), NONE), np.zeros(len(nodes), int)

    def cut(
        self, nodes: np.ndarray, members: np.ndarray, hashes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        tried = self.rng.integers(0, len(self.values), (len(nodes), _TRIED_DIRECTIONS))
        sample = sample_members(nodes, members, _SAMPLE, self.rng)
        values = self.values.take(tried[:, :, None] * self.values.shape[1] + sample[:, None, :])
        values.sort(axis=2)
        spreads = values[:, :, -_SAMPLE // 4 :].sum(2) - values[:, :, : _SAMPLE // 4].sum(2)
        best = np.arange(len(nodes)), spreads.argmax(axis=1)
        medians = values[best][:, _SAMPLE // 2 - 1 : _SAMPLE // 2 + 1].mean(axis=1)
        return tried[best], np.column_stack([-medians, np.full(len(nodes), _UNBOUNDED_WIDTH)])
