"""`nnsembed nearest`."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import click
import numpy as np

from nnsembed import formats
from nnsembed.cli import logs, options, planning_options, search_options
from nnsembed.cli.answers import WIDEST_PADDING, Search, capped
from nnsembed.cli.inputs import read_allowed, read_data, read_side_files
from nnsembed.cli.large_data import HELD_BYTES, WHOLE_BYTES, read_large_data
from nnsembed.cli.output import Output
from nnsembed.cli.queries import Queries, QueryFile
from nnsembed.errors import UsageError
from nnsembed.formats.large import Parts, mappable_format, stored_bytes
from nnsembed.formats.parts import files_of
from nnsembed.formats.table import COLUMN_OPTIONS
from nnsembed.index import Index
from nnsembed.index.inputs import check_input
from nnsembed.index.one_step import OnePassIndex, one_step_index
from nnsembed.index.options import check_symmetric, make_request, make_rule
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows, Tags
from nnsembed.index.source import Source
from nnsembed.parallel import thread_count
from nnsembed.planning.plans import DEFAULT_K, Request
from nnsembed.spaces import Space
from nnsembed.spaces.metrics import map_kind
from nnsembed.storage.atomic import check_writable

_SETTINGS = "norm", "p", "metric", "shape", "transform", "method"


@click.command("nearest", cls=options.GroupedCommand)
@click.argument("data")
@click.argument("queries", required=False)
@options.norm
@options.p
@options.metric
@options.transform
@options.shape
@options.weights
@options.labels
@options.groups
@click.option("--query-groups", metavar="FILE", help="A group for each query, one a line.")
@planning_options.method
@search_options.request
@search_options.output
@options.seed
@options.threads
@options.reading
@logs.options
def command(
    data: str,
    queries: str | None,
    covariance: str | None,
    weights: str | None,
    labels: str | None,
    groups: str | None,
    query_groups: str | None,
    seed: int,
    threads: int | None,
    reading: formats.ReadOptions,
    **flags: Any,
) -> None:
    """Find the neighbours in DATA of each point in QUERIES, with no index file.

    It reads all the queries first, and builds only what saves time on them. The output is that of
    `query`. For queries that come again and again, `build` an index.

    \b
    Examples:
      nnsembed nearest sample_data/fashion.npy sample_data/fashion_queries.npy --p 4 -k 3
      nnsembed nearest sample_data/covariances.npy --self --norm schatten --p 1 -o graph.csv
    """
    output, settings = Output.taken_from(flags, queries), {key: flags.pop(key) for key in _SETTINGS}
    if query_groups is not None and queries is None:
        raise UsageError("--query-groups needs QUERIES: with --self, --groups serves both")
    lists = [covariance, weights, labels, groups, query_groups, flags["allow"]]
    options.check_one_stdin(data, queries, *lists)
    path = output.destination.path
    check_writable(path, [*files_of(data), *files_of(queries or data), *lists])
    settings["metric_params"] = options.metric_params(settings, covariance)
    with ExitStack() as scratch_files:
        parts, needs_all_rows = None, labels or groups or flags["allow"] or output.check
        if _suits_one_pass(queries, flags, settings) and not needs_all_rows:
            parts = _parts_of_a_long_stream(data, reading)
        if parts:
            table = read_data(data, reading, settings, None, lambda *_: parts.take(HELD_BYTES))
            tags = Tags(table.encoded_labels(), table.groups)
        else:
            table, tags = read_large_data(
                data, reading, settings, labels, groups, path, scratch_files
            )
        settings |= read_side_files(data, table, weights, None, reading, settings)
        with options.blaming(data):
            recipe, points = check_input(
                table.values, column_names=table.column_names, seed=seed, **settings
            )
        request, asked = _request(flags, output, tags, len(points), recipe.space), None
        if queries is not None:
            # The flags that name columns describe the data, and fit the queries or not.
            lenient = reading._replace(
                group_column=table.group_column, optional=frozenset(COLUMN_OPTIONS)
            )
            asked = _all_of(
                QueryFile(queries, lenient, query_groups, "--query-groups"), recipe, request
            )
            request = asked.asking(request)
        if asked is None or len(asked):
            output.require_labels((asked.tags if asked else tags).labels is not None)
        require_room = partial(output.require_room, request, len(points))
        require_room(len(points if asked is None else asked))
        source, count = Source.given(recipe.space, points, tags), thread_count(threads)
        with options.blaming(data):
            if parts and not parts.is_exhausted:
                rows = _rows_in_turn([source.whole()], parts, recipe.space)
                del table, points, tags, source  # Each part leaves memory before the next comes.
                index: Index = OnePassIndex(recipe, lambda: rows, request, logs.meter())
            else:
                given = None if asked is None else asked.points
                index = one_step_index(recipe, source, given, request, count, logs.meter())
            search = Search(
                index, request if asked is None else request._replace(allow=None), count
            )
            if asked is None:
                answers = search.own_points(output.mode)
            elif isinstance(index, OnePassIndex):
                answers = search.at_once(asked)
            else:
                answers = search.stream([asked], False, len(asked), require_room)
        output.write(search, answers)


def _request(
    flags: dict[str, Any], output: Output, tags: Tags, count: int, space: Space
) -> Request:
    target = {key: flags[key] for key in ("recall", "effort", "exact", "within", "c")}
    request = make_request(capped(flags["k"], count), **target, space=space)
    rule = make_rule(
        flags["group"], flags["one_per_group"], flags["gap"], lambda: tags.groups is not None
    )
    request = request._replace(rule=rule)
    if output.mode.is_symmetric:
        check_symmetric(request)
    if flags["allow"] is None:
        return request
    labels = None if tags.labels is None else list(tags.labels)
    return request._replace(
        allow=read_allowed(flags["allow"], np.arange(count), labels, flags["by"])
    )


def _all_of(file: QueryFile, recipe: Recipe, request: Request) -> Queries:
    """Having seen them all, it knows the type of their labels."""
    parts = [*file.blocks(recipe.space, recipe.columns, request)]
    whole = Queries.joined(parts or [Queries(recipe.space.check([]))])
    return Queries(whole.points, whole.tags.only(slice(0, len(whole))))


def _suits_one_pass(queries: str | None, flags: dict[str, Any], settings: dict[str, Any]) -> bool:
    """Whether the answers have a modest width, and no step needs to see all the data first."""
    k = flags["k"] or (DEFAULT_K if flags["within"] is None else math.inf)
    kind = map_kind(settings["metric"])
    is_fitted = settings["transform"] == "tangent" or bool(kind and kind.is_fitted_to_data)
    return queries is not None and k <= WIDEST_PADDING and not is_fitted


def _parts_of_a_long_stream(data: str, reading: formats.ReadOptions) -> Parts | None:
    """Return None for data that is small, or that can be mapped where it lies."""
    is_long = stored_bytes(data) > WHOLE_BYTES and not mappable_format(data, reading)
    return Parts(data, reading) if is_long else None


def _rows_in_turn(first: list[Rows], parts: Parts, space: Space) -> Iterator[Rows]:
    """The first rows come in a list, so that they can be let go."""
    count = len(first[0])
    yield first.pop()
    while not parts.is_exhausted:
        table = parts.take(HELD_BYTES)
        tags = Tags(table.encoded_labels(), table.groups)
        yield Rows.numbered(space.check(table.values, count), tags, count)
        count += table.values.shape[0]
        del table, tags
