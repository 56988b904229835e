"""`nnsembed query`."""

from typing import Any

import click

import nnsembed
from nnsembed.cli import options, search_options
from nnsembed.cli.answers import Output, answer_own_points, answer_queries, cap_k, read_queries
from nnsembed.cli.audit import AuditLog
from nnsembed.cli.inputs import read_allowed
from nnsembed.formats import ReadOptions
from nnsembed.formats.parts import files_of, is_live
from nnsembed.storage.atomic import check_writable


@click.command("query", cls=options.GroupedCommand)
@click.argument("path", metavar="INDEX")
@click.argument("queries", required=False)
@search_options.request
@click.option("--p", metavar="P", help="Search under another exponent than the index's own.")
@click.option(
    "--near", is_flag=True, help="Find one point within cR, as guaranteed by `build --radius R`."
)
@search_options.output
@options.scheduler
@options.threads
@options.reading
def command(
    path: str,
    queries: str | None,
    by: str | None,
    own_points: bool,
    scheduler: str | None,
    reading: ReadOptions,
    **search: Any,
) -> None:
    """Find the neighbours in INDEX of each point in QUERIES.

    Prints `query rank id distance` for each neighbour, nearest first, and its label if it has one.
    Queries and ids count from 0, ranks from 1. QUERIES is read like the data, or from standard
    input as -, where each line is answered as it arrives.

    \b
    Examples:
      nnsembed build sample_data/fashion.npy --p 4
      nnsembed query index.msgpack sample_data/fashion_queries.npy -k 3
      nnsembed query index.msgpack sample_data/fashion_queries.npy --recall 0.99 -o found.npz
      nnsembed query index.msgpack sample_data/fashion_queries.npy --within 300 --exact
      nnsembed query index.msgpack sample_data/fashion_queries.npy --c 1.5 --check 50
      nnsembed query index.msgpack --self -k 5 -o graph.csv
    """
    output, allow = Output.taken_from(search), search["allow"]
    search_options.check_usage(queries, own_points, by, search)
    options.check_one_stdin(path, queries, allow)
    check_writable(output.path, [path, *files_of(queries or path), allow])
    index = nnsembed.load(path, scheduler=scheduler)
    cap_k(search, len(index))
    log = AuditLog()
    if queries is None:
        answers = answer_own_points(index, search, log)
    else:
        search["allow"] = (
            None if allow is None else read_allowed(allow, index.ids, index.labels, by)
        )
        search["by"] = None if allow is None else "ids"
        batches = read_queries(index._space, index.column_names, queries, reading)
        answers = answer_queries(index, batches, search, log, is_live(queries))
    output.write(index, answers, search, log)
