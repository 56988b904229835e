"""Trees of ball, hash and leaf nodes, as flat arrays."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE, Lists
from nnsembed.storage.container import array_field

LEAF, HASH, BALL = range(3)

# The columns of a table of nodes. ARGUMENT is a hash node's hash function or a ball's centre, and
# KEY is what the parent files the node under. FIRST and COUNT give a leaf's members or an inner
# node's children, counted within their own tree.
KIND, ARGUMENT, KEY, FIRST, COUNT = range(5)


class Tree(NamedTuple):
    nodes: np.ndarray  # (N, 5) int32; the root is first, and siblings are sorted by key
    cuts: np.ndarray  # (N, 2) float32: a hash node's key is floor((value + offset) / width)
    members: np.ndarray  # (n,) int32

    def with_functions_from(self, first: int) -> Self:
        """Renumber the tree's hash functions, to take their place among a whole forest's."""
        self.nodes[self.nodes[:, KIND] == HASH, ARGUMENT] += first
        return self


class Forest(NamedTuple):
    """Trees laid end to end. They see a point only through its row of hash values."""

    roots: np.ndarray  # (trees + 1,) int64: where each tree's nodes start
    nodes: np.ndarray
    cuts: np.ndarray
    members: np.ndarray  # (trees, n)

    @classmethod
    def of(cls, trees: Iterable[Tree]) -> Self:
        nodes, cuts, members = zip(*trees, strict=True)
        roots = np.cumsum([0, *map(len, nodes)], dtype=np.int64)
        return cls(roots, np.concatenate(nodes), np.concatenate(cuts), np.stack(members))

    @property
    def size(self) -> int:
        """How many trees there are."""
        return len(self.members)

    @property
    def largest_leaf(self) -> int:
        return int(self.nodes[self.nodes[:, KIND] == LEAF, COUNT].max(initial=0))

    def probe(self, values: np.ndarray, trees: int, count: int) -> np.ndarray:
        """List the `count` points that share most leaves with each query, best first and padded.

        This and `with_numbers` need two-way hash nodes and no balls.
        """
        found = np.empty((len(values), count), np.int32)
        _native.kernels.probe(self, values, min(trees, self.size), found)
        return found

    def descend(self, values: np.ndarray, trees: range) -> Lists:
        """For each query, the ball centres and the leaves on its path through each of `trees`."""
        starts = np.empty(len(values) + 1, np.int64)
        return Lists(starts, _native.kernels.descend(self, values, trees.start, trees.stop, starts))

    def with_numbers(self, numbers: np.ndarray) -> Self:
        """With each point given its new number, and dropped if that is NONE."""
        members, nodes = numbers[self.members], self.nodes.copy()
        shrunk = self._replace(nodes=nodes, members=members[members != NONE].reshape(self.size, -1))
        for tree in range(self.size):
            leaves = self._leaves_in_order(tree)
            nodes[leaves, COUNT] = (
                Lists.of_sizes(nodes[leaves, COUNT], members[tree])
                .keep(members[tree] != NONE)
                .sizes
            )
            shrunk._pack(leaves)
        return shrunk

    def holds_each_point_once(self) -> bool:
        """Whether the leaves of every tree share out all the points."""
        count = self.members.shape[1]
        if not self.size or not 0 <= self.members.min() <= self.members.max() < count:
            return False
        if (
            self.roots[0] != 0
            or self.roots[-1] != len(self.nodes)
            or (np.diff(self.roots) < 1).any()
        ):
            return False
        for tree, members in enumerate(self.members):
            first, sizes = self.nodes[self._leaves_in_order(tree)][:, [FIRST, COUNT]].T
            tiled = np.array_equal(np.append(0, first + sizes), np.append(first, count))
            if not (tiled and (sizes >= 0).all() and (np.bincount(members) == 1).all()):
                return False
        return True

    def _leaves_in_order(self, tree: int) -> np.ndarray:
        """The leaves of a tree, as their members lie."""
        start, end = self.roots[tree : tree + 2]
        leaves = start + np.flatnonzero(self.nodes[start:end, KIND] == LEAF)
        return leaves[np.lexsort((self.nodes[leaves, COUNT], self.nodes[leaves, FIRST]))]

    def _pack(self, leaves: np.ndarray) -> None:
        counts = self.nodes[leaves, COUNT]
        self.nodes[leaves, FIRST] = np.cumsum(counts) - counts

    def describe(self) -> dict[str, Any]:
        kinds = self.nodes[:, KIND]
        leaf_sizes = self.nodes[kinds == LEAF, COUNT]
        return {
            "trees": self.size,
            "hash_nodes": int((kinds == HASH).sum()),
            "ball_nodes": int((kinds == BALL).sum()),
            "leaves": len(leaf_sizes),
            "mean_leaf_size": float(leaf_sizes.sum() / max(1, len(leaf_sizes))),
            "largest_leaf": self.largest_leaf,
        }

    def to_document(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def from_document(cls, document: dict[str, Any], points: int) -> Self:
        members = array_field(document, "members", np.int32, (None, points))
        nodes = array_field(document, "nodes", np.int32, (None, 5))
        roots = array_field(document, "roots", np.int64, (len(members) + 1,))
        return cls(
            roots, nodes, array_field(document, "cuts", np.float32, (len(nodes), 2)), members
        )
