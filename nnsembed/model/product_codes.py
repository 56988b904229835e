"""What inverted files share: 4-bit product codebooks, and the layout and choice of lists."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.arrays import LINE_BYTES, NONE, padded, spans
from nnsembed.model.components import product
from nnsembed.model.router import grouped
from nnsembed.storage.container import array_field

CELLS, RUN, BLOCK_ROWS = 16, 8, LINE_BYTES  # See _native/ivf/product_scan.hpp.
_ROUNDS = 6


class Codebook(NamedTuple):
    columns: np.ndarray  # (subspaces, span) int32
    centres: np.ndarray  # (subspaces, span, 16) float32: the centroids of the cells

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        columns = array_field(document, "columns", np.int32, (None, None))
        return cls(columns, array_field(document, "centres", np.float32, (*columns.shape, CELLS)))


def subspaces_of(values: np.ndarray, span: int) -> np.ndarray:
    """Group correlated columns, and pad the groups to whole runs with -1.

    Constant columns are left out. A deviation below 1 counts as noise.
    """
    width = values.shape[1]
    centred = np.pad(values - values.mean(axis=0), ((0, 0), (0, padded(width, np.float32) - width)))
    covariances = product(centred.T, centred)[:width, :width]
    deviations = np.sqrt(covariances.diagonal())
    likeness = np.abs(covariances) / (np.outer(deviations, deviations) + 1)
    is_free = deviations > 0
    columns = np.full((RUN * max(1, math.ceil(is_free.sum() / span / RUN)), span), -1, np.int32)
    for group in columns:
        appeal = np.zeros(len(deviations))
        for at in range(min(span, is_free.sum())):
            group[at] = np.where(is_free, appeal if at else deviations, -1).argmax()
            is_free[group[at]] = False
            appeal += likeness[group[at]]
    # Each run then has its share of the wide subspaces, and none saturates early.
    return columns.reshape(RUN, -1, span).swapaxes(0, 1).reshape(-1, span)


def fit_codebook(
    values: np.ndarray, columns: np.ndarray, cells_of: Callable[[Codebook], np.ndarray]
) -> Codebook:
    """Run k-means in each subspace. `cells_of` gives the nearest cells of the rows of `values`."""
    parts = (values[:, columns] * (columns >= 0)).transpose(1, 2, 0).copy()
    # The cells start as equal shares along each subspace's first column, which is its widest.
    cells = parts[:, 0].argsort(kind="stable").argsort(kind="stable") * CELLS // len(values)
    book = Codebook(columns, np.zeros((*columns.shape, CELLS), np.float32))
    for _ in range(_ROUNDS):
        places = (cells + CELLS * np.arange(len(columns))[:, None]).ravel()
        counts = np.bincount(places, minlength=CELLS * len(columns)).reshape(-1, CELLS)
        for at in range(columns.shape[1]):
            sums = np.bincount(places, parts[:, at].ravel(), counts.size).reshape(-1, CELLS)
            np.divide(sums, counts, out=book.centres[:, at], where=counts > 0, casting="same_kind")
        cells = cells_of(book).T
    return book


def spreads_of(squares: np.ndarray) -> np.ndarray:
    """Summarise sample points' positive squared distances to all the centroids.

    The result tells a query how many lists to take: see _native/ivf/list_choice.hpp.
    """
    squares = np.sort(squares)
    excess = np.median(squares / squares[:, :1] - 1, axis=0)
    return (excess * np.sqrt(np.arange(1, squares.shape[1] + 1))).astype(np.float32)


def members_by_list(assignments: np.ndarray, lists: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the size of each list, and their vertices in padded blocks: (blocks, 64) int32."""
    listed = grouped(assignments, lists)
    counts = -(-listed.sizes // BLOCK_ROWS)
    members = np.full((counts.sum(), BLOCK_ROWS), NONE, np.int32)
    members.ravel()[spans(BLOCK_ROWS * (np.cumsum(counts) - counts), listed.sizes)] = listed.items
    return listed.sizes.astype(np.int32), members
