"""The paper's (c, r) structure, for any metric with an embedding of bounded stretch."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists, spans
from nnsembed.errors import NnsembedWarning
from nnsembed.forest.growing import grow_tree, sample_members
from nnsembed.forest.guarantee import LEAF_SIZE, Guarantee, Shape, cheapest_shape
from nnsembed.forest.hashing import (
    Projections,
    Thresholds,
    hashes_from_document,
    in_units,
    unit_from_document,
)
from nnsembed.forest.trees import COUNT, FIRST, Forest, Tree
from nnsembed.limits import require_memory
from nnsembed.parallel import for_each, ordered_map, row_blocks
from nnsembed.progress import Progress
from nnsembed.spaces.ruler import ROUNDED_UP

_SAMPLED_PAIRS = 20_000
_WITNESSES = 3
_EXTENT = 1e4
_FINEST = 1e7  # an embedding is only accurate to a small fraction of the largest coordinate
_UNRELIABLE = 1e19  # where `in_units` puts what overflowed
_MOST_TREES_A_ROUND = 16


class Geometry(NamedTuple):
    """All that the structure knows of a metric."""

    points: np.ndarray
    # From each query to each point on its list. Beyond the given radius, inf will do.
    distances: Callable[[np.ndarray, Lists, float], np.ndarray]
    embed: Callable[[np.ndarray], np.ndarray]
    reach: float  # how far apart two points within the radius may be once embedded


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
        rng: "np.random.Generator",
        threads: int,
        progress: Progress,
    ) -> Self | None:
        """None, with a warning, if the bound cannot beat a scan."""
        embedded, unit = _embed_all(geometry, threads)
        gaps = _sample_gaps(geometry, guarantee, embedded, rng)
        shape = cheapest_shape(guarantee, embedded, gaps) if 0 < unit < np.inf else None
        if shape is None:
            warnings.warn(
                f"at radius {guarantee.radius:g} the proved bound cannot beat a scan of these "
                f"{len(embedded)} points, so near queries will scan, and never miss",
                NnsembedWarning,
                stacklevel=2,
            )
            return None
        require_memory(2 * 8 * shape.trees * len(embedded), f"a forest of {shape.trees} trees")
        hashes = _draw_hashes(shape, embedded, rng)
        cover = (guarantee.c - 1) * guarantee.radius * (1 - 1e-5)  # distances are rounded

        def grow(job: tuple[int, "np.random.Generator"]) -> Tree:
            tree, own_rng = job
            functions = range(tree * shape.hashes, (tree + 1) * shape.hashes)
            values = _hash_all(hashes.subset(slice(functions.start, functions.stop)), embedded)
            grown = grow_tree(_PaperRule(geometry, shape, cover, values, own_rng))
            progress.advance()
            return grown.with_functions_from(functions.start)

        with progress.stage("growing the guaranteed forest", shape.trees):
            jobs = enumerate(rng.spawn(shape.trees))
            return cls(shape, unit, hashes, Forest.of(ordered_map(grow, jobs, threads)))

    def query(self, geometry: Geometry, queries: np.ndarray, within: float) -> Answers:
        """One point at most `within` away for each query, from the first trees that offer one."""
        values = self.hashes.values(
            in_units(geometry.embed(queries), self.unit).clip(-_EXTENT, _EXTENT)
        )
        parts = []
        pending, trees = np.arange(len(queries)), range(1)
        while len(pending) and len(trees):
            candidates = self.forest.descend(values[pending], trees)
            found = nearest_on_each(geometry, queries[pending], candidates, within)
            parts.append((pending, found))
            pending = pending[found.rows[:, 0] == NONE]
            more = min(trees.stop, _MOST_TREES_A_ROUND)
            trees = range(trees.stop, min(trees.stop + more, self.forest.trees))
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
        return cls(Shape(**document["shape"]), unit_from_document(document["hash"]), hashes, forest)


def describe_guarantee(
    guarantee: Guarantee, near: NearForest | None, points: int
) -> dict[str, Any]:
    """The promise and its price, for people to read."""
    promise = (
        f"if a point lies within {guarantee.radius:g} of a query, one within "
        f"{guarantee.c * guarantee.radius:g} is returned with probability at least "
        f"{guarantee.success if near else 1:g}"
    )
    summary = {"promise": promise, **asdict(guarantee)}
    if near is None:
        return summary | {"method": "scan", "expected_cost": points}
    return summary | {
        "method": "forest",
        **near.forest.describe(),
        "hashes_per_tree": near.shape.hashes,
        "success_per_tree": near.shape.floor,
        "expected_distance_evaluations": near.shape.candidates,
        "expected_cost": near.shape.cost,
    }


def nearest_on_each(
    geometry: Geometry, queries: np.ndarray, candidates: Lists, within: float
) -> Answers:
    """Each query's nearest candidate, if that is at most `within` away."""
    distances = geometry.distances(queries, candidates, within)
    close = np.flatnonzero(distances <= within * ROUNDED_UP)
    owners = np.searchsorted(candidates.starts, close, side="right") - 1
    order = np.lexsort((candidates.items[close], distances[close], owners))
    answered, firsts = np.unique(owners[order], return_index=True)
    best = close[order[firsts]]
    found = Answers.none(len(queries), 1)._replace(evaluations=candidates.sizes)
    found.rows[answered, 0] = candidates.items[best]
    found.distances[answered, 0] = np.minimum(distances[best], within)
    return found


