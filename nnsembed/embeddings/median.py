"""The shift for l_p: the exact coordinate-wise median."""

import numpy as np

from nnsembed.parallel import blocks, ordered_map

_CACHE_LINE_BYTES = 64
_TILE_ROWS = 512
_SCRATCH_VALUES = 1 << 23


def column_medians(points: np.ndarray, threads: int = 1) -> np.ndarray:
    """The median of each column of an (n, d) array, as (d,) float64."""
    count, dimension = points.shape
    width = max(1, min(_CACHE_LINE_BYTES // points.itemsize, _SCRATCH_VALUES // count))
    strips = [points[:, columns] for columns in blocks(dimension, width)]
    middle_values = _middles_by_counting if points.itemsize == 1 else _middles_by_selection
    lower, upper = np.hstack(list(ordered_map(middle_values, strips, threads)), dtype=np.float64)
    with np.errstate(over="ignore"):
        medians = (lower + upper) / 2
    return np.where(np.isfinite(medians), medians, lower / 2 + upper / 2)


def _middles_by_selection(strip: np.ndarray) -> np.ndarray:
    """The lower and the upper median of each column: (2, width)."""
    count = len(strip)
    # NumPy's selection is vectorised only for 32 bits and more, and for one pivot at a time.
    columns = np.empty(strip.shape[::-1], np.result_type(strip, np.float32))
    for rows in blocks(count, _TILE_ROWS):
        columns[:, rows] = strip[rows].T
    columns.partition(count // 2)
    upper = columns[:, count // 2]
    return np.array([upper if count % 2 else columns[:, : count // 2].max(axis=1), upper])


def _middles_by_counting(strip: np.ndarray) -> np.ndarray:
    """The same for bytes, from a histogram of each column."""
    count, width = strip.shape
    smallest = np.iinfo(strip.dtype).min
    bins_of_zero = (256 * np.arange(width) - smallest).astype(np.int16)
    histograms = np.zeros(256 * width, np.intp)
    for rows in blocks(count, 4 * _TILE_ROWS):
        histograms += np.bincount((strip[rows] + bins_of_zero).ravel(), minlength=256 * width)
    at_most = histograms.reshape(width, 256).cumsum(axis=1)
    ranks = np.array([(count - 1) // 2, count // 2])
    return smallest + (at_most <= ranks[:, None, None]).sum(axis=2)
