"""Finding the rows that hold the same bytes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from nnsembed.arrays import NO_COPIES, NONE, real_rows
from nnsembed.parallel import ordered_map, row_blocks
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.spaces.values import common_dtype

_FEWEST_TO_SAMPLE, _LARGEST_SAMPLE, _MANY_REPEATS = 1 << 16, 1 << 14, 0.002


def find_copies(points: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct point, rising, and each row's next copy."""
    flat = real_rows(points)
    words = flat.view(np.uint32 if flat[0].nbytes % 4 == 0 else np.uint8)
    order, is_repeat = _sorted_by_digest(words, threads)
    earlier, later = order[:-1][is_repeat], order[1:][is_repeat]
    next_copy, is_first = np.full(len(points), NONE, np.int32), np.ones(len(points), bool)
    for block in row_blocks((len(later), words.shape[1])):
        same = (words[earlier[block]] == words[later[block]]).all(axis=1)
        next_copy[earlier[block][same]] = later[block][same]
        is_first[later[block][same]] = False
    return np.flatnonzero(is_first).astype(np.int32), NO_COPIES if is_first.all() else next_copy


def may_have_many_copies(points: np.ndarray) -> bool:
    """Judge by a sample. Only a point with many copies is likely to come twice in it."""
    if len(points) < _FEWEST_TO_SAMPLE:
        return True
    size = min(len(points) // 16, _LARGEST_SAMPLE)
    rows = np.sort(np.random.default_rng(0).choice(len(points), size, replace=False))
    return len(find_copies(points[rows], 1)[0]) < (1 - _MANY_REPEATS) * size


def count_distinct(parts: list[tuple[Any, np.ndarray]]) -> int:
    """Count the distinct points among some rows of several arrays, without joining those."""
    dtype, digests = common_dtype([points.dtype for points, _ in parts]), [np.empty(0, np.uint64)]
    for points, rows in parts:
        pieces: Iterable[Iterable[Any]]
        if isinstance(points, SparseRows):
            pieces = [points[rows].row_bytes(dtype)]
        else:
            shape = len(rows), *points.shape[1:]
            pieces = (points[rows[block]].astype(dtype) for block in row_blocks(shape))
        digests += (np.fromiter(map(xxh3_64_intdigest, piece), np.uint64) for piece in pieces)
    rising = np.sort(np.concatenate(digests))
    return min(1, len(rising)) + int(np.count_nonzero(rising[1:] != rising[:-1]))


def _sorted_by_digest(words: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows by digest and then by number, and whether each but the first repeats a digest."""
    factors = np.random.default_rng(0).integers(0, 1 << 64, words.shape[1], np.uint64)
    parts = ordered_map(lambda block: words[block] @ factors, row_blocks(words.shape), threads)
    # With a row's number in its digest's last bits, a plain sort does the work of a stable argsort.
    bits = len(words).bit_length()
    keys = np.concatenate(list(parts)) >> bits << bits | np.arange(len(words), dtype=np.uint64)
    keys.sort()
    return (keys & (1 << bits) - 1).astype(np.int32), (keys[1:] ^ keys[:-1]) >> bits == 0
