"""`nnsembed compact`."""

import click

from nnsembed.cli import logs, options
from nnsembed.cli.inputs import updating


@click.command("compact")
@click.argument("path", metavar="INDEX")
@options.threads
@logs.options
def command(path: str, threads: int | None) -> None:
    """Rebuild INDEX from its own points.

    It merges the segments, trains the index again and erases removed points from shards. Updates
    also do so once enough has changed. No id changes. INDEX changes whole or not at all.

    \b
    Example:
      nnsembed build sample_data/fashion.npy --p 4
      nnsembed add index.msgpack sample_data/fashion_queries.npy
      nnsembed compact index.msgpack
    """
    with updating(path) as index:
        index.compact(threads=threads)
    logs.tell_terminal(f"Compacted an index of {len(index):,} points.")
