"""`nnsembed query`."""

import time
from typing import Any

import click

import nnsembed
from nnsembed.cli import options
from nnsembed.cli.answers import Answers, answer_own_points, answer_queries
from nnsembed.cli.inputs import by_option, read_allowed
from nnsembed.errors import UsageError
from nnsembed.formats import ReadOptions
from nnsembed.formats.results import FORMATS, ResultWriter, open_results
from nnsembed.storage.atomic import check_writable

# Arrays are padded to k columns, but a k beyond this and beyond the index just means "all".
_WIDEST_PADDING = 4096


@click.command("query")
@click.argument("path", metavar="INDEX")
@click.argument("queries", required=False)
@click.option(
    "-k",
    metavar="K",
    type=click.IntRange(min=1),
    help="How many neighbours to find.  [default: 10; no limit with --within]",
)
@click.option(
    "--recall",
    metavar="SHARE",
    type=float,
    help="The share of the true neighbours to find, on average.  [default: 0.95]",
)
@click.option(
    "--effort",
    metavar="N",
    type=click.IntRange(min=1),
    help="Instead of --recall, set the search's width by hand.",
)
@click.option("--exact", is_flag=True, help="Scan every point, for exact answers.")
@click.option(
    "--near", is_flag=True, help="Find one point within cR, as guaranteed by `build --radius R`."
)
@click.option("--within", metavar="R", type=float, help="Find the points at distance R or less.")
@click.option("--allow", metavar="FILE", help="Search only these ids or labels, one a line.")
@by_option
@click.option(
    "--self",
    "own_points",
    is_flag=True,
    help="Instead of QUERIES, find each indexed point's neighbours. `query` is then its id.",
)
@click.option(
    "-o", "--output", metavar="OUT", default="-", help="Where to write.  [default: standard output]"
)
@click.option(
    "--format",
    "output_format",
    type=click.Choice(FORMATS),
    help="The output's format.  [default: the suffix of OUT, else tsv]",
)
@click.option("--no-header", is_flag=True, help="Leave out the header of TSV or CSV.")
@click.option("--stats", is_flag=True, help="Print counts and timings on stderr, as JSON.")
@options.scheduler
@options.threads
@options.reading
def command(
    path: str,
    queries: str | None,
    allow: str | None,
    by: str | None,
    own_points: bool,
    output: str,
    output_format: str | None,
    no_header: bool,
    stats: bool,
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
      nnsembed query index.msgpack --self -k 5 -o graph.csv
    """
    _check_usage(queries, own_points, allow, by, search)
    options.check_one_stdin(path, queries, allow)
    check_writable(output, [path, queries, allow])
    index = nnsembed.load(path, scheduler=scheduler)
    if search["k"] is not None:
        search["k"] = min(search["k"], max(len(index), _WIDEST_PADDING))
    if queries is None:
        answers = answer_own_points(index, search)
    else:
        search["allow"] = None if allow is None else read_allowed(allow, index, by)
        answers = answer_queries(index, queries, reading, search)
    is_ragged = search["within"] is not None and search["k"] is None
    with open_results(output, output_format, header=not no_header, ragged=is_ragged) as writer:
        figures = _write(answers, writer)
    if stats:
        import json

        click.echo(json.dumps(figures), err=True)


def _check_usage(
    queries: str | None, own_points: bool, allow: str | None, by: str | None, search: dict[str, Any]
) -> None:
    if own_points == (queries is not None):
        raise UsageError("pass either QUERIES (a file, or - for standard input) or --self")
    if own_points and (search["near"] or search["within"] is not None or allow is not None):
        raise UsageError("--self cannot be combined with --near, --within or --allow")
    if by is not None and allow is None:
        raise UsageError("--by applies with --allow only")


def _write(answers: Answers, writer: ResultWriter) -> dict[str, float]:
    """Write every answer, and return what `--stats` prints."""
    started = time.perf_counter()
    queries = neighbours = evaluations = 0
    search_seconds = 0.0
    for answer in answers:
        writer.write(answer.found, answer.query_numbers)
        queries += len(answer.query_numbers)
        neighbours += int((answer.found.ids >= 0).sum())
        evaluations += int(answer.found.distance_evaluations.sum())
        search_seconds += answer.seconds
    return {
        "queries": queries,
        "neighbours": neighbours,
        "distance_evaluations": evaluations / max(queries, 1),
        "queries_per_second": round(queries / search_seconds, 1) if search_seconds else 0.0,
        "search_seconds": round(search_seconds, 6),
        "seconds": round(time.perf_counter() - started, 6),
    }
