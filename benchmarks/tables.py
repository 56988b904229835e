"""Writing results as Parquet, against pyarrow with the finished table in hand."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import nnsembed
from benchmarks.rows import Row, at_most, time_row
from benchmarks.workbench import Workbench
from nnsembed.bench.timing import interleaved
from nnsembed.flat import Flat
from nnsembed.formats.writers.results import Destination, Results
from nnsembed.parallel import blocks

_POINTS, _K, _QUERIES_PER_BLOCK = 1_000_000, 10, 100_000


def tables(bench: Workbench) -> Iterator[Row]:
    """Ten million rows of results as Parquet, with the labels looked up."""
    import pyarrow.parquet as pq

    points = np.random.default_rng(0).random((_POINTS, 3))
    kinds = {
        "no labels": None,
        "whole-number labels": range(10**9, 10**9 + 7 * _POINTS, 7),
        "text labels": [f"item-{number:09}" for number in range(_POINTS)],
    }
    with tempfile.TemporaryDirectory() as folder:
        ours, theirs = Path(folder) / "found.parquet", Path(folder) / "peer.parquet"
        for kind, labels in kinds.items():
            index = nnsembed.build(points, labels=labels)
            write = partial(_write, index, index.neighbour_graph(_K), ours)
            write()
            own, other = interleaved(
                [write, partial(pq.write_table, pq.read_table(ours), theirs)], 3
            )
            yield time_row(f"{_POINTS * _K:,} rows, {kind}", own, "pyarrow", other, at_most(1.5))


def _write(index: nnsembed.Index, found: nnsembed.Neighbours, path: Path) -> None:
    """Take the steps that `query --self` takes for each block."""
    with Destination.of(str(path)).results(_K) as write:
        for part in blocks(len(found.ids), _QUERIES_PER_BLOCK):
            flat = Flat.of(found.ids[part], found.distances[part], found.distance_evaluations[part])
            own = np.arange(part.start, part.stop)
            write(Results(flat, own, index._labels_of(flat.ids), index._labels_of(own)))
