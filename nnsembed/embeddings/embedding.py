"""Fit an embedding, apply it, measure it, save it and load it."""

import math
import warnings
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.embeddings.mazur import MazurMap
from nnsembed.embeddings.report import DistortionReport, measure
from nnsembed.embeddings.weak import DistanceMap, distance_map_or_core
from nnsembed.errors import DataError, NnsembedWarning, UsageError, option
from nnsembed.limits import require_memory
from nnsembed.parallel import for_each, row_blocks, thread_count
from nnsembed.spaces import LpSpace, Space, doubt_stack_axis, space_for, space_from_document
from nnsembed.spaces.base import check_exponent, require_norm
from nnsembed.spaces.tables import column_names_of, matched, unframed
from nnsembed.spaces.values import as_numbers
from nnsembed.storage.atomic import FilePath
from nnsembed.storage.container import malformed_as_data_error, read_document, write_document

_FORMAT, _VERSION = "nnsembed-map", 1
_MAPS: dict[str, type[MazurMap | DistanceMap]] = {
    "mazur": MazurMap,
    "core": MazurMap,
    "distance": DistanceMap,
}


class Embedding:
    """A map g into l_q with ||g(x) - g(y)||_q <= stretch * distance(x, y) ** snowflake.

    Get one from `fit_embedding` or `load_embedding`.

    Attributes:
        kind: "mazur"; or, if fitted with `weak`, "core" or "distance".
        dimension: the width of an embedded point.
        q: the embedding goes into l_q.
        exponent: the p of the formula. A Mazur map for p=inf has a finite one.
        shift: the point that goes to zero.
        residual: for a Mazur map of matrices, how far the fitted points' images are from mean
            zero, from 0 to 1. Otherwise None.
        stretch: a proved bound, for every pair of the space.
        snowflake: p / 2 if p < q = 2, and otherwise 1.
        column_names: the names of the fitted points' columns, if they were given.
    """

    def __init__(
        self, kind: str, mapping: MazurMap | DistanceMap, column_names: Sequence[str] | None
    ) -> None:
        self._mapping, self._space = mapping, mapping.space
        self.kind = kind
        self.dimension = mapping.dimension
        self.q = mapping.q
        self.exponent = mapping.exponent
        self.shift = mapping.shift
        self.residual = mapping.residual
        self.stretch = mapping.stretch
        self.snowflake = mapping.snowflake
        self.column_names = None if column_names is None else list(map(str, column_names))
        if self.column_names is not None and len(self.column_names) != self.shift.size:
            counts = f"{len(self.column_names)} column names for {self.shift.size} columns"
            raise DataError(f"there are {counts}: give one each")

    def transform(self, points: ArrayLike, *, threads: int | None = None) -> np.ndarray:
        """Embed one point or many: (m, dimension) float64."""
        checked = self._check(points)
        require_memory(8 * len(checked) * self.dimension, "the embedded points")
        embedded = np.empty((len(checked), self.dimension))

        def fill(rows: slice) -> None:
            embedded[rows] = self._mapping.apply(checked[rows])

        for_each(fill, row_blocks(checked.shape), thread_count(threads))
        return embedded

    def report(
        self, points: ArrayLike, *, seed: int = 0, threads: int | None = None
    ) -> DistortionReport:
        """Measure the distortion on `points`, from a sample of their pairs if those are many."""
        is_weak = self.kind != "mazur"
        return measure(
            self._mapping, is_weak, self._check(points), _check_seed(seed), thread_count(threads)
        )

    def save(self, path: FilePath) -> None:
        """Write the map as msgpack, atomically."""
        body = {
            "norm": self._space.to_document(),
            "kind": self.kind,
            "embedding": self._mapping.to_document(),
            "column_names": self.column_names,
        }
        write_document(path, _FORMAT, _VERSION, body)

    def _check(self, points: ArrayLike, first_row: int = 0) -> np.ndarray:
        checked = self._space.check(matched(points, self.column_names), first_row)
        _refuse_overflow(self._space, checked, first_row)
        is_dropped = np.iscomplexobj(checked) and not np.iscomplexobj(self.shift)
        if is_dropped and self.kind != "distance" and checked.imag.any():
            _note("the map was fitted to real matrices, so only the images' real parts are kept")
        return checked