def _embed_all(geometry: Geometry, threads: int) -> tuple[np.ndarray, float]:
    """The embedded points within [-_EXTENT, _EXTENT], where float32 rounds finely, and their unit.

    Clipping an outlier only shortens distances, and so does a unit larger than the reach.
    """
    points = geometry.points
    dimension = geometry.embed(points[:1]).shape[1]
    require_memory(4 * len(points) * dimension, "the embedded points")
    embedded = np.empty((len(points), dimension), np.float32)

    def embed(block: slice) -> None:
        embedded[block] = in_units(geometry.embed(points[block]), geometry.reach)

    for_each(embed, row_blocks(embedded.shape), threads)
    sizes = np.sort(np.maximum(embedded.max(axis=1), -embedded.min(axis=1)))
    if sizes[-1] > _UNRELIABLE:
        return embedded, np.inf
    factor = max(
        1.0, 2 * float(sizes[len(sizes) * 99 // 100]) / _EXTENT, float(sizes[-1]) / _FINEST
    )
    embedded /= factor
    return embedded.clip(-_EXTENT, _EXTENT, out=embedded), geometry.reach * factor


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
        covered = (
            geometry.distances(geometry.points[left], Lists.of_rows(right[:, None]), cover) <= cover
        )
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


class _PaperRule:
    """A ball where one covers most of a node, otherwise a fresh hash that is never redrawn."""

    leaf_size = LEAF_SIZE

    def __init__(
        self,
        geometry: Geometry,
        shape: Shape,
        cover: float,
        values: np.ndarray,
        rng: "np.random.Generator",
    ) -> None:
        self.geometry, self.shape, self.cover = geometry, shape, cover
        self.values, self.rng, self.most_hashes = values, rng, shape.hashes

    def carve(self, nodes: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try one centre a node, on a few witnesses first. Missing a ball only costs time."""
        centres = sample_members(nodes, members, 1, self.rng)[:, 0]
        witnesses = Lists.of_rows(sample_members(nodes, members, _WITNESSES, self.rng))
        votes = self._covered(centres, witnesses).reshape(-1, _WITNESSES).sum(axis=1)
        tried = np.flatnonzero(2 * votes > _WITNESSES)

        counts = nodes[tried, COUNT]
        places = spans(nodes[tried, FIRST], counts)
        contents = Lists.of_sizes(counts, members[places])
        inside = self._covered(centres[tried], contents)
        members[places] = contents.items[np.lexsort((inside, contents.owners()))]

        outside = nodes[:, COUNT].copy()
        outside[tried] = contents.keep(~inside).sizes
        return np.where(2 * outside < nodes[:, COUNT], centres, NONE), outside

    def cut(
        self, nodes: np.ndarray, members: np.ndarray, hashes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes below equally many hashes share a function: each path still meets it only once."""
        widths = np.full(len(nodes), self.shape.width)
        offsets = 0 * widths if self.shape.tests else widths * self.rng.random(len(nodes))
        return hashes, np.column_stack([offsets, widths])

    def _covered(self, centres: np.ndarray, others: Lists) -> np.ndarray:
        points = self.geometry.points
        return self.geometry.distances(points[centres], others, self.cover) <= self.cover
