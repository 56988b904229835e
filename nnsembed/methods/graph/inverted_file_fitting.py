"""The k-means behind an inverted file: of whole codes into lists, and of subspaces into cells."""

import math

import numpy as np

from nnsembed.methods.graph.inverted_file import (
    CELLS,
    RUN,
    Codebook,
    InvertedFile,
    nearest_centres,
    squared_distances,
)
from nnsembed.model.components import product

_LIST_SIZE = 240  # about four blocks; there are at most 2 sqrt(n) lists
_FEWEST_VERTICES = 8192
_WIDEST_ROW = 4096  # grouping the columns is quadratic
# The vertices are sorted by clusters, so runs of them start k-means off well. Each round takes a
# quarter of them; six rounds gave lists only 2% better.
_ROUNDS, _STRIDE = 2, 4
_CELL_ROUNDS, _SAMPLE = 6, 2048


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
        centres, _spreads(sample, centres), empty, _fit_codebook(sample), empty, empty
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


def _spreads(sample: np.ndarray, centres: np.ndarray) -> np.ndarray:
    squares = np.sort(squared_distances(sample, centres)).clip(1, None)
    excess = np.median(squares / squares[:, :1] - 1, axis=0)
    return (excess * np.sqrt(np.arange(1, len(centres) + 1))).astype(np.float32)


def _fit_codebook(sample: np.ndarray) -> Codebook:
    values = unpacked(sample).astype(np.float32)
    columns, is_used = _subspaces(values)
    parts = (values[:, columns] * is_used).transpose(1, 2, 0).copy()  # (subspaces, span, sample)
    # The cells start as equal shares along each subspace's first column, its widest.
    ranks = parts[:, 0].argsort(kind="stable").argsort(kind="stable")
    cells = ranks * CELLS // len(sample)
    book = Codebook(columns, np.zeros((*columns.shape, CELLS), np.float32))
    for _ in range(_CELL_ROUNDS):
        places = (cells + CELLS * np.arange(len(columns))[:, None]).ravel()
        counts = np.bincount(places, minlength=CELLS * len(columns)).reshape(-1, CELLS)
        for at in range(columns.shape[1]):
            sums = np.bincount(places, parts[:, at].ravel(), counts.size).reshape(-1, CELLS)
            np.divide(sums, counts, out=book.centres[:, at], where=counts > 0, casting="same_kind")
        cells = book.cells_of(sample).T
    return book


def _subspaces(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups of correlated columns, padded to whole runs, and which places are no padding."""
    centred = values - values.mean(axis=0)
    covariances = product(centred.T, centred)
    deviations = np.sqrt(covariances.diagonal())
    likeness = np.abs(covariances) / (np.outer(deviations, deviations) + 1)
    is_free = deviations > 0
    # Finer product codes took longer to scan than they saved the walk.
    span = 2 if is_free.sum() <= 128 else 4 if is_free.sum() <= 384 else 8
    columns = np.full((RUN * max(1, math.ceil(is_free.sum() / span / RUN)), span), -1, np.int32)
    for group in columns:
        appeal = np.zeros(len(deviations))
        for at in range(min(span, is_free.sum())):
            group[at] = np.where(is_free, appeal if at else deviations, -1).argmax()
            is_free[group[at]] = False
            appeal += likeness[group[at]]
    # Each run then has its share of the wide subspaces, and none saturates early.
    columns = columns.reshape(RUN, -1, span).swapaxes(0, 1).reshape(-1, span)
    return columns.clip(0), columns >= 0
