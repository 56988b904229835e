"""What turns a point into its list, and into a product code of its residual there."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import spans
from nnsembed.model.product_codes import RUN, Codebook, fit_codebook, spreads_of, subspaces_of
from nnsembed.model.router import Router, grouped, table_and_rows
from nnsembed.parallel import blocks, ordered_map
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates
from nnsembed.storage.container import array_field

MEMBERS_PER_ANCHOR = 64  # A list's mean is taken over so many.
_CODEBOOK_SAMPLE, _SPREAD_SAMPLE = 3072, 256
_SPANS = {1: 24, 2: 256, 3: 600, 4: 1024}  # Each serves rows of up to so many columns.
_FEWEST_FOR_A_SCALE, _LEAST_SCALE = 4, 1e-9
_VALUES_PER_BLOCK = 1 << 17
_ARRAYS = "spreads", "anchors", "scales"


def span_for(width: int) -> int:
    """Choose the columns to a code. Longer rows hold less news in each, and cost more to scan."""
    return next((span for span, widest in _SPANS.items() if width <= widest), 8)


@dataclass(frozen=True, eq=False)
class Quantizer:
    """It is fitted on a sample, so any number of segments can be encoded alike."""

    coordinates: Coordinates
    router: Router
    codebook: Codebook
    spreads: np.ndarray  # (lists,) float32: see _native/ivf/list_choice.hpp
    anchors: np.ndarray  # (lists, subspaces * span) float32: the members' means
    scales: np.ndarray  # (lists,) float32: the root mean square of their residuals

    @classmethod
    def fit(
        cls,
        coordinates: Coordinates,
        router: Router,
        collection: Collection,
        assignments: np.ndarray,
        threads: int,
    ) -> Self:
        """The `assignments` give the list of each vertex."""
        means, scales = _means_and_scales(coordinates, router, collection, assignments, threads)
        some = slice(None, None, collection.vertices // _CODEBOOK_SAMPLE + 1)
        values = _standardised(coordinates, router, collection, collection.rows[some])
        codebook = _codebook((values - means[assignments[some]]) / scales[assignments[some], None])
        anchors = _in_subspaces(means, codebook)
        sample = collection.points[collection.rows[:: collection.vertices // _SPREAD_SAMPLE + 1]]
        squares = router.leaf_distances(coordinates.table_of(sample))
        # A sample point may be a leaf's only one, and so lie at no distance from it.
        least = 1e-30 + 0.01 * np.median(squares.min(axis=1))
        spreads = spreads_of(np.maximum(squares, least, dtype=np.float64))
        return cls(coordinates, router, codebook, spreads, anchors, scales)

    @property
    def words(self) -> int:
        """A point's code is so many uint32: its list, and then eight cells in each."""
        return 1 + len(self.codebook.columns) // RUN

    def encode(
        self, points: np.ndarray, rows: np.ndarray, assignments: np.ndarray | None = None
    ) -> np.ndarray:
        table, rows = table_and_rows(self.coordinates, points, rows)
        lists = self.router.assign(table, rows)[:, 0] if assignments is None else assignments
        codes = np.empty((len(rows), self.words), np.uint32)
        _native.kernels.encode_residuals(
            self.router.grid, self.codebook, self.anchors, self.scales, table, rows, lists, codes
        )
        return codes

    def residual_sizes(
        self, collection: Collection, rows: np.ndarray, lists: np.ndarray
    ) -> np.ndarray:
        """Tell how far some rows lie from their lists' anchors, where a typical member has 1."""
        values = _standardised(self.coordinates, self.router, collection, rows)
        gaps = _in_subspaces(values, self.codebook) - self.anchors[lists]
        return np.sqrt(np.square(gaps).sum(axis=1) / values.shape[1]) / self.scales[lists]

    @property
    def nbytes(self) -> int:
        return self.router.leaves.nbytes + sum(getattr(self, key).nbytes for key in _ARRAYS)

    def to_document(self) -> dict[str, Any]:
        return {
            **self.coordinates.to_document(),
            "router": self.router.to_document(),
            "codebook": self.codebook._asdict(),
            **{key: getattr(self, key) for key in _ARRAYS},
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], space: Space) -> Self:
        coordinates = Coordinates.from_document(space, document)
        router = Router.from_document(document["router"], coordinates)
        codebook = Codebook.from_document(document["codebook"])
        return cls(
            coordinates,
            router,
            codebook,
            array_field(document, "spreads", np.float32, (router.lists,)),
            array_field(document, "anchors", np.float32, (router.lists, codebook.columns.size)),
            array_field(document, "scales", np.float32, (router.lists,)),
        )


def _standardised(
    coordinates: Coordinates, router: Router, collection: Collection, rows: np.ndarray
) -> np.ndarray:
    """Codes are fitted on the true values, whatever the exponent that routes them."""
    plain = router.grid._replace(exponent=2)
    return plain.images(*table_and_rows(coordinates, collection.points, rows))


def _in_subspaces(values: np.ndarray, codebook: Codebook) -> np.ndarray:
    columns = codebook.columns.ravel()
    return values.take(columns, axis=1) * (columns >= 0)


def _means_and_scales(
    coordinates: Coordinates,
    router: Router,
    collection: Collection,
    assignments: np.ndarray,
    threads: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Take evenly spaced members of each list. An empty list borrows from the next full one."""
    listed, width = grouped(assignments, router.lists), len(coordinates.scales)
    full = np.flatnonzero(sizes := listed.sizes)
    counts = np.minimum(sizes[full], MEMBERS_PER_ANCHOR)

    def measure(part: slice) -> tuple[np.ndarray, np.ndarray]:
        own, lists = counts[part], full[part].repeat(counts[part])
        owners = np.arange(len(own), dtype=np.int32).repeat(own)
        places = listed.starts[lists] + spans(0 * own, own) * sizes[lists] // own[owners]
        rows = collection.rows[listed.items[places]]
        values = _standardised(coordinates, router, collection, rows)
        sums = np.zeros((len(own), width))
        _native.kernels.sum_by_list(values, owners, sums)
        means = (sums / own[:, None]).astype(np.float32)
        values -= means.repeat(own, axis=0)
        return means, np.bincount(owners, np.einsum("ij,ij->i", values, values)) / (own * width)

    parts = blocks(len(full), 1 + _VALUES_PER_BLOCK // (MEMBERS_PER_ANCHOR * width))
    means, squares = map(np.concatenate, zip(*ordered_map(measure, parts, threads), strict=True))
    # So few members say nothing of how far later ones will lie.
    squares = np.where(counts < _FEWEST_FOR_A_SCALE, squares.clip(np.median(squares)), squares)
    nearest = np.searchsorted(full, np.arange(router.lists)).clip(max=len(full) - 1)
    return means[nearest], np.sqrt(squares[nearest]).clip(_LEAST_SCALE).astype(np.float32)


def _codebook(residuals: np.ndarray) -> Codebook:
    # A point that its list's sample has missed may lie very far out, and would claim cells.
    sizes = np.sqrt(np.square(residuals, dtype=np.float64).mean(axis=1, keepdims=True))
    values = (residuals / np.maximum(1, sizes / 3)).astype(np.float32)
    columns = subspaces_of(values, span_for(values.shape[1]))

    def cells_of(book: Codebook) -> np.ndarray:
        cells = np.empty((len(values), len(columns)), np.uint8)
        _native.kernels.nearest_product_cells(values, book, cells)
        return cells

    return fit_codebook(values, columns, cells_of)
