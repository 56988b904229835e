"""Growing one tree, a level at a time. A rule decides what each node does."""

from typing import Protocol

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE
from nnsembed.model.trees import ARGUMENT, BALL, COUNT, FIRST, HASH, KEY, KIND, LEAF, Tree


class Rule(Protocol):
    """Both methods see nodes whose FIRST and COUNT give their points in `members`."""

    values: np.ndarray  # (hash functions, n) float32
    leaf_size: int  # a node this small becomes a leaf
    most_hashes: int  # on any path from the root

    def carve(self, nodes: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's ball centre, or NONE, and how many points stay outside: those go first."""

    def cut(
        self, nodes: np.ndarray, members: np.ndarray, hashes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each node's hash function and (offset, width), given how many hashes lie above it."""


def grow_tree(rule: Rule) -> Tree:
    count = rule.values.shape[1]
    members = np.arange(count, dtype=np.int32)
    level = np.array([[LEAF, 0, 0, 0, count]], np.int32)
    hashes = np.zeros(1, np.int32)
    all_nodes, all_cuts, numbered = [], [], 0
    while len(level):
        cuts = np.zeros((len(level), 2), np.float32)
        parents, children = _branch(rule, level, cuts, members, hashes)
        numbered += len(level)
        inner = level[:, KIND] != LEAF
        broods = np.bincount(parents, minlength=len(level))
        level[inner, FIRST] = (numbered + np.cumsum(broods) - broods)[inner]
        level[inner, COUNT] = broods[inner]
        all_nodes.append(level)
        all_cuts.append(cuts)
        level, hashes = children, (hashes + (level[:, KIND] == HASH))[parents]
    return Tree(np.concatenate(all_nodes), np.concatenate(all_cuts), members)


def _branch(
    rule: Rule, level: np.ndarray, cuts: np.ndarray, members: np.ndarray, hashes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Turn large leaves into ball or hash nodes. Returns their children, and each one's parent."""
    large = np.flatnonzero(level[:, COUNT] > rule.leaf_size)
    centres, outside = rule.carve(level[large], members)
    is_ball = centres != NONE
    balls, hashed = large[is_ball], large[~is_ball & (hashes[large] < rule.most_hashes)]
    level[balls, KIND], level[balls, ARGUMENT] = BALL, centres[is_ball]
    level[hashed, KIND] = HASH
    level[hashed, ARGUMENT], cuts[hashed] = rule.cut(level[hashed], members, hashes[hashed])

    # Rows of (parent, key, first, count).
    buckets = _native.kernels.split(rule.values, members, level[hashed], cuts[hashed])
    buckets = buckets.reshape(-1, 4)
    buckets[:, 0] = hashed[buckets[:, 0]]
    rests = np.column_stack([balls, 0 * balls, level[balls, FIRST], outside[is_ball]])
    buckets = np.concatenate([buckets, rests[outside[is_ball] > 0]])
    buckets = buckets[np.argsort(buckets[:, 0], kind="stable")]

    children = np.zeros((len(buckets), 5), np.int32)
    children[:, [KEY, FIRST, COUNT]] = buckets[:, 1:]
    return buckets[:, 0], children


def sample_members(
    nodes: np.ndarray, members: np.ndarray, size: int, rng: "np.random.Generator"
) -> np.ndarray:
    """One random point from each of `size` equal parts of each node: (nodes, size)."""
    places = (np.arange(size) + rng.random((len(nodes), size))) / size * nodes[:, COUNT, None]
    return members[
        nodes[:, FIRST, None] + np.minimum(places.astype(int), nodes[:, COUNT, None] - 1)
    ]
