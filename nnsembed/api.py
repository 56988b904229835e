"""The three ways in: build an index, load one, or do a whole job with none."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from numpy.typing import ArrayLike

from nnsembed.errors import UsageError, option
from nnsembed.index import Index, results
from nnsembed.index import document as index_file
from nnsembed.index.building import build_snapshot, cut_for
from nnsembed.index.inputs import AUTO, check_input
from nnsembed.index.one_step import one_step_index
from nnsembed.index.options import (
    Selection,
    check_allowed,
    doubt_ids,
    make_request,
    make_rule,
    whole_number,
    with_query_groups,
)
from nnsembed.index.rows import Rows, Tags
from nnsembed.index.source import Source
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import thread_count
from nnsembed.planning.job import DEFAULT_EXPECT, Guarantee
from nnsembed.progress import Progress
from nnsembed.shards import MANIFEST_FORMAT, MANIFEST_VERSION
from nnsembed.spaces.tables import matched, unframed
from nnsembed.storage.atomic import FilePath
from nnsembed.storage.container import malformed_as_data_error, read_document
from nnsembed.storage.mapping import input_name

_NEWEST = {index_file.FORMAT: index_file.VERSION, MANIFEST_FORMAT: MANIFEST_VERSION}


def build(
    data: ArrayLike,
    *,
    norm: str = "lp",
    p: float | str = 2,
    metric: str | None = None,
    metric_params: Mapping[str, Any] | None = None,
    seed: int = 0,
    threads: int | None = None,
    shape: tuple[int, int] | str | None = None,
    labels: Iterable[object] | None = None,
    groups: Iterable[object] | None = None,
    weights: ArrayLike | None = None,
    transform: str | None = None,
    method: str = AUTO,
    expect: int = DEFAULT_EXPECT,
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
        metric: a distance between vectors by its name in SciPy or scikit-learn, such as "cosine",
            "correlation", "mahalanobis" or "haversine"; or "inner-product", which is negated.
        metric_params: as in SciPy, the covariance "V" or its inverse "VI" for "mahalanobis", and
            the variances "V" for "seuclidean". By default they are the data's.
        threads: by default, one for each CPU that this process may use.
        shape: (a, b), if matrices come as flat rows.
        labels: a name for each point, kept as text.
        groups: a name or a number for each point, such as its user or its document. Queries can
            then stay within a group, leave it, or get one point of each.
        weights: one for each column: the distance is (sum w |x - y|^p)^(1/p).
        transform: "unit", "sqrt", "log" or "tangent", applied to every point and query.
        method: the way to search. "auto" lets the planner choose; any other is built and used
            whatever it costs, or refused.
        expect: how many queries to plan for. Fewer repay a quicker build with slower queries.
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
    most_threads = thread_count(threads)
    if (shards is None) != (output is None) or (shards is None and scheduler is not None):
        raise UsageError("shards and output go together, and scheduler needs both")
    data, labels = unframed(data, labels)
    recipe, points = check_input(
        data,
        norm=norm,
        p=p,
        metric=metric,
        metric_params=metric_params,
        shape=shape,
        transform=transform,
        weights=weights,
        column_names=column_names,
        method=method,
        expect=expect,
        guarantee=None if radius is None else Guarantee.of(radius, c, success, hash),
        calibrate=calibrate,
        seed=seed,
    )
    tags = Tags.of(labels, groups, len(points))
    if output is None:
        source = Source.given(recipe.space, points, tags, is_kept=True)
        parts = cut_for(recipe, source)
        return Index(build_snapshot(recipe, source, parts, most_threads, Progress(progress)))
    from nnsembed.shards.building import build_shards
    from nnsembed.shards.manifest import destination

    count, path = whole_number("shards", shards), destination(output)
    return build_shards(path, recipe, points, tags, count, scheduler, threads, Progress(progress))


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
            f"{input_name(path)} has no shards: drop {option('scheduler')}, "
            f"or build with {option('shards')}"
        )
    with malformed_as_data_error(path):
        index = Index(index_file.from_document(document))
    index._folder = Path(path).resolve().parent if Path(path).is_file() else None
    return index


def nearest(
    data: ArrayLike,
    queries: ArrayLike | None = None,
    k: int | None = None,
    *,
    norm: str = "lp",
    p: float | str = 2,
    metric: str | None = None,
    metric_params: Mapping[str, Any] | None = None,
    shape: tuple[int, int] | str | None = None,
    weights: ArrayLike | None = None,
    transform: str | None = None,
    labels: Iterable[object] | None = None,
    groups: Iterable[object] | None = None,
    method: str = AUTO,
    recall: float | None = None,
    effort: int | None = None,
    exact: bool = False,
    c: float | None = None,
    within: float | None = None,
    allow: Selection | None = None,
    by: str | None = None,
    query_groups: Iterable[object] | None = None,
    group: str | None = None,
    one_per_group: bool = False,
    gap: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Neighbours:
    """Find each query's nearest points in `data`, building only what these queries repay.

    The keywords are those of `build` and `Index.query`. Without `queries`, it finds the nearest
    other points of each point, as `Index.neighbour_graph` does.

    Args:
        query_groups: each query's own group, since `groups` are those of the data.
    """
    data, labels = unframed(data, labels)
    recipe, points = check_input(
        data,
        norm=norm,
        p=p,
        metric=metric,
        metric_params=metric_params,
        shape=shape,
        transform=transform,
        weights=weights,
        method=method,
        seed=seed,
    )
    tags = Tags.of(labels, groups, len(points))
    if gap is not None and queries is not None:
        raise UsageError("gap applies to the data's own points only: leave out the queries")
    if query_groups is not None and queries is None:
        raise UsageError("query_groups need queries")
    asked = None if queries is None else recipe.space.check(matched(queries, recipe.columns))
    request = make_request(k, recall, effort, exact, within, c, recipe.space)._replace(
        allow=check_allowed(allow, by, len(points)),
        rule=make_rule(group, one_per_group, gap, lambda: groups is not None),
    )
    doubt_ids(request.allow, by, lambda ids: Rows.numbered(points, tags).could_be_labels(ids))
    results.require_room(len(points if asked is None else asked), request.k or 0)
    if asked is not None:
        request = with_query_groups(request, query_groups, len(asked))
    source, count = Source.given(recipe.space, points, tags), thread_count(threads)
    index = one_step_index(recipe, source, asked, request, count, Progress(progress))
    if asked is None:
        return index._graph(request, threads)
    return index._answer(asked, request._replace(allow=None), threads)
