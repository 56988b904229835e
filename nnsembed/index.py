"""The index: build, query, add, remove, save and load."""

import threading
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsembed import index_file
from nnsembed.arrays import NONE, Answers
from nnsembed.contents import Contents, Names, Recipe
from nnsembed.errors import DataError, UsageError
from nnsembed.forest.guarantee import Guarantee
from nnsembed.labels import Labels
from nnsembed.limits import require_memory
from nnsembed.neighbours import Neighbours
from nnsembed.options import Selection, check_near_alone, make_request, selected_rows, whole_number
from nnsembed.parallel import thread_count
from nnsembed.progress import Progress
from nnsembed.search.building import MOST_PROBES
from nnsembed.spaces import Space, space_for
from nnsembed.spaces.ruler import Ruler
from nnsembed.spaces.values import as_numbers, detached
from nnsembed.storage.container import malformed_as_data_error, read_document, write_document


class Index:
    """Points under one norm, ready for queries. Get one from `build` or `load`.

    Any number of threads may query at once, also during an update: a query sees the points as
    they were when it began.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        self._updating = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (index_file.VERSION, index_file.to_document(self._contents))

    def __len__(self) -> int:
        return len(self._contents.points)

    def __repr__(self) -> str:
        space = self._space
        shape = " x ".join(map(str, space.shape))
        return (
            f"<nnsembed.Index of {len(self)} points of shape {shape}, {space.name} p={space.p:g}>"
        )

    @property
    def ids(self) -> np.ndarray:
        """The ids in use, rising: (n,) int64. A point keeps its id for good."""
        return self._contents.names.ids.copy()

    @property
    def labels(self) -> list[str] | None:
        """The label of each of `ids`, if the points have labels."""
        labels = self._contents.names.labels
        return None if labels is None else list(labels)

    @property
    def column_names(self) -> list[str] | None:
        """The header of the table that the points came from, if it had one."""
        columns = self._contents.names.columns
        return columns and list(columns)

    @property
    def _space(self) -> Space:
        return self._contents.space

    def query(
        self,
        queries: ArrayLike,
        k: int | None = None,
        *,
        recall: float | None = None,
        effort: int | None = None,
        exact: bool = False,
        near: bool = False,
        within: float | None = None,
        allow: Selection | None = None,
        threads: int | None = None,
    ) -> Neighbours:
        """Find each query's nearest points. The result is (m, k), even for a single query.

        Args:
            queries: (m, d) vectors or (m, a, b) matrices, or just one.
            k: how many neighbours. The default is 10, or as many as there are with `within`.
            recall: the share of the true neighbours to find, on average. The default is 0.95.
            effort: instead of a recall, about how many more than k points to look around.
            exact: scan every point.
            near: find one point within c * radius, as guaranteed by `build(radius=...)`.
            within: return only points at this distance or less.
            allow: search only these ids, or these labels. Unknown ones match nothing.
            threads: by default, one for each CPU that this process may use.
        """
        contents, threads = self._contents, thread_count(threads)
        if near:
            check_near_alone(k, exact, recall=recall, effort=effort, within=within, allow=allow)
            return _named(contents, contents.search_near(contents.space.check(queries), threads), 1)
        request = make_request(k, recall, effort, exact, within)
        if allow is not None:
            request = request._replace(
                allowed=selected_rows(contents.names, allow, must_exist=False)
            )
        answers = contents.search(contents.space.check(queries), request, threads)
        return _named(contents, answers, request.k)

    def neighbour_graph(
        self,
        k: int = 10,
        *,
        recall: float | None = None,
        effort: int | None = None,
        exact: bool = False,
        threads: int | None = None,
    ) -> Neighbours:
        """The k nearest other points of every indexed point: a row for each of `ids`."""
        contents, k = self._contents, whole_number("k", k)
        request = make_request(k + 1, recall, effort, exact, None)
        answers = contents.search(contents.points, request, thread_count(threads))
        others = answers.rows != np.arange(len(contents.points))[:, None]
        return _named(contents, answers.keep(others, min(k, answers.rows.shape[1])), k)

    def add(
        self,
        points: ArrayLike,
        *,
        labels: Iterable[object] | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """Append points, and return their ids. On any error the index stays as it was."""
        with self._updating:
            old, checked = self._contents, self._space.check(points)
            if len(checked):
                new_labels = None if labels is None else Labels.of(labels, len(checked))
                self._contents = old.with_added(checked, new_labels, thread_count(threads))
            return np.arange(old.names.next_id, self._contents.names.next_id)

    def remove(self, ids: Selection, *, threads: int | None = None) -> None:
        """Drop the points with these ids, or with these labels. No other id changes."""
        with self._updating:
            dropped = selected_rows(self._contents.names, ids, must_exist=True)
            if dropped.any():
                self._contents = self._contents.with_only(~dropped, thread_count(threads))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the index as one msgpack file, atomically."""
        write_document(
            path, index_file.FORMAT, index_file.VERSION, index_file.to_document(self._contents)
        )

    def info(self) -> dict[str, Any]:
        """The norm, sizes, forest, typical distances, calibration and guarantee, fit for JSON."""
        return index_file.describe(self._contents)


