"""A metric space and its embedding, as the (c, r) structure sees them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from nnsembed.arrays import Answers, Lists
from nnsembed.errors import DataError
from nnsembed.limits import require_memory
from nnsembed.model.hashing import in_units
from nnsembed.parallel import for_each, row_blocks
from nnsembed.spaces.collection import ROUNDED_UP

EXTENT = 1e4
_FINEST = 1e7  # an embedding is only accurate to a small fraction of the largest coordinate
_UNRELIABLE = 1e19  # where `in_units` puts what overflowed


class Embedding(Protocol):
    def apply(self, points: np.ndarray, /) -> np.ndarray: ...


class Geometry(NamedTuple):
    """All that the structure knows of a metric, and the points of one node."""

    points: np.ndarray
    # From each query to each row on its list. Beyond the given radius, inf will do.
    distances: Callable[[np.ndarray, Lists, float], np.ndarray]
    reach: float  # how far apart two points within the radius may be once embedded
    embedding: Embedding
    rows: np.ndarray  # int32: the node's. Its trees know points by their places among these.

    def at(self, places: np.ndarray | slice) -> np.ndarray:
        return self.points[self.rows[places]]

    def measure(self, queries: np.ndarray, places: Lists, radius: float) -> np.ndarray:
        if len(places.items) and not 0 <= places.items.min() <= places.items.max() < len(self.rows):
            raise DataError("the index is malformed (an id is out of bounds): build it again")
        return self.distances(queries, Lists(places.starts, self.rows[places.items]), radius)

    def distances_from(self, place: int) -> np.ndarray:
        return self.distances(
            self.at(slice(place, place + 1)), Lists.of_rows(self.rows[None]), np.inf
        )

    def embed(self, points: np.ndarray, unit: float) -> np.ndarray:
        """Values near the largest float may overflow, which `embed_all` allows for."""
        with np.errstate(all="ignore"):
            return in_units(self.embedding.apply(points), unit)


class Embedded(NamedTuple):
    values: np.ndarray  # float32, within [-EXTENT, EXTENT], where it rounds finely
    unit: float  # at least the reach; inf if the embedding overflowed


def nearest_on_each(
    geometry: Geometry, queries: np.ndarray, candidates: Lists, within: float
) -> Answers:
    """Each query's nearest candidate, if that is at most `within` away."""
    distances = geometry.measure(queries, candidates, within)
    close = np.flatnonzero(distances <= within * ROUNDED_UP)
    found = Answers.none(len(queries), 1)._replace(evaluations=candidates.sizes)
    if not len(close):
        return found
    owners = np.searchsorted(candidates.starts, close, side="right") - 1
    order = np.lexsort((candidates.items[close], distances[close], owners))
    answered, firsts = np.unique(owners[order], return_index=True)
    best = close[order[firsts]]
    found.rows[answered, 0] = geometry.rows[candidates.items[best]]
    found.distances[answered, 0] = np.minimum(distances[best], within)
    return found


def embed_all(geometry: Geometry, threads: int) -> Embedded:
    """Clipping an outlier only shortens distances, and so does a unit larger than the reach."""
    count, dimension = len(geometry.rows), geometry.embed(geometry.at(slice(1)), 1).shape[1]
    require_memory(4 * count * dimension, "the embedded points")
    embedded = np.empty((count, dimension), np.float32)

    def embed(block: slice) -> None:
        embedded[block] = geometry.embed(geometry.at(block), geometry.reach)

    for_each(embed, row_blocks(embedded.shape), threads)
    sizes = np.sort(np.maximum(embedded.max(axis=1), -embedded.min(axis=1)))
    if sizes[-1] > _UNRELIABLE:
        return Embedded(embedded, np.inf)
    factor = max(1.0, 2 * float(sizes[len(sizes) * 99 // 100]) / EXTENT, float(sizes[-1]) / _FINEST)
    embedded /= factor
    return Embedded(embedded.clip(-EXTENT, EXTENT, out=embedded), geometry.reach * factor)