def fit_embedding(
    data: ArrayLike,
    *,
    norm: str = "lp",
    p: float | str = 2,
    q: float = 2,
    weak: bool = False,
    shape: tuple[int, int] | str | None = None,
    weights: ArrayLike | None = None,
    column_names: Sequence[str] | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Embedding:
    """Fit g(x) = ||x - t||_p M((x - t) / ||x - t||_p), where M(x) = sign(x) |x|^(p/q).

    The shift t is the coordinate-wise median of vectors, or the matrix that centres the images.
    For p < q = 2, g(x) = M(x - t) embeds the snowflake distance ** (p / 2).

    Args:
        data: (n, d) vectors, or (n, rows, columns) matrices.
        norm: "lp" or "schatten".
        p: from 1 to inf.
        q: 2, or for vectors anything from 1 to p.
        weak: bound the weak average distortion, which a few far points cannot carry.
        shape: the shape of the matrices, if `data` holds them as flat rows.
        weights: a weight for each column of an l_p norm.
        column_names: by which later tables are matched. A table brings its own.
        seed: fixes the samples that `weak` takes.
        threads: by default, one for each CPU available. The result does not depend on it.
    """
    threads, seed = thread_count(threads), _check_seed(seed)
    require_norm(check_exponent(p), "an embedding")
    if norm == "riemann":
        raise UsageError(f"only {option('norm', 'lp')} and schatten have an embedding")
    data, _ = unframed(data, ())
    given = as_numbers(data)
    column_names = column_names_of(data, given) if column_names is None else column_names
    space, points = space_for(
        given, norm=norm, p=p, shape=shape, weights=matched(weights, column_names)
    )
    doubt_stack_axis(given.shape, norm)
    _refuse_overflow(space, points)
    chosen = distance_map_or_core(space, points, q, seed, threads) if weak else points
    if isinstance(chosen, DistanceMap):
        embedding = Embedding("distance", chosen, column_names)
        _note("the distance to the central point is a weak embedding here: it has one column")
    else:
        mapping = MazurMap.fit(space, chosen, q, threads, cap_exponent=False)
        embedding = Embedding("core" if weak else "mazur", mapping, column_names)
        if weak:
            _note(f"fitted to the core: {len(chosen)} of {len(points)} points")
    if embedding.exponent != space.p:
        _note(f"p=inf is embedded with the finite exponent {embedding.exponent:.10g}")
    if embedding.snowflake < 1:
        _note(f"p < 2 gives the snowflake embedding: l_2 follows distance^{embedding.snowflake:g}")
    return embedding


def load_embedding(path: FilePath) -> Embedding:
    """Read a map written by `Embedding.save` or `nnsembed embed --save`."""
    document = read_document(path, {_FORMAT: _VERSION})
    with malformed_as_data_error(path):
        kind = document["kind"]
        if kind not in _MAPS:
            raise ValueError(f"the kind {kind!r} is unknown")
        space = space_from_document(document["norm"])
        mapping = _MAPS[kind].from_document(space, document["embedding"])
        return Embedding(kind, mapping, document["column_names"])


def _refuse_overflow(space: Space, points: np.ndarray, first_row: int = 0) -> None:
    """Below this limit, no difference of two points has a norm beyond float64."""
    limit = np.finfo(np.float64).max / (4 * math.prod(space.shape))
    if isinstance(space, LpSpace) and space.column_scales is not None:
        limit /= max(1, space.column_scales.max())
    for rows in row_blocks(points.shape):
        too_large = np.abs(points[rows]) > limit
        if too_large.any():
            row = first_row + rows.start + np.argwhere(too_large)[0, 0]
            raise DataError(f"row {row} holds a value beyond {limit:.1e}: scale the points down")


def _check_seed(seed: int) -> int:
    if not isinstance(seed, Integral) or seed < 0:
        raise UsageError(f"seed must be a whole number of at least 0, not {seed!r}")
    return int(seed)


def _note(message: str) -> None:
    warnings.warn(message, NnsembedWarning, stacklevel=3)
