"""`nnsembed nearest`."""

from typing import Any

import click

from nnsembed import formats
from nnsembed.cli import options, planning_options, search_options
from nnsembed.cli.answers import Output, answer_own_points, answer_queries, cap_k, read_queries
from nnsembed.cli.audit import AuditLog
from nnsembed.cli.inputs import read_allowed, read_data, read_side_files
from nnsembed.formats.parts import files_of
from nnsembed.index.inputs import check_input
from nnsembed.index.labels import Labels
from nnsembed.index.one_step import one_step_index
from nnsembed.index.options import make_request
from nnsembed.index.rows import Rows
from nnsembed.parallel import thread_count
from nnsembed.progress import Progress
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
    table = read_data(data, reading, settings, labels)
    settings |= read_side_files(data, table, weights, None, reading, settings)
    with options.blaming(data):
        recipe, points = check_input(
            table.values, column_names=table.column_names, seed=seed, **settings
        )
        names = None if table.labels is None else Labels.of(table.labels, len(points))
    rows, space, asked = Rows.numbered(points, names), recipe.space, None
    cap_k(search, len(rows))
    request = make_request(
        *(search[key] for key in ("k", "recall", "effort", "exact", "within", "c"))
    )
    if allow is not None:
        request = request._replace(allow=read_allowed(allow, rows.ids, table.labels, by))
    if queries is not None:
        asked = stacked(
            [*read_queries(space, recipe.columns, queries, reading)] or [space.check([])]
        )
    threads, progress = thread_count(search["threads"]), Progress(options.shows_progress())
    with options.blaming(data):
        index = one_step_index(recipe, rows, asked, request, threads, progress)
    log = AuditLog()
    if asked is None:
        answers = answer_own_points(index, search, log)
    else:
        answers = answer_queries(index, [asked], search, log, is_live=False)
    output.write(index, answers, search, log)
