"""The paper's trees over one region, for any metric with an embedding of bounded stretch."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists
from nnsembed.limits import require_memory
from nnsembed.methods.forest.geometry import EXTENT, Embedded, Geometry, nearest_on_each
from nnsembed.methods.forest.guarantee import Shape, cheapest_shape
from nnsembed.methods.forest.paper_rule import PaperRule
from nnsembed.model.growing import grow_tree
from nnsembed.model.hashing import (
    Projections,
    Thresholds,
    hashes_from_document,
    unit_from_document,
)
from nnsembed.model.trees import Forest, Tree
from nnsembed.parallel import ordered_map, row_blocks
from nnsembed.planning.job import Guarantee
from nnsembed.progress import Progress

_SAMPLED_PAIRS = 20_000
_MOST_TREES_A_ROUND = 16
_FIRST_CANDIDATES = 48  # a round for fewer would cost more than it could save


@dataclass(frozen=True, eq=False)
class NearForest:
    shape: Shape
    unit: float  # of embedded coordinates: at least the geometry's reach
    hashes: Projections | Thresholds  # `shape.hashes` functions for each tree in turn
    forest: Forest

    @classmethod
    def grow(
        cls,
        geometry: Geometry,
        guarantee: Guarantee,
        images: Embedded,
        shape: Shape,
        rng: "np.random.Generator",
        threads: int,
        progress: Progress,
    ) -> Self:
        embedded = images.values
        require_memory(2 * 8 * shape.trees * len(embedded), f"a forest of {shape.trees} trees")
        hashes = _draw_hashes(shape, embedded, rng)
        cover = (guarantee.c - 1) * guarantee.radius * (1 - 1e-5)  # distances are rounded

        def grow(job: tuple[int, "np.random.Generator"]) -> Tree:
            tree, own_rng = job
            functions = range(tree * shape.hashes, (tree + 1) * shape.hashes)
            values = _hash_all(hashes.subset(slice(functions.start, functions.stop)), embedded)
            grown = grow_tree(PaperRule(geometry, shape, cover, values, own_rng))
            progress.advance()
            return grown.with_functions_from(functions.start)

        trees = ordered_map(grow, enumerate(rng.spawn(shape.trees)), threads)
        return cls(shape, images.unit, hashes, Forest.of(trees))

    def query(self, geometry: Geometry, queries: np.ndarray, within: float) -> Answers:
        """One point at most `within` away for each query, from the first trees that offer one."""
        values = self.hashes.values(geometry.embed(queries, self.unit).clip(-EXTENT, EXTENT))
        parts = []
        first = _FIRST_CANDIDATES * self.forest.size / max(_FIRST_CANDIDATES, self.shape.candidates)
        pending, trees = np.arange(len(queries)), range(max(1, int(first)))
        while len(pending) and len(trees):
            candidates = self.forest.descend(values[pending], trees)
            found = nearest_on_each(geometry, queries[pending], candidates, within)
            if len(trees) == self.forest.size:
                return found
            parts.append((pending, found))
            pending = pending[found.rows[:, 0] == NONE]
            more = min(trees.stop, _MOST_TREES_A_ROUND)
            trees = range(trees.stop, min(trees.stop + more, self.forest.size))
        return Answers.gathered(len(queries), parts)

    def to_document(self) -> dict[str, Any]:
        return {
            "shape": self.shape._asdict(),
            "hash": {"unit": self.unit, **self.hashes.to_document()},
            "forest": self.forest.to_document(),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], points: int, dimension: int) -> Self:
        hashes = hashes_from_document(document["hash"], dimension)
        forest = Forest.from_document(document["forest"], points)
        shape = Shape(**document["shape"])
        if not all(0 <= number < np.inf for number in shape) or not shape.candidates:
            raise ValueError("the forest's shape is out of range")
        return cls(shape, unit_from_document(document["hash"]), hashes, forest)


def shape_for(
    geometry: Geometry, guarantee: Guarantee, embedded: Embedded, rng: "np.random.Generator"
) -> Shape | None:
    """None if the bound cannot halve the distances of a scan."""
    if not 0 < embedded.unit < np.inf:
        return None
    gaps = _sample_gaps(geometry, guarantee, embedded.values, rng)
    return cheapest_shape(guarantee, embedded.values, gaps)


def _hash_all(hashes: Projections | Thresholds, embedded: np.ndarray) -> np.ndarray:
    parts = [hashes.values(embedded[block]).T for block in row_blocks(embedded.shape)]
    return np.concatenate(parts, axis=1, out=np.empty((len(parts[0]), len(embedded)), np.float32))


def _sample_gaps(
    geometry: Geometry, guarantee: Guarantee, embedded: np.ndarray, rng: "np.random.Generator"
) -> np.ndarray:
    count, dimension = embedded.shape
    pairs = rng.integers(0, count, (min(_SAMPLED_PAIRS, 4 * count), 2))
    cover = (guarantee.c - 1) * guarantee.radius
    gaps = np.empty(len(pairs))
    for block in row_blocks((len(pairs), dimension)):
        left, right = pairs[block].T
        covered = geometry.measure(geometry.at(left), Lists.of_rows(right[:, None]), cover) <= cover
        apart = np.linalg.norm(embedded[left].astype(float) - embedded[right], guarantee.q, axis=1)
        gaps[block] = np.where(covered, np.inf, apart)
    return gaps


def _draw_hashes(
    shape: Shape, embedded: np.ndarray, rng: "np.random.Generator"
) -> Projections | Thresholds:
    count = shape.trees * shape.hashes
    if shape.tests:
        return Thresholds.draw(embedded.min(axis=0), embedded.max(axis=0), count, shape.tests, rng)
    return Projections.draw(embedded.shape[1], count, rng)
