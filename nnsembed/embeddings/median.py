"""The shift for l_p: the exact coordinate-wise median."""

import numpy as np

from nnsembed.parallel import blocks, ordered_map

_CACHE_LINE_BYTES = 64
_TILE_ROWS = 256
_SCRATCH_VALUES = 1 << 23


def column_medians(points: np.ndarray, threads: int = 1) -> np.ndarray:
    """The median of each column of an (n, d) array, as (d,) float64."""
    count, dimension = points.shape
    width = max(1, min(_CACHE_LINE_BYTES // points.itemsize, _SCRATCH_VALUES // count))
    strips = [points[:, columns] for columns in blocks(dimension, width)]
    return np.concatenate(list(ordered_map(_strip_medians, strips, threads)))


def _strip_medians(strip: np.ndarray) -> np.ndarray:
    count = len(strip)
    # NumPy's selection is vectorised for 32 bits and more, and for one pivot at a time.
    columns = np.empty(strip.shape[::-1], np.result_type(strip, np.float32))
    for rows in blocks(count, _TILE_ROWS):
        columns[:, rows] = strip[rows].T
    columns.partition(count // 2)
    upper = columns[:, count // 2].astype(np.float64)
    if count % 2:
        return upper
    lower = columns[:, : count // 2].max(axis=1).astype(np.float64)
    with np.errstate(over="ignore"):
        middle = (lower + upper) / 2
    return np.where(np.isfinite(middle), middle, lower / 2 + upper / 2)
