"""What updates cost on a million points, and what many of them do to the queries."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import nnsembed
from benchmarks.job_costs import speed_up
from benchmarks.job_runs import Outcome
from benchmarks.large import MILLION, SOME, TEN_MILLION
from benchmarks.processes import NNSEMBED, run_quietly
from benchmarks.rows import Row, at_most, size_row, time_row
from benchmarks.workbench import Workbench
from nnsembed.bench.timing import interleaved, timed

_SINGLE_UPDATES, _ROUNDS, _SCORED = 5000, 100, 500


def updates(bench: Workbench) -> Iterator[Row]:
    """Single points, small files of points, and a hundred rounds that each replace 1%."""
    (points, queries), (spare, _) = bench.arrays(MILLION.data), bench.arrays(TEN_MILLION.data)
    with tempfile.TemporaryDirectory() as name:
        file, manifest = Path(name) / "index.msgpack", Path(name) / "shards" / "index.msgpack"
        manifest.parent.mkdir()
        nnsembed.build(points, p=MILLION.p).save(file)
        nnsembed.build(points, p=MILLION.p, shards=8, output=manifest)
        yield from _single_points(nnsembed.load(file), spare, queries[:SOME])
        for what, path in {"one file": file, "8 shards": manifest}.items():
            yield _after_many_rounds(f"{MILLION} in {what}", path, spare, queries[:SOME])
        yield _ten_points(file, spare[:10])
        yield from _bytes_written(manifest, spare[: len(points) // 1000])


def _single_points(index: nnsembed.Index, spare: np.ndarray, queries: np.ndarray) -> Iterator[Row]:
    hundred = 100 * interleaved([partial(index.query, queries, threads=1)], 3)[0] / len(queries)
    count = min(_SINGLE_UPDATES, len(index) // 100)
    tasks: dict[str, tuple[Callable[..., object], Iterable[object]]] = {
        "add": (index.add, spare[:count]),
        "remove": (index.remove, range(0, 7 * count, 7)),
    }
    for verb, (update, items) in tasks.items():
        each = sum(timed(partial(update, item, threads=1))[1] for item in items) / count
        what = f"{MILLION}, `Index.{verb}` of one point"
        yield time_row(what, each, "100 queries of a batch", hundred, at_most(1))


def _after_many_rounds(what: str, path: Path, spare: np.ndarray, queries: np.ndarray) -> Row:
    """The merge policy works in cycles, so the last dozen rounds are timed and the worst counts."""
    index, fresh, rng = nnsembed.load(path), nnsembed.load(path), np.random.default_rng(0)
    size, pairs = len(index) // _ROUNDS, []
    for done in range(_ROUNDS):
        index.remove(rng.choice(index.ids, size, replace=False))
        index.add(spare[done * size : (done + 1) * size])
        if done >= _ROUNDS - 12 and done % 2:
            asks = [partial(each.query, queries, threads=1) for each in (index, fresh)]
            recalls = _recall(index, queries), _recall(fresh, queries)
            pairs.append(list(map(Outcome, interleaved(asks, 3), recalls)))
    ours, theirs = max(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)
    return speed_up(
        f"{what}, {len(queries):,} queries after the rounds", ours, "fresh", theirs, 0.7
    )


def _recall(index: nnsembed.Index, queries: np.ndarray) -> float:
    reach = index.query(queries[:_SCORED], exact=True).distances[:, -1:]
    return float(np.mean(index.query(queries).distances[:_SCORED] <= reach * (1 + 1e-9)))


def _ten_points(file: Path, points: np.ndarray) -> Row:
    np.save(new := file.with_name("new.npy"), points)

    def copy_and_sync() -> None:
        with Path(shutil.copyfile(file, file.with_name("draft"))).open("rb") as copy:
            os.fsync(copy.fileno())
        file.with_name("draft").replace(file.with_name("copy"))

    commands = ["add", str(file), str(new), "--threads", "1"], ["add", "--help"]
    add, start = (partial(run_quietly, [*NNSEMBED, *command]) for command in commands)
    adding, starting, copying = interleaved([add, start, copy_and_sync], 5)
    what = f"{MILLION}, `add` of ten points, less start-up"
    return time_row(what, adding - starting, "copying and syncing", copying, at_most(2))


def _bytes_written(manifest: Path, points: np.ndarray) -> Iterator[Row]:
    """The most that any of twenty updates in a row writes."""
    for verb in ("add", "remove"):
        written = []
        for done in range(20):
            index, before = nnsembed.load(manifest), _files_in(manifest.parent)
            if verb == "add":
                index.add(points + np.float32(1e-3 * done))
            else:
                index.remove(index.ids[::1000])
            index.save(manifest)
            after = _files_in(manifest.parent)
            written.append(sum(size for key, size in after.items() if key not in before))
        what = f"{MILLION} in 8 shards, written by `{verb}` of 0.1%"
        yield size_row(what, max(written), "all the files", sum(after.values()), at_most(0.02))


def _files_in(folder: Path) -> dict[tuple[str, int], int]:
    return {(path.name, path.stat().st_mtime_ns): path.stat().st_size for path in folder.iterdir()}
