"""`nnsembed nearest`."""

from typing import Any

import click

from nnsembed import formats
from nnsembed.cli import options, search_options
from nnsembed.cli.answers import Output, answer_own_points, answer_queries, cap_k, read_queries
from nnsembed.cli.inputs import read_allowed, read_data, read_side_files
from nnsembed.formats.parts import files_of
from nnsembed.index.one_step import OneStep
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
    output, norm = (
        Output.taken_from(search),
        {key: search.pop(key) for key in ("norm", "p", "shape", "transform")},
    )
    search_options.check_usage(queries, own_points, by, search)
    allow = search.pop("allow")
    options.check_one_stdin(data, queries, weights, labels, allow)
    check_writable(
        output.path, [*files_of(data), *files_of(queries or data), weights, labels, allow]
    )
    table = read_data(data, reading, norm, labels)
    norm |= read_side_files(data, table, weights, None, reading, norm)
    with options.blaming(data):
        job = OneStep.of(table.values, table.labels, table.column_names, **norm)
    cap_k(search, len(job))
    planning = {"seed": seed, "progress": options.shows_progress(), **search}
    if queries is None:
        job = job.planned(None, **planning)
        output.write(job, answer_own_points(job, search), search)
        return
    if allow is not None:
        job = job.among(read_allowed(allow, job, by), "ids")
    asked = stacked([*read_queries(job, queries, reading)] or [job._space.check([])])
    job = job.planned(asked, **planning)
    output.write(job, answer_queries(job, [asked], search), search)
