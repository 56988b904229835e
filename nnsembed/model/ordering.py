"""Sorting points so that near ones stand together, by halving them again and again.

A power of two goes left each time, so every aligned run of 16, 32, 64, ... points is a node.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnsembed import _native
from nnsembed.parallel import blocks, for_each

_CLUSTER_SIZE = 32
_MEMBERS_A_CALL = 1 << 17


class Splits(NamedTuple):
    """One level of a k-d tree."""

    nodes: np.ndarray  # (N, 3) int32: each one's first member, their count, and how many go left
    columns: np.ndarray  # (N,) int32
    thresholds: np.ndarray  # (N,) float32; a key equal to one may lie on either side


def by_columns(keys: np.ndarray, leaf_size: int, threads: int) -> tuple[np.ndarray, list[Splits]]:
    """The order that a k-d tree gives to rows of float32 keys, and its splits."""
    order = np.arange(len(keys), dtype=np.int32)
    levels = _levels(len(keys), leaf_size)
    return order, [_halve(keys, order, nodes, len(nodes), threads) for nodes in levels]


def by_clusters(keys: np.ndarray, threads: int) -> np.ndarray:
    """The same by 2-means, which suits keys of many columns."""
    order, keys = np.arange(len(keys), dtype=np.int32), np.ascontiguousarray(keys)
    for nodes in _levels(len(keys), _CLUSTER_SIZE):
        _halve(keys, order, nodes, 0, threads)
    return order


def _levels(total: int, leaf_size: int) -> Iterator[np.ndarray]:
    first, count = np.array([0]), np.array([total])
    while (is_large := count > leaf_size).any():
        first, count = first[is_large], count[is_large]
        left = 1 << np.log2(count - 1).astype(int)
        yield np.column_stack([first, count, left]).astype(np.int32)
        first = np.column_stack([first, first + left]).ravel()
        count = np.column_stack([left, count - left]).ravel()


def _halve(
    keys: np.ndarray, order: np.ndarray, nodes: np.ndarray, cuts: int, threads: int
) -> Splits:
    splits = Splits(nodes, np.empty(cuts, np.int32), np.empty(cuts, np.float32))

    def halve(part: slice) -> None:
        _native.kernels.halve(keys, order, *(array[part] for array in splits))

    for_each(halve, blocks(len(nodes), max(1, _MEMBERS_A_CALL // nodes[0, 1])), threads)
    return splits
