"""The flags that `query` and `nearest` share: what to find, and where to write it."""

from collections.abc import Callable
from typing import Any

import click

from nnsembed.cli.inputs import by_option
from nnsembed.cli.options import Callback
from nnsembed.errors import UsageError
from nnsembed.formats.results import FORMATS


def _together(*options: Callable[[Callback], Callback]) -> Callable[[Callback], Callback]:
    def decorate(callback: Callback) -> Callback:
        for option in reversed(options):
            callback = option(callback)
        return callback

    return decorate


request = _together(
    click.option(
        "-k",
        metavar="K",
        type=click.IntRange(min=1),
        help="How many neighbours to find.  [default: 10; no limit with --within]",
    ),
    click.option(
        "--recall",
        metavar="SHARE",
        type=float,
        help="The share of the true neighbours to find, on average.  [default: 0.95]",
    ),
    click.option(
        "--effort",
        metavar="N",
        type=click.IntRange(min=1),
        help="Instead of --recall, set the width of an approximate search by hand.",
    ),
    click.option("--exact", is_flag=True, help="Find the true neighbours."),
    click.option(
        "--c",
        metavar="C",
        type=float,
        help="Prove that each distance is at most C times the true one of its rank.",
    ),
    click.option(
        "--within", metavar="R", type=float, help="Find the points at distance R or less."
    ),
    click.option("--allow", metavar="FILE", help="Search only these ids or labels, one a line."),
    by_option,
    click.option(
        "--self",
        "own_points",
        is_flag=True,
        help="Instead of QUERIES, find each point's own neighbours. `query` is then its id.",
    ),
)

output = _together(
    click.option(
        "-o",
        "--output",
        metavar="OUT",
        default="-",
        help="Where to write.  [default: standard output]",
    ),
    click.option(
        "--format",
        "output_format",
        type=click.Choice(FORMATS),
        help="The output's format.  [default: the suffix of OUT, else tsv]",
    ),
    click.option("--no-header", is_flag=True, help="Leave out the header of TSV or CSV."),
    click.option(
        "--stats", is_flag=True, help="Print counts, timings and the audit on stderr, as JSON."
    ),
    click.option(
        "--check",
        metavar="N",
        type=click.IntRange(min=1),
        help="Also answer a random N of the queries exactly, and report the recall on stderr.",
    ),
)


def check_usage(
    queries: str | None, own_points: bool, by: str | None, search: dict[str, Any]
) -> None:
    if own_points == (queries is not None):
        raise UsageError("pass either QUERIES (a file, or - for standard input) or --self")
    if own_points and (
        search.get("near") or search["within"] is not None or search["allow"] is not None
    ):
        raise UsageError("--self cannot be combined with --near, --within or --allow")
    if by is not None and search["allow"] is None:
        raise UsageError("--by applies with --allow only")
