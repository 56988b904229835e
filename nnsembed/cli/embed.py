"""`nnsembed embed`."""

import math
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import click
import numpy as np

from nnsembed import formats
from nnsembed.cli import options
from nnsembed.cli.inputs import matching, read_data
from nnsembed.embeddings.embedding import Embedding, fit_embedding, load_embedding
from nnsembed.errors import UsageError
from nnsembed.formats.arrays import open_array_writer
from nnsembed.formats.parts import Inputs, files_of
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
    help="Where to write the points: .npy, .csv, .tsv, .txt, .fvecs, or - for .npy on stdout.",
)
@click.option(
    "--norm",
    type=click.Choice(["lp", "schatten"]),
    default="lp",
    show_default=True,
    help="lp embeds vectors, and schatten matrices.",
)
@options.p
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
    help="Bound the weak average distortion, which a few far points cannot carry.",
)
@click.option("--save", metavar="MAP", help="Also store the fitted map.")
@click.option("--using", metavar="MAP", help="Apply a stored map instead of fitting one.")
@click.option(
    "--report", is_flag=True, help="Print the distortion, its bounds, and the neighbours kept."
)
@options.shape
@options.weights
@options.seed
@options.threads
@options.reading
def command(
    data: tuple[str, ...],
    output: str,
    save: str | None,
    using: str | None,
    report: bool,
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
    inputs = [*files_of(data), using, settings["weights"]]
    options.check_one_stdin(*inputs)
    _check_outputs(output, save, using, inputs)
    table: formats.Table | None
    if using is None:
        table = read_data(data, reading, settings)
        embedding = _fit(data, table, settings)
    else:
        embedding = load_embedding(using)
        _check_agreement(embedding, using, settings)
        reading = matching(
            reading._replace(role="queries"), embedding._space, embedding.column_names
        )
        table = formats.read_points(data, reading) if report else None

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
) -> Iterator[np.ndarray]:
    rows_read = 0
    for table in tables:
        with options.blaming(data):
            points = embedding._check(table.values, rows_read)
        rows_read += len(points)
        yield points


def _write(
    embedding: Embedding, batches: Iterable[np.ndarray], output: str, rows: int | None, threads: int
) -> None:
    with (
        open_array_writer(output, rows) as writer,
        options.progress("embedding", "points", rows) as advance,
    ):
        writer.write(np.empty((0, embedding.dimension)))  # an empty stream still has a width
        for points in batches:
            pieces = [points[block] for block in row_blocks(points.shape)]
            for embedded in ordered_map(embedding._mapping.apply, pieces, threads):
                writer.write(embedded)
                advance(len(embedded))
