"""`nnsembed remove`."""

import click

from nnsembed.cli import options
from nnsembed.cli.inputs import by_option, read_selection, updating


@click.command("remove")
@click.argument("path", metavar="INDEX")
@click.argument("ids")
@by_option
@options.threads
def command(path: str, ids: str, by: str | None, threads: int | None) -> None:
    """Remove the points listed in IDS from INDEX.

    IDS is a file of ids or labels, one a line, or - for standard input. No other id changes. INDEX
    is replaced whole or not at all, and updates that run at once take turns.

    \b
    Example:
      nnsembed build sample_data/fashion.npy --p 4
      seq 0 99 | nnsembed remove index.msgpack -
    """
    with updating(path) as index:
        before = len(index)
        selection = read_selection(ids, index.ids, index.labels, by)
        with options.blaming(ids):
            index.remove(
                selection, by="labels" if isinstance(selection, list) else "ids", threads=threads
            )
    options.tell_terminal(f"Removed {before - len(index):,} of {before:,} points.")
