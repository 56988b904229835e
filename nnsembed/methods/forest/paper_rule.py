"""How the guaranteed trees choose their balls and hashes."""

import numpy as np

from nnsembed.arrays import NONE, Lists, spans
from nnsembed.methods.forest.geometry import Geometry
from nnsembed.methods.forest.guarantee import LEAF_SIZE, Shape
from nnsembed.model.growing import sample_members
from nnsembed.model.trees import COUNT, FIRST

_WITNESSES = 3


class PaperRule:
    """A ball where one covers most of a node, otherwise a fresh hash that is never redrawn."""

    leaf_size = LEAF_SIZE

    def __init__(
        self,
        geometry: Geometry,
        shape: Shape,
        cover: float,
        values: np.ndarray,
        rng: "np.random.Generator",
    ) -> None:
        self.geometry, self.shape, self.cover = geometry, shape, cover
        self.values, self.rng, self.most_hashes = values, rng, shape.hashes

    def carve(self, nodes: np.ndarray, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try one centre a node, on a few witnesses first. Missing a ball only costs time."""
        centres = sample_members(nodes, members, 1, self.rng)[:, 0]
        witnesses = Lists.of_rows(sample_members(nodes, members, _WITNESSES, self.rng))
        votes = self._covered(centres, witnesses).reshape(-1, _WITNESSES).sum(axis=1)
        tried = np.flatnonzero(2 * votes > _WITNESSES)

        counts = nodes[tried, COUNT]
        places = spans(nodes[tried, FIRST], counts)
        contents = Lists.of_sizes(counts, members[places])
        inside = self._covered(centres[tried], contents)
        members[places] = contents.items[np.lexsort((inside, contents.owners()))]

        outside = nodes[:, COUNT].copy()
        outside[tried] = contents.keep(~inside).sizes
        return np.where(2 * outside < nodes[:, COUNT], centres, NONE), outside

    def cut(
        self, nodes: np.ndarray, members: np.ndarray, hashes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Nodes below equally many hashes share a function: each path still meets it only once."""
        widths = np.full(len(nodes), self.shape.width)
        offsets = 0 * widths if self.shape.tests else widths * self.rng.random(len(nodes))
        return hashes, np.column_stack([offsets, widths])

    def _covered(self, centres: np.ndarray, others: Lists) -> np.ndarray:
        return self.geometry.measure(self.geometry.at(centres), others, self.cover) <= self.cover
