"""`nnsembed add`."""

import click

from nnsembed.cli import logs, options
from nnsembed.cli.inputs import (
    like_the_index,
    matching,
    note_hidden_points,
    read_labelled,
    tags_of,
    updating,
)
from nnsembed.errors import DataError
from nnsembed.formats import ReadOptions
from nnsembed.index.snapshot import Snapshot


@click.command("add")
@click.argument("path", metavar="INDEX")
@click.argument("data", nargs=-1, required=True)
@options.labels
@options.groups
@click.option(
    "--replace", is_flag=True, help="Remove the points that have the labels of the new ones."
)
@options.threads
@options.reading
@logs.options
def command(
    path: str,
    data: tuple[str, ...],
    labels: str | None,
    groups: str | None,
    replace: bool,
    threads: int | None,
    reading: ReadOptions,
) -> None:
    """Add the points in DATA to INDEX.

    They get the next ids, which are reported on stderr. INDEX changes whole or not at all, and
    updates that run at once take turns. With --replace, running it twice does no harm.

    \b
    Example:
      nnsembed build sample_data/fashion.npy --p 4
      nnsembed add index.msgpack sample_data/fashion_queries.npy
    """
    options.check_one_stdin(*data, labels, groups)
    with updating(path) as index:
        reading = matching(like_the_index(reading, index), index._space, index.column_names)
        reading = reading._replace(labelled=any(index._ask(Snapshot.has_labels)), may_be_empty=True)
        table, before = read_labelled(data, reading, labels), len(index)
        names, keys = tags_of(table, data, groups, reading)
        with options.blaming(data):
            if keys is None and reading.group_column is not None and table.values.shape[0]:
                raise DataError(
                    f"there is no column {reading.group_column!r}, which held the index's groups: "
                    "add it, or pass --groups or --group-column"
                )
            ids = index.add(
                table.values, labels=names, groups=keys, replace=replace, threads=threads
            )
    added = f"ids {ids[0]} to {ids[-1]}" if len(ids) else "no points"
    dropped = before + len(ids) - len(index)
    replaced = f", in place of {dropped:,} with their labels" * replace
    logs.tell(f"Added {added}{replaced if len(ids) else ''}.")
    if dropped:
        note_hidden_points(index, "replaced")
