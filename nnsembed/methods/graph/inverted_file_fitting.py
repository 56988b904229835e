"""Turning the router's lists into an inverted file over the graph's codes."""

import numpy as np

from nnsembed.methods.graph.inverted_file import (
    InvertedFile,
    nearest_cells,
    squared_distances,
)
from nnsembed.model.product_codes import Codebook, fit_codebook, spreads_of, subspaces_of
from nnsembed.model.router import grouped

_FEWEST_VERTICES = 8192
_WIDEST_ROW = 4096  # grouping the columns is quadratic
_SAMPLE = 2048


def suits_inverted_file(codes: np.ndarray) -> bool:
    """Other codes than nibbles mean short rows, or data that 16 cells could not tell apart."""
    is_wide = 2 * codes[0].nbytes > _WIDEST_ROW
    return codes.dtype == np.uint16 and len(codes) >= _FEWEST_VERTICES and not is_wide


def fit_inverted_file(codes: np.ndarray, routed: np.ndarray, threads: int) -> InvertedFile:
    """Encode the lists that the vertices were `routed` to. Empty ones are left out."""
    assignments = (np.cumsum(np.bincount(routed) > 0) - 1)[routed]
    centres = _means(codes, assignments)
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


def _means(codes: np.ndarray, assignments: np.ndarray) -> np.ndarray:
    """Return the code of each list's mean."""
    starts, members = grouped(assignments.astype(np.int32)[:, None], assignments.max() + 1)
    lists = np.split(members, starts[1:-1])
    means = [unpacked(codes[each]).sum(0, np.uint32) / len(each) for each in lists]
    low, high = np.hsplit(np.rint(means).astype(np.uint8), 2)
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
