"""`nnsembed build`."""

import sys
from contextlib import ExitStack
from functools import partial
from typing import Any

import click

import nnsembed
from nnsembed import formats
from nnsembed.cli import options, planning_options
from nnsembed.cli.inputs import keeps_sparse, read_data, read_side_files
from nnsembed.errors import UsageError
from nnsembed.formats.parts import Inputs, files_of
from nnsembed.storage.atomic import check_writable
from nnsembed.storage.lock import write_lock


@click.command("build", cls=options.GroupedCommand)
@click.argument("data", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="INDEX",
    default="index.msgpack",
    show_default=True,
    help="Where to write the index.",
)
@options.norm
@options.p
@options.transform
@options.shape
@options.weights
@options.labels
@planning_options.method
@planning_options.expect
@click.option(
    "--calibrate",
    metavar="QUERIES",
    help="Sample queries to calibrate recall on, if yours will not resemble the data.",
)
@click.option(
    "--radius", metavar="R", type=float, help="Also build the guarantee behind `query --near`."
)
@click.option(
    "--c",
    metavar="C",
    default=2.0,
    show_default=True,
    help="With --radius: answers lie within C times R.",
)
@click.option(
    "--success",
    metavar="CHANCE",
    default=0.95,
    show_default=True,
    help="With --radius: how surely a query with a point within R is answered.",
)
@click.option(
    "--hash",
    type=click.Choice(["l2", "l1"]),
    default="l2",
    show_default=True,
    help="With --radius: hash by Gaussian projections (l2) or by coordinate thresholds (l1).",
)
@click.option(
    "--shards",
    metavar="N",
    type=click.IntRange(min=1),
    help="Build N index files, one at a time, and write their manifest to INDEX.",
)
@options.scheduler
@options.seed
@options.threads
@options.reading
def command(
    data: tuple[str, ...],
    output: str,
    weights: str | None,
    labels: str | None,
    calibrate: str | None,
    reading: formats.ReadOptions,
    **settings: Any,
) -> None:
    """Build an index of the points in DATA.

    DATA is an array or a table with a point in each row, FILE:NAME for one of several arrays in a
    file, or - for standard input. Several files, or a folder, are read as one. The index holds
    the points, so DATA is not needed again.

    \b
    Examples:
      nnsembed build sample_data/fashion.npy --norm lp --p 4
      nnsembed build sample_data/covariances.npy --norm schatten --p 1 -o nuclear.msgpack
      nnsembed build sample_data/fashion.npy --p 4 --radius 300 -o near.msgpack
      nnsembed build sample_data/fashion.npy --p 4 --expect 100 -o quick.msgpack
      nnsembed build sample_data/fashion.npy --p 4 --shards 3 -o sharded.msgpack
    """
    _check_usage(output, settings)
    options.check_one_stdin(*data, weights, labels, calibrate)
    check_writable(output, [*files_of(data), weights, labels, calibrate])
    is_sharded = settings["shards"] is not None
    with ExitStack() as scratch_files:
        mapped = partial(_map_points, output, scratch_files, keeps_sparse(settings))
        read = mapped if is_sharded else formats.read_points
        table = read_data(data, reading, settings, labels, read)
        settings |= read_side_files(data, table, weights, calibrate, reading, settings)
        with options.blaming(data):
            index = nnsembed.build(
                table.values,
                labels=table.labels,
                column_names=table.column_names,
                progress=options.shows_progress(),
                output=output if is_sharded else None,
                **settings,
            )
    if not is_sharded:
        with write_lock(output):
            index.save(output)
    options.tell_terminal(f"Wrote an index of {len(index):,} points to {output}.")


def _check_usage(output: str, settings: dict[str, Any]) -> None:
    if settings["scheduler"] is not None and settings["shards"] is None:
        raise UsageError("--scheduler applies with --shards only")
    if output == "-" and sys.stdout.isatty():
        raise UsageError("an index is not text: redirect standard output, or pass -o FILE")
    for name in ("c", "success", "hash"):
        if settings["radius"] is None and options.was_given(name):
            raise UsageError(f"--{name} applies with --radius only")


def _map_points(
    output: str,
    scratch_files: ExitStack,
    may_be_sparse: bool,
    data: Inputs,
    reading: formats.ReadOptions,
) -> formats.Table:
    from nnsembed.shards.inputs import mapped_points
    from nnsembed.shards.manifest import destination

    return scratch_files.enter_context(
        mapped_points(data, reading, destination(output), may_be_sparse)
    )
