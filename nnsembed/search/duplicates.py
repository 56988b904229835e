"""Equal points share one vertex, so that copies neither clog the graph nor slow the build."""

import numpy as np

from nnsembed.arrays import Lists, real_rows
from nnsembed.parallel import ordered_map, row_blocks


def first_copies(points: np.ndarray, threads: int) -> np.ndarray:
    """For each row, the first row with the same bytes."""
    flat = real_rows(points)
    words = flat.view(np.uint32 if flat[0].nbytes % 4 == 0 else np.uint8)
    factors = np.random.default_rng(0).integers(0, 1 << 64, words.shape[1], np.uint64)
    parts = ordered_map(lambda block: words[block] @ factors, row_blocks(words.shape), threads)
    digests = np.concatenate(list(parts))
    _, firsts, inverse = np.unique(digests, return_index=True, return_inverse=True)
    copies = firsts[inverse]
    suspects = np.flatnonzero(copies != np.arange(len(points)))
    for block in row_blocks((len(suspects), words.shape[1])):
        rows = suspects[block]
        different = rows[(words[rows] != words[copies[rows]]).any(axis=1)]
        copies[different] = different
    return copies


def group_rows(copies: np.ndarray, firsts: np.ndarray) -> Lists:
    """For each of `firsts`, in order, the rows that are copies of it."""
    vertex_of = np.empty(len(copies), np.int32)
    vertex_of[firsts] = np.arange(len(firsts))
    vertices = vertex_of[copies]
    return Lists.of_sizes(np.bincount(vertices), np.argsort(vertices, kind="stable"))
