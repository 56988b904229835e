"""`nnsembed remove`."""

import click
import numpy as np

from nnsembed.cli import logs, options
from nnsembed.cli.inputs import by_option, note_hidden_points, read_selection, updating
from nnsembed.errors import UsageError
from nnsembed.index import Index
from nnsembed.storage.mapping import input_name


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
        if ignore_missing and by is None:
            _refuse_a_guess(ids, selection, index)
        with options.blaming(ids):
            kind = "labels" if isinstance(selection, list) else "ids"
            index.remove(selection, by=kind, ignore_missing=ignore_missing, threads=threads)
    logs.tell_terminal(f"Removed {before - len(index):,} of {before:,} points.")
    if len(index) < before:
        note_hidden_points(index, "removed")


def _refuse_a_guess(source: str, selection: np.ndarray | list[str], index: Index) -> None:
    """If entries may be missing, then what they match does not tell ids from labels.

    A label that an earlier run has removed would be taken for the id of another point.
    """
    entries = [text for entry in selection if (text := str(entry).strip())]
    if (labels := index.labels) is None or not all(map(str.isdecimal, entries)):
        return
    id_count = index._frame().id_count
    could_be_ids = any(float(entry) < id_count for entry in entries)
    if could_be_ids and labels != list(map(str, index.ids)):
        raise UsageError(
            f"with --ignore-missing, the numbers in {input_name(source)} could be ids or labels: "
            "pass --by ids or --by labels"
        )
