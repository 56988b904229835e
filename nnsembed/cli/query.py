"""`nnsembed query`."""

from functools import partial
from typing import Any

import click

import nnsembed
from nnsembed.cli import logs, options, search_options
from nnsembed.cli.answers import Search, capped
from nnsembed.cli.inputs import like_the_index, read_allowed
from nnsembed.cli.output import Output
from nnsembed.cli.queries import QueryFile
from nnsembed.errors import UsageError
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
@options.groups
@search_options.output
@options.scheduler
@options.threads
@options.reading
@logs.options
def command(
    path: str,
    queries: str | None,
    groups: str | None,
    scheduler: str | None,
    threads: int | None,
    reading: ReadOptions,
    **flags: Any,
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
      nnsembed query index.msgpack --self --within 200 --pairs
    """
    output, allow = Output.taken_from(flags, queries), flags["allow"]
    if queries is None and (groups or reading.group_column):
        raise UsageError("with --self the points bring their own groups: give those to `build`")
    options.check_one_stdin(path, queries, allow, groups)
    check_writable(output.destination.path, [path, *files_of(queries or path), allow, groups])
    index = nnsembed.load(path, scheduler=scheduler)._frozen()
    if allow is not None:
        flags |= {"allow": read_allowed(allow, index.ids, index.labels, flags["by"]), "by": "ids"}
    request = index._request(capped(flags.pop("k"), len(index)), **flags)
    search, require_room = (
        Search(index, request, threads),
        partial(output.require_room, request, len(index)),
    )
    if queries is None:
        output.require_labels(bool(index._frame().label_type))
        require_room(len(index))
        answers = search.own_points(output.mode)
    else:
        file, form = (
            QueryFile(queries, like_the_index(reading, index), groups),
            (index._space, index.column_names),
        )
        batches, total = file.blocks(*form, request), None
        if logs.has_progress_lines():
            total = file.count(*form)
        answers = search.stream(batches, is_live(queries), total, require_room)
    output.write(search, answers)
