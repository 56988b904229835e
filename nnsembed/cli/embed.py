"""`nnsembed embed`."""

import math
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np

from nnsembed import formats
from nnsembed.cli import logs, options
from nnsembed.cli.inputs import matching, read_data, read_labelled
from nnsembed.embeddings.embedding import Embedding, fit_embedding, load_embedding
from nnsembed.errors import UsageError
from nnsembed.formats.parts import Inputs, files_of
from nnsembed.formats.writers.arrays import open_array_writer, points_format
from nnsembed.formats.writers.output import ARROW_FORMATS
from nnsembed.parallel import ordered_map, row_blocks, thread_count
from nnsembed.spaces import LpSpace
from nnsembed.spaces.schatten import matrix_shape
from nnsembed.storage.atomic import check_writable

_STDOUT = ("-", "/dev/stdout")


@click.command("embed", cls=options.GroupedCommand)
@click.argument("data", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    default="embedded.npy",
    show_default=True,
    help="Where to write the points: .npy, .csv, .tsv, .txt, .fvecs, or - for .npy on stdout. "
    "A .parquet or .arrow table has their labels too.",
)
@click.option(
    "--norm",
    type=click.Choice(["lp", "schatten"]),
    default="lp",
    show_default=True,
    help="lp embeds vectors, and schatten matrices.",
)
@options.exponent(help="The norm's exponent: any number from 1, or inf.")
@click.option(
    "--q",
    metavar="Q",
    default=2.0,
    show_default=True,
    help="Embed into l_q: 2, or for vectors any number from 1 to P.",
)
@click.option(
    "--weak",
    is_flag=True,
    help="Bound the weak average distortion, which a few outliers cannot dominate.",
)
@click.option("--save", metavar="MAP", help="Also store the fitted map.")
@click.option("--using", metavar="MAP", help="Apply a stored map instead of fitting one.")
@click.option(
    "--report", is_flag=True, help="Print the distortion, its bounds, and the neighbours kept."
)
@options.shape
@options.weights
@options.labels
@options.seed
@options.threads
@options.reading
@logs.options
def command(
    data: tuple[str, ...],
    output: str,
    save: str | None,
    using: str | None,
    report: bool,
    labels: str | None,
    reading: formats.ReadOptions,
    **settings: Any,
) -> None:
    """Embed the points in DATA into l_2, or l_q, with small average distortion.

    Writes the Mazur map of each centred point, as a row of float64. No pair is stretched by more
    than a proved factor, and on average pairs do not shrink much.

    \b
    Examples:
      nnsembed embed sample_data/fashion.npy --p 4 --save map.msgpack --report
      nnsembed embed sample_data/fashion_queries.npy --using map.msgpack -o queries.npy
      nnsembed embed sample_data/covariances.npy --norm schatten --p 1 -o nuclear.npy
    """
    inputs = [*files_of(data), using, settings["weights"], labels]
    options.check_one_stdin(*inputs)
    _check_outputs(output, save, using, inputs)
    if labels is not None and points_format(output) not in ARROW_FORMATS:
        raise UsageError("--labels needs an output with a place for them: .parquet or .arrow")
    table: formats.Table | None
    if using is None:
        table = read_data(data, reading, settings, labels)
        embedding = _fit(data, table, settings)
    else:
        embedding = load_embedding(using)
        _check_agreement(embedding, using, settings)
        reading = matching(
            reading._replace(role="queries"), embedding._space, embedding.column_names
        )
        table = read_labelled(data, reading, labels) if report or labels else None

    threads = thread_count(settings["threads"])
    tables = formats.stream_points(data, reading) if table is None else [table]
    rows = table.values.shape[0] if table is not None and using is None else None
    _write(embedding, _checked(embedding, data, tables), output, rows, threads)
    if save is not None:
        embedding.save(save)
    if report and table is not None:
        with options.blaming(data):
            measured = embedding.report(table.values, seed=settings["seed"], threads=threads)
            points = embedding._space.check(table.values)
        from nnsembed.cli.embed_recall import recall_report

        recalls = recall_report(embedding, points, settings["seed"], threads) if len(points) else ""
        is_taken = any(name in _STDOUT for name in (output, save))
        click.echo(f"{measured}\n{recalls}", nl=False, err=is_taken)


def _check_outputs(
    output: str, save: str | None, using: str | None, inputs: list[str | None]
) -> None:
    if save is not None and using is not None:
        raise UsageError("--save stores a new map and --using applies an old one: pass only one")
    if save is not None and os.path.realpath(save) == os.path.realpath(output):
        raise UsageError(f"{save} cannot hold both the points and the map: choose another name")
    if "-" in (output, save) and sys.stdout.isatty():
        raise UsageError("the output is not text: redirect standard output, or name a file")
    points_format(output)
    check_writable(output, inputs)
    if save is not None:
        check_writable(save, inputs)


def _fit(data: Inputs, table: formats.Table, settings: dict[str, Any]) -> Embedding:
    weights = settings["weights"]
    if weights is not None:
        settings = settings | {"weights": formats.read_weights(weights, table.column_names)}
    if weights is not None and settings["norm"] == "lp":
        with options.blaming(weights):  # checked here so that an error names the right file
            LpSpace(settings["p"], math.prod(table.values.shape[1:]), settings["weights"])
    with options.blaming(data):
        return fit_embedding(table.values, column_names=table.column_names, **settings)


def _check_agreement(embedding: Embedding, path: str, settings: dict[str, Any]) -> None:
    """A flag that describes the map may be repeated with --using, but cannot change it."""
    space = embedding._space
    agrees = {
        "norm": settings["norm"] == space.name,
        "p": settings["p"] == space.p,
        "q": settings["q"] == embedding.q,
        "weak": embedding.kind != "mazur",
        "shape": settings["shape"] and matrix_shape((), settings["shape"]) == space.shape,
        "weights": False,
    }
    for name, is_same in agrees.items():
        if options.was_given(name) and not is_same:
            raise UsageError(f"--{name} was fixed when {path} was fitted: leave it out")


def _checked(
    embedding: Embedding, data: Inputs, tables: Iterable[formats.Table]
) -> Iterator[tuple[np.ndarray, formats.Table]]:
    rows_read = 0
    for table in tables:
        with options.blaming(data):
            points = embedding._check(table.values, rows_read)
        rows_read += len(points)
        yield points, table


def _write(
    embedding: Embedding,
    batches: Iterable[tuple[np.ndarray, formats.Table]],
    output: str,
    rows: int | None,
    threads: int,
) -> None:
    meter, is_empty, keeps_labels = logs.meter(), True, points_format(output) in ARROW_FORMATS
    labels = None
    with open_array_writer(output, rows) as write, meter.stage("embedding", rows, "points"):
        for points, table in batches:
            labels, parts = (
                table.encoded_labels() if keeps_labels else None,
                row_blocks(points.shape),
            )
            images = ordered_map(
                embedding._mapping.apply, [points[part] for part in parts], threads
            )
            for part, embedded in zip(parts, images, strict=True):
                # Until the last block of a stream, digits may still prove to be text.
                write(embedded, labels and labels.only(part, keeps_guess=rows is None))
                meter.advance(len(embedded))
                is_empty = False
        if is_empty:  # The output still has a width.
            write(np.empty((0, embedding.dimension)), labels)
