"""`nnsembed remove`."""

import click

from nnsembed.cli import logs, options
from nnsembed.cli.inputs import by_option, note_hidden_points, read_selection, updating


@click.command("remove")
@click.argument("path", metavar="INDEX")
@click.argument("ids")
@by_option
@click.option("--ignore-missing", is_flag=True, help="Skip the entries that name no point.")
@options.threads
@logs.options
def command(path: str, ids: str, by: str | None, ignore_missing: bool, threads: int | None) -> None:
    """Remove the points listed in IDS from INDEX.

    IDS is a file of ids or labels, one a line, or - for standard input. No other id changes. INDEX
    changes whole or not at all, and updates that run at once take turns.

    \b
    Example:
      nnsembed build sample_data/fashion.npy --p 4
      seq 0 99 | nnsembed remove index.msgpack -
    """
    with updating(path) as index:
        before = len(index)
        selection = read_selection(ids, index.ids, index.labels, by)
        with options.blaming(ids):
            kind = "labels" if isinstance(selection, list) else "ids"
            index.remove(selection, by=kind, ignore_missing=ignore_missing, threads=threads)
    logs.tell_terminal(f"Removed {before - len(index):,} of {before:,} points.")
    if len(index) < before:
        note_hidden_points(index, "removed")
