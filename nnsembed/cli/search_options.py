"""The flags that `query` and `nearest` share: what to find, and where to write it."""

from typing import Any, NamedTuple, Self

import click

from nnsembed.cli.inputs import by_option
from nnsembed.cli.options import together
from nnsembed.errors import UsageError
from nnsembed.formats.writers.results import FORMATS

request = together(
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
    click.option(
        "--gap",
        metavar="N",
        type=click.IntRange(min=0),
        help="With --self: leave out the ids within N of the point's own.",
    ),
    click.option("--pairs", is_flag=True, help="With --self --within: write each pair once."),
    click.option(
        "--components",
        is_flag=True,
        help="With --self --within: write each id with the least id that pairs connect it with.",
    ),
    click.option(
        "--group",
        type=click.Choice(["same", "other"]),
        help="Search only within, or only outside, each query's own group.",
    ),
    click.option(
        "--one-per-group", is_flag=True, help="Find the best point of each of the k nearest groups."
    ),
)

output = together(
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
        "--with-query-labels",
        is_flag=True,
        help="Add each query's label as a last column. Parquet and Arrow always have it.",
    ),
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


class Mode(NamedTuple):
    """Whose neighbours are wanted, and in what form."""

    own_points: bool
    pairs: bool
    components: bool

    @classmethod
    def taken_from(cls, flags: dict[str, Any], queries: str | None) -> Self:
        """Take its flags, and refuse those of the others that do not go with them."""
        mode = cls(*map(flags.pop, cls._fields))
        if mode.own_points == (queries is not None):
            raise UsageError("pass either QUERIES (a file, or - for standard input) or --self")
        if mode.own_points and flags.get("near"):
            raise UsageError("--self cannot be combined with --near")
        if flags["gap"] is not None and not mode.own_points:
            raise UsageError("--gap applies with --self only")
        if flags["by"] is not None and flags["allow"] is None:
            raise UsageError("--by applies with --allow only")
        if mode.pairs and mode.components:
            raise UsageError("choose one of --pairs and --components")
        if mode.is_symmetric:
            flag = "--pairs" if mode.pairs else "--components"
            if not mode.own_points or flags["within"] is None or flags["k"] is not None:
                raise UsageError(f"{flag} needs --self and --within R, and takes no -k")
        return mode

    @property
    def is_symmetric(self) -> bool:
        return self.pairs or self.components
