"""`nnsembed build`."""

import sys
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

import nnsembed
from nnsembed import formats
from nnsembed.cli import logs, options, planning_options
from nnsembed.cli.inputs import read_side_files
from nnsembed.cli.large_data import read_large_data
from nnsembed.errors import UsageError
from nnsembed.formats.parts import files_of
from nnsembed.formats.spool import discard, remove_left_spools
from nnsembed.index.building import build_snapshot, cut_for
from nnsembed.index.document import SegmentWriter
from nnsembed.index.inputs import check_input
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Tags
from nnsembed.index.segment import Segment
from nnsembed.index.source import Source
from nnsembed.parallel import thread_count
from nnsembed.planning.job import Guarantee
from nnsembed.progress import Progress
from nnsembed.storage.atomic import atomic_write, check_writable, is_stream
from nnsembed.storage.lock import write_lock

_NOT_IN_A_RECIPE = "radius", "c", "success", "hash", "shards", "scheduler", "threads"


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
@options.metric
@options.transform
@options.shape
@options.weights
@options.labels
@options.groups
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
@logs.options
def command(
    data: tuple[str, ...],
    output: str,
    covariance: str | None,
    weights: str | None,
    labels: str | None,
    groups: str | None,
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
      nnsembed build sample_data/fashion.npy --metric cosine -o cosine.msgpack
      nnsembed build sample_data/covariances.npy --norm schatten --p 1 -o nuclear.msgpack
      nnsembed build sample_data/fashion.npy --p 4 --radius 300 -o near.msgpack
      nnsembed build sample_data/fashion.npy --p 4 --expect 100 -o quick.msgpack
      nnsembed build sample_data/fashion.npy --p 4 --shards 3 -o sharded.msgpack
    """
    _check_usage(output, settings)
    options.check_one_stdin(*data, covariance, weights, labels, groups, calibrate)
    check_writable(output, [*files_of(data), covariance, weights, labels, groups, calibrate])
    settings["metric_params"] = options.metric_params(settings, covariance)
    if settings["shards"] is not None:
        from nnsembed.shards.manifest import destination

        remove_left_spools(destination(output))
    with ExitStack() as scratch_files:
        table, tags = read_large_data(
            data, reading, settings, labels, groups, output, scratch_files
        )
        settings |= read_side_files(data, table, weights, calibrate, reading, settings)
        settings |= {"column_names": table.column_names, "group_column": table.group_column}
        radius, c, success, hash, shards, scheduler, threads = map(settings.pop, _NOT_IN_A_RECIPE)
        guarantee = None if radius is None else Guarantee.of(radius, c, success, hash)
        with options.blaming(data):
            recipe, points = check_input(table.values, guarantee=guarantee, **settings)
            tags = Tags.of(*tags, len(points))
            if shards is None:
                _build_file(recipe, points, tags, output, thread_count(threads))
                with suppress(OSError):  # A folder may take a file, and yet not be listed.
                    _note_left_shards(output)
            else:
                from nnsembed.shards.building import build_shards

                manifest = destination(output)
                build_shards(
                    manifest, recipe, points, tags, shards, scheduler, threads, logs.meter()
                )
    logs.tell_terminal(f"Wrote an index of {len(points):,} points to {output}.")


def _build_file(recipe: Recipe, points: Any, tags: Tags, output: str, threads: int) -> None:
    """Give the bytes that `build` and `save` would, but write each segment as it is finished."""
    source = Source.given(recipe.space, points, tags)
    parts = cut_for(recipe, source)
    build = partial(build_snapshot, recipe, source, parts, threads, logs.meter())
    if len(parts) == 1 or is_stream(output):
        index = nnsembed.Index(build())
        with write_lock(output), Progress().stage("writing the index"):
            index.save(output)
        return
    with ExitStack() as until_replaced, atomic_write(output) as file:
        writer = SegmentWriter(file, recipe, len(parts))

        def keep(segment: Segment) -> Segment:
            mapped = writer.keep(segment)
            discard(points[mapped.rows.ids[0] : mapped.rows.ids[-1] + 1])
            return mapped

        writer.finish(build(keep))
        until_replaced.enter_context(write_lock(output))


def _note_left_shards(output: str) -> None:
    """They are not deleted, since a copy of the manifest that was replaced may still list them."""
    from nnsembed.shards.manifest import shards_named_after

    if not is_stream(output) and (left := shards_named_after(Path(output).resolve())):
        logs.note(
            f"{output} is now one file, and an earlier build's shards are left beside it "
            f"({len(left)} in all, such as {min(left).name}): delete them unless another "
            "manifest uses them"
        )


def _check_usage(output: str, settings: dict[str, Any]) -> None:
    if settings["scheduler"] is not None and settings["shards"] is None:
        raise UsageError("--scheduler applies with --shards only")
    if output == "-" and sys.stdout.isatty():
        raise UsageError("an index is not text: redirect standard output, or pass -o FILE")
    for name in ("c", "success", "hash"):
        if settings["radius"] is None and options.was_given(name):
            raise UsageError(f"--{name} applies with --radius only")
