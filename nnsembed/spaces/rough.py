"""Bounds that need no codes: distances in float32, for a batch of vectors."""

import numpy as np

from nnsembed import _native, costs
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.lp import LpSpace

_LONGEST_ROW = 1 << 12  # the rounding of a float32 sum then stays within the kernel's margin


def rough_cost(collection: Collection, queries: float) -> float:
    """Price a pair of a point and one of so many queries that share a pass; inf for matrices."""
    space, width = collection.space, collection.points[0].size
    if not isinstance(space, LpSpace) or width > _LONGEST_ROW or space.p < 1:
        return np.inf
    converting = costs.NS_PER_CONVERTED_ROW + costs.NS_PER_CONVERTED_COORDINATE * width
    term = costs.NS_PER_TILED_VECTOR / _native.kernels.FLOAT_LANES + space.power_cost
    return costs.NS_PER_TILED_PAIR + term * width + converting / queries


def scaling_for(collection: Collection, queries: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return scales, a unit and p. The unit brings typical gaps near 1, so powers stay floats."""
    space, points = collection.space, collection.points
    assert isinstance(space, LpSpace)
    scales = np.ones(space.shape) if space.column_scales is None else space.column_scales
    with np.errstate(all="ignore"):
        some = points[:: len(points) // 5 + 1]
        gaps = np.abs((some - queries[0].astype(float)) * scales).max(axis=1)
        unit = 1 / np.sort(gaps)[len(gaps) // 2]
        scaled = np.append(scales[scales > 0], 1) * unit
    if not 1e-300 < scaled.min() <= scaled.max() < 1e300:
        unit = 1.0
    return scales * unit, float(unit), float(space.p)
