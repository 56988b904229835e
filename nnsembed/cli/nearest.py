"""`nnsembed nearest`."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import click
import numpy as np

from nnsembed import formats
from nnsembed.cli import options, planning_options, search_options
from nnsembed.cli.answers import (
    WIDEST_PADDING,
    Output,
    answer_at_once,
    answer_own_points,
    answer_queries,
    cap_k,
    read_queries,
)
from nnsembed.cli.audit import AuditLog
from nnsembed.cli.inputs import read_allowed, read_data, read_side_files
from nnsembed.cli.large_data import HELD_BYTES, WHOLE_BYTES, read_large_data
from nnsembed.formats.large import Parts, mappable_format, stored_bytes
from nnsembed.formats.parts import files_of
from nnsembed.index import Index
from nnsembed.index.inputs import check_input
from nnsembed.index.labels import Labels
from nnsembed.index.one_step import OnePassIndex, one_step_index
from nnsembed.index.options import make_request
from nnsembed.index.rows import Rows
from nnsembed.index.source import Source
from nnsembed.parallel import thread_count
from nnsembed.planning.plans import DEFAULT_K
from nnsembed.progress import Progress
from nnsembed.spaces import Space
from nnsembed.spaces.sparse_rows import stacked
from nnsembed.storage.atomic import check_writable


@click.command("nearest", cls=options.GroupedCommand)
@click.argument("data")
@click.argument("queries", required=False)
@options.norm
@options.p
@options.transform
@options.shape
@options.weights
@options.labels
@planning_options.method
@search_options.request
@search_options.output
@options.seed
@options.threads
@options.reading
def command(
    data: str,
    queries: str | None,
    weights: str | None,
    labels: str | None,
    by: str | None,
    own_points: bool,
    seed: int,
    reading: formats.ReadOptions,
    **search: Any,
) -> None:
    """Find the neighbours in DATA of each point in QUERIES, with no index file.

    It reads all the queries first, and builds only what so many will repay. The output is that of
    `query`. For queries that come again and again, `build` an index.

    \b
    Examples:
      nnsembed nearest sample_data/fashion.npy sample_data/fashion_queries.npy --p 4 -k 3
      nnsembed nearest sample_data/covariances.npy --self --norm schatten --p 1 -o graph.csv
    """
    output = Output.taken_from(search)
    settings = {key: search.pop(key) for key in ("norm", "p", "shape", "transform", "method")}
    search_options.check_usage(queries, own_points, by, search)
    allow = search.pop("allow")
    options.check_one_stdin(data, queries, weights, labels, allow)
    check_writable(
        output.path, [*files_of(data), *files_of(queries or data), weights, labels, allow]
    )
    with ExitStack() as scratch_files:
        parts = None
        if _suits_one_pass(queries, search, settings) and not (labels or allow or output.check):
            parts = _parts_of_a_long_stream(data, reading)
        if parts:
            table = read_data(data, reading, settings, None, lambda *_: parts.take(HELD_BYTES))
            names: Any = table.labels
        else:
            beside = output.path
            table, names = read_large_data(data, reading, settings, labels, beside, scratch_files)
        settings |= read_side_files(data, table, weights, None, reading, settings)
        with options.blaming(data):
            recipe, points = check_input(
                table.values, column_names=table.column_names, seed=seed, **settings
            )
            names = None if names is None else Labels.of(names, len(points))
        cap_k(search, len(points))
        request = make_request(
            *(search[key] for key in ("k", "recall", "effort", "exact", "within", "c"))
        )
        if allow is not None:
            allowed = read_allowed(allow, np.arange(len(points)), names and list(names), by)
            request = request._replace(allow=allowed)
        asked, space = None, recipe.space
        if queries is not None:
            read = read_queries(space, recipe.columns, queries, reading)
            asked = stacked([*read] or [space.check([])])
        threads, progress = thread_count(search["threads"]), Progress(options.shows_progress())
        log, source = AuditLog(), Source.given(space, points, names)
        with options.blaming(data):
            if parts and not parts.is_exhausted:
                rows = _rows_in_turn([source.whole()], parts, space)
                del table, points, names, source  # Each part leaves memory before the next comes.
                index: Index = OnePassIndex(recipe, lambda: rows, request, progress)
            else:
                index = one_step_index(recipe, source, asked, request, threads, progress)
            if asked is None:
                answers = answer_own_points(index, search, log)
            elif isinstance(index, OnePassIndex):
                answers = answer_at_once(index, asked, request._replace(allow=None), threads, log)
            else:
                answers = answer_queries(index, [asked], search, log, is_live=False)
        output.write(index, answers, search, log)


def _suits_one_pass(queries: str | None, search: dict[str, Any], settings: dict[str, Any]) -> bool:
    """Whether the answers have a modest width, and no step needs to see all the data first."""
    k = search["k"] or (DEFAULT_K if search["within"] is None else math.inf)
    return queries is not None and k <= WIDEST_PADDING and settings["transform"] != "tangent"


def _parts_of_a_long_stream(data: str, reading: formats.ReadOptions) -> Parts | None:
    """Return None for data that is small, or that can be mapped where it lies."""
    is_long = stored_bytes(data) > WHOLE_BYTES and not mappable_format(data, reading)
    return Parts(data, reading) if is_long else None


def _rows_in_turn(first: list[Rows], parts: Parts, space: Space) -> Iterator[Rows]:
    """The first rows come in a list, so that they can be let go."""
    count = len(first[0])
    yield first.pop()
    while not parts.is_exhausted:
        values, labels, _ = parts.take(HELD_BYTES)
        names = None if labels is None else Labels.of(labels, len(labels))
        yield Rows.numbered(space.check(values, count), names, count)
        count += values.shape[0]
        del values, labels, names
