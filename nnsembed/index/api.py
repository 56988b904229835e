"""The two ways to get an index, whole or in shards: build it, or load it."""

import math
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import DataError, UsageError
from nnsembed.index import Index
from nnsembed.index import document as index_file
from nnsembed.index.contents import Recipe, build_contents
from nnsembed.index.names import Names
from nnsembed.index.options import whole_number
from nnsembed.methods.forest.guarantee import Guarantee
from nnsembed.parallel import thread_count
from nnsembed.planning.probes import MOST_PROBES
from nnsembed.progress import Progress
from nnsembed.shards import MANIFEST_FORMAT, MANIFEST_VERSION
from nnsembed.spaces import Space, as_points, doubt_stack_axis, space_for
from nnsembed.spaces.base import check_exponent, require_norm
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.spaces.tables import column_names_of, matched
from nnsembed.spaces.values import as_numbers, detached
from nnsembed.storage.atomic import FilePath
from nnsembed.storage.container import malformed_as_data_error, read_document
from nnsembed.storage.mapping import input_name

_NEWEST = {index_file.FORMAT: index_file.VERSION, MANIFEST_FORMAT: MANIFEST_VERSION}


def build(
    data: ArrayLike,
    *,
    norm: str = "lp",
    p: float | str = 2,
    seed: int = 0,
    threads: int | None = None,
    shape: tuple[int, int] | str | None = None,
    labels: Iterable[object] | None = None,
    weights: ArrayLike | None = None,
    transform: str | None = None,
    calibrate: ArrayLike | None = None,
    radius: float | None = None,
    c: float = 2.0,
    success: float = 0.95,
    hash: str = "l2",
    column_names: Sequence[str] | None = None,
    progress: bool = False,
    shards: int | None = None,
    output: FilePath | None = None,
    scheduler: str | None = None,
) -> Index:
    """Index `data`. A point's id is its row. The same data and seed give the same index.

    Args:
        data: (n, d) vectors or (n, a, b) matrices. It is copied, unless it is a read-only
            memory map. SciPy's sparse rows stay so if under a tenth of the entries are filled.
        norm: "lp" for vectors, "schatten" for matrices, or "riemann" for positive definite ones.
        p: any number from 1 to inf; for vectors, any above 0.
        threads: by default, one for each CPU that this process may use.
        shape: (a, b), if matrices come as flat rows.
        labels: a name for each point, kept as text.
        weights: one for each column: the distance is (sum w |x - y|^p)^(1/p).
        transform: "unit", "sqrt", "log" or "tangent", applied to every point and query.
        calibrate: sample queries, if real ones will not resemble the data.
        radius: also build the structure behind `query(near=True)`. If a point lies within the
            radius, one within `c` times it is found with probability at least `success`.
        hash: that structure's hash family, "l2" or "l1".
        column_names: by which the columns of later tables are matched. A pandas or Polars table
            brings its own.
        progress: show progress bars on stderr.
        shards: build this many index files, one at a time, and open them as one index.
        output: with `shards`, where to write their manifest. They go beside it.
        scheduler: with `shards`, the address of a Dask cluster to build and query on.
    """
    seed, most_threads = whole_number("seed", seed, least=0), thread_count(threads)
    guarantee = None if radius is None else Guarantee.of(radius, c, success, hash)
    if norm == "schatten" and guarantee and guarantee.hash == "l1":
        raise UsageError("--hash l1 applies to --norm lp only: matrices embed into l_2")
    if (shards is None) != (output is None) or (shards is None and scheduler is not None):
        raise UsageError("shards and output go together, and scheduler needs both")
    if guarantee:
        require_norm(check_exponent(p), "--radius")
    if guarantee and norm == "riemann":
        raise UsageError("--radius does not apply to --norm riemann, whose answers are exact")
    given = as_numbers(data) if guarantee else as_points(data, norm)
    column_names = column_names_of(data, given) if column_names is None else column_names
    weights, calibrate = matched(weights, column_names), matched(calibrate, column_names)
    doubt_stack_axis(given.shape, norm)
    # Each shard checks its own rows, so that no process reads them all.
    checked = given[:1] if shards is not None and given.ndim > 1 else given
    space, points = space_for(
        checked, norm=norm, p=p, shape=shape, weights=weights, transform=transform
    )
    space = space.centred_on(given)
    count = len(points if shards is None else given)
    names = Names.of(count, math.prod(space.shape), labels, column_names)
    recipe = Recipe(seed, guarantee, None if calibrate is None else _sample(space, calibrate, seed))
    if output is not None:
        from nnsembed.shards.building import build_shards
        from nnsembed.shards.job import Order
        from nnsembed.shards.manifest import destination

        shards = whole_number("shards", shards)
        order = Order(destination(output), space, recipe, names.columns, threads)
        return build_shards(order, given, names.labels, shards, scheduler, Progress(progress))
    points = points if isinstance(points, SparseRows) else detached(points, given)
    return Index(build_contents(space, points, names, recipe, most_threads, Progress(progress)))


def load(path: FilePath, *, scheduler: str | None = None) -> Index:
    """Open an index file or a manifest. Checksums are verified, and arrays are mapped, not copied.

    Args:
        scheduler: the address of a Dask cluster whose workers are to hold a manifest's shards.
    """
    return load_opened(path, None, scheduler)


def load_opened(path: FilePath, file: BinaryIO | None, scheduler: str | None = None) -> Index:
    document = read_document(path, _NEWEST, file)
    if document["format"] == MANIFEST_FORMAT:
        from nnsembed.shards.index import ShardedIndex

        return ShardedIndex.load(path, document, scheduler)
    if scheduler is not None:
        raise UsageError(
            f"{input_name(path)} has no shards: drop --scheduler, or build with --shards"
        )
    with malformed_as_data_error(path):
        return Index(index_file.from_document(document, document["version"]))


def _sample(space: Space, queries: ArrayLike, seed: int) -> np.ndarray | None:
    checked = space.check(queries)
    if isinstance(checked, SparseRows):  # every answer is exact
        return None
    if not len(checked):
        raise DataError("there are no queries to calibrate on")
    return checked[np.random.default_rng(seed).permutation(len(checked))[:MOST_PROBES]]