def build(
    data: ArrayLike,
    *,
    norm: str = "lp",
    p: float | str = 2,
    seed: int = 0,
    threads: int | None = None,
    shape: tuple[int, int] | str | None = None,
    labels: Iterable[object] | None = None,
    weights: ArrayLike | None = None,
    calibrate: ArrayLike | None = None,
    radius: float | None = None,
    c: float = 2.0,
    success: float = 0.95,
    hash: str = "l2",
    column_names: Sequence[str] | None = None,
    progress: bool = False,
) -> Index:
    """Index `data`. A point's id is its row. The same data and seed give the same index.

    Args:
        data: (n, d) vectors or (n, a, b) matrices. It is copied, unless it is a read-only
            memory map.
        norm: "lp" for vectors, "schatten" for matrices.
        p: any number from 1 to inf.
        threads: by default, one for each CPU that this process may use.
        shape: (a, b), if matrices come as flat rows.
        labels: a name for each point, kept as text.
        weights: one for each column: the distance is (sum w |x - y|^p)^(1/p).
        calibrate: sample queries, if real ones will not resemble the data.
        radius: also build the structure behind `query(near=True)`. If a point lies within the
            radius, one within `c` times it is found with probability at least `success`.
        hash: that structure's hash family, "l2" or "l1".
        column_names: lets the command line match a query file's columns by name.
        progress: show progress bars on stderr.
    """
    threads, seed = thread_count(threads), whole_number("seed", seed, least=0)
    guarantee = None if radius is None else Guarantee(float(radius), float(c), float(success), hash)
    if norm == "schatten" and guarantee and guarantee.hash == "l1":
        raise UsageError("--hash l1 applies to --norm lp only: matrices embed into l_2")
    given = as_numbers(data)
    space, points = space_for(given, norm=norm, p=p, shape=shape, weights=weights)
    names = Names(
        ids=np.arange(len(points)),
        next_id=len(points),
        labels=None if labels is None else Labels.of(labels, len(points)),
        columns=None if column_names is None else [str(name) for name in column_names],
    )
    recipe = Recipe(seed, guarantee, None if calibrate is None else _sample(space, calibrate, seed))
    ruler = Ruler(space, detached(points, given))
    return Index(Contents.build(ruler, names, recipe, threads, Progress(progress)))


def load(path: str | PathLike[str]) -> Index:
    """Open an index file. Its checksums are verified, and its arrays are mapped, not copied."""
    document = read_document(path, {index_file.FORMAT: index_file.VERSION})
    with malformed_as_data_error(path):
        return Index(index_file.from_document(document))


def _unpickle(version: int, document: dict[str, Any]) -> Index:
    if version > index_file.VERSION:
        raise DataError("this index was pickled by a newer nnsembed: upgrade nnsembed")
    return Index(index_file.from_document(document))


def _sample(space: Space, queries: ArrayLike, seed: int) -> np.ndarray:
    checked = space.check(queries)
    if not len(checked):
        raise DataError("there are no queries to calibrate on")
    return checked[np.random.default_rng(seed).permutation(len(checked))[:MOST_PROBES]]


def _named(contents: Contents, answers: Answers, k: int | None) -> Neighbours:
    """Rows as ids and labels, padded to `k` columns."""
    if k is not None and answers.rows.shape[1] != k:
        require_memory(32 * len(answers.rows) * k, f"a result with {k} columns")
        answers = answers.keep(answers.rows != NONE, k)
    names, rows = contents.names, answers.rows
    ids = np.where(rows == NONE, NONE, names.ids[rows])
    labels = None if names.labels is None else names.labels.at(rows)
    return Neighbours(
        ids,
        answers.distances,
        answers.evaluations,
        labels,
    )
