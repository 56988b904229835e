"""The flags that steer the planner, for the commands that build."""

import click

from nnsembed.index.inputs import AUTO
from nnsembed.methods import choosable
from nnsembed.planning.job import DEFAULT_EXPECT

method = click.option(
    "--method",
    type=click.Choice([AUTO, *choosable()]),
    default=AUTO,
    show_default=True,
    help="The way to search. auto builds what saves time on the queries; any other is built and "
    "used whatever it costs.",
)
expect = click.option(
    "--expect",
    metavar="QUERIES",
    type=click.IntRange(1, 2**63 - 1),
    default=DEFAULT_EXPECT,
    show_default=True,
    help="How many queries to plan for. Fewer give a quicker build and slower queries.",
)
