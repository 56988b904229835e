"""An order in which near points stand together, to share blocks of codes and the cache."""

from dataclasses import replace

import numpy as np

from nnsembed import _native, costs
from nnsembed.model.components import principal_axes, product
from nnsembed.model.ordering import by_clusters
from nnsembed.parallel import for_each, row_blocks
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_COMPONENTS = 32  # Clustering on more principal components left no fewer codes to read.
_LARGEST_KEY = 1e4  # in typical sizes; outliers are clipped, and would else take the components


def sorting_cost(collection: Collection) -> float:
    each = costs.NS_PER_SORTED_POINT + costs.NS_PER_SORTED_COORDINATE * collection.points[0].size
    return costs.NS_PER_SORT_SETUP + collection.vertices * each


def sorted_by_clusters(
    collection: Collection, rng: "np.random.Generator", threads: int
) -> Collection:
    """By repeated 2-means on the leading principal components."""
    points, rows, sample = collection.points, collection.rows, collection.sample()
    coordinates = Coordinates.fit(collection.space, sample)
    centre, factors = coordinates.standardising(sample)

    def centred(some: np.ndarray) -> np.ndarray:
        values, table = np.empty((len(some), len(centre)), np.float32), coordinates.table_of(some)
        _native.kernels.encode(values, table, centre, factors, np.empty(len(some)))
        return values.clip(-_LARGEST_KEY, _LARGEST_KEY, out=values)

    axes = principal_axes(centred(sample).clip(-4, 4), _COMPONENTS, rng)
    keys = np.empty((len(rows), _COMPONENTS), np.float32)

    def project(block: slice) -> None:
        keys[block] = product(centred(points[rows[block]]), axes)

    for_each(project, row_blocks((len(rows), *points.shape[1:])), threads)
    return replace(collection, rows=rows[by_clusters(keys, threads)])
