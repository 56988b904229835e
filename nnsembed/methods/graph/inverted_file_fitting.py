"""The k-means behind an inverted file: of whole codes into lists, and of subspaces into cells."""

import math

import numpy as np

from nnsembed.methods.graph.inverted_file import (
    InvertedFile,
    nearest_cells,
    nearest_centres,
    squared_distances,
)
from nnsembed.model.product_codes import Codebook, fit_codebook, spreads_of, subspaces_of

_LIST_SIZE = 240  # about four blocks; there are at most 2 sqrt(n) lists
_FEWEST_VERTICES = 8192
_WIDEST_ROW = 4096  # grouping the columns is quadratic
# The vertices are sorted by clusters, so runs of them start k-means off well. Each round takes a
# quarter of them; six rounds gave lists only 2% better.
_ROUNDS, _STRIDE = 2, 4
_SAMPLE = 2048


def suits_inverted_file(codes: np.ndarray) -> bool:
    """Other codes than nibbles mean short rows, or data that 16 cells could not tell apart."""
    is_wide = 2 * codes[0].nbytes > _WIDEST_ROW
    return codes.dtype == np.uint16 and len(codes) >= _FEWEST_VERTICES and not is_wide


def fit_inverted_file(codes: np.ndarray, threads: int) -> InvertedFile:
    count = int(min(len(codes) / _LIST_SIZE, 2 * math.sqrt(len(codes)))) + 1
    assignments = np.arange(len(codes)) * count // len(codes)
    centres = _means(codes, assignments, codes[:count])
    for first in range(_ROUNDS):
        some = codes[first::_STRIDE]
        centres = _means(some, nearest_centres(some, centres, threads), centres)
    assignments = nearest_centres(codes, centres, threads)
    centres = _means(codes, assignments, centres)
    sample = codes[:: len(codes) // _SAMPLE + 1].copy()
    empty = np.empty(0)
    file = InvertedFile(
        centres,
        spreads_of(squared_distances(sample, centres).clip(1, None)),
        empty,
        _fit_codebook(sample),
        empty,
        empty,
    )
    return file.filled(codes, assignments, threads)


def _means(codes: np.ndarray, assignments: np.ndarray, old: np.ndarray) -> np.ndarray:
    """As codes. A list with no members keeps its `old` centre."""
    means, ends = unpacked(old), np.cumsum(np.bincount(assignments))
    for home, members in enumerate(np.split(np.argsort(assignments, kind="stable"), ends[:-1])):
        if len(members):
            means[home] = np.rint(unpacked(codes[members]).sum(0, np.uint32) / len(members))
    low, high = np.hsplit(means, 2)
    return (low | high << 4).view(codes.dtype)


def unpacked(codes: np.ndarray) -> np.ndarray:
    pairs = codes.view(np.uint8)
    return np.hstack([pairs & 15, pairs >> 4])


def _fit_codebook(sample: np.ndarray) -> Codebook:
    values = unpacked(sample).astype(np.float32)
    used = int((values.std(axis=0) > 0).sum())
    # Finer product codes took longer to scan than they saved the walk.
    columns = subspaces_of(values, span=2 if used <= 128 else 4 if used <= 384 else 8)

    def cells_of(book: Codebook) -> np.ndarray:
        return nearest_cells(book._replace(columns=columns.clip(0)), sample)

    return fit_codebook(values, columns, cells_of)._replace(columns=columns.clip(0))
