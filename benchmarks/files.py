"""What surrounds a search: starting the process, reading text, writing results."""

import itertools
import json
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.processes import NNSEMBED, run_quietly
from benchmarks.rows import Row, at_most, time_row
from benchmarks.workbench import Case, Workbench
from nnsembed import formats
from nnsembed.bench.subject import Subject
from nnsembed.bench.timing import interleaved
from nnsembed.errors import NnsembedWarning
from nnsembed.flat import Flat
from nnsembed.formats.writers.results import FORMATS, Destination, Results

_CASE = Case("rootsift", 4)
_CSV_BYTES = 10**8
_CELL_VALUES = 768
_QUERY_REPEATS = 20


def files(bench: Workbench) -> Iterator[Row]:
    """One query from the shell, reading CSV files, and writing results."""
    subject = bench.subject(_CASE)
    with tempfile.TemporaryDirectory() as name:
        yield _one_query(subject, Path(name))
        yield _reading(subject.problem.points, Path(name) / "points.csv")
        yield _reading_cells(Path(name) / "cells.csv")
        yield from _writing(subject, Path(name))


def _one_query(subject: Subject, folder: Path) -> Row:
    index, query = folder / "index.msgpack", folder / "query.npy"
    subject.index.save(index)
    np.save(query, subject.problem.queries[:1])
    commands = [*NNSEMBED, "query", str(index), str(query)], [sys.executable, "-c", "import numpy"]
    ours, theirs = interleaved([partial(run_quietly, command) for command in commands], 15)
    what = f"{_CASE}, one query, whole process"
    return time_row(what, ours, '`python -c "import numpy"`', theirs, at_most(3))


def _reading(points: np.ndarray, path: Path) -> Row:
    row_bytes = len("0.123456,") * points.shape[1]
    np.savetxt(path, points[: _CSV_BYTES // row_bytes], "%.6f", delimiter=",")
    readers = partial(formats.read_points, str(path)), partial(np.loadtxt, path, delimiter=",")
    ours, theirs = interleaved(readers, 3)
    what = f"reading {path.stat().st_size / 1e6:.0f} MB of CSV"
    return time_row(what, ours, "`numpy.loadtxt`", theirs, at_most(1.5))


def _reading_cells(path: Path) -> Row:
    """Embeddings as pandas writes a column of lists."""
    import pandas as pd

    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("id,embedding\n")
        for row in itertools.takewhile(lambda _: file.tell() < _CSV_BYTES, itertools.count()):
            vector = rng.normal(0, _CELL_VALUES**-0.5, _CELL_VALUES).astype(np.float32)
            file.write(f'{row},"{vector.tolist()}"\n')

    def by_pandas() -> np.ndarray:
        return np.array(pd.read_csv(path)["embedding"].map(json.loads).tolist())

    with warnings.catch_warnings(action="ignore", category=NnsembedWarning):
        ours, theirs = interleaved([partial(formats.read_points, str(path)), by_pandas], 3)
    what = f"reading {path.stat().st_size / 1e6:.0f} MB of CSV with {_CELL_VALUES} numbers a cell"
    return time_row(what, ours, "pandas with `json.loads`", theirs, at_most(0.5))


def _writing(subject: Subject, folder: Path) -> Iterator[Row]:
    queries = np.concatenate([subject.problem.queries] * _QUERY_REPEATS)
    found = subject.query(queries)

    def write(suffix: str) -> None:
        flat = Flat.of(found.ids, found.distances, found.distance_evaluations)
        with Destination.of(str(folder / f"found.{suffix}")).results(found.ids.shape[1]) as write:
            write(Results(flat, np.arange(len(queries))))

    writers = [partial(write, suffix) for suffix in FORMATS]
    finding, *writing = interleaved([partial(subject.query, queries), *writers], 3)
    for suffix, seconds in zip(FORMATS, writing, strict=True):
        what = f"{_CASE}, writing {len(queries):,} answers as {suffix}"
        yield time_row(what, seconds, "finding them", finding, at_most(1))
