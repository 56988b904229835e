"""The index as its users see it. It checks their options, and asks its current snapshot."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import DataError
from nnsembed.index import document as index_file
from nnsembed.index import results
from nnsembed.index.description import describe
from nnsembed.index.labels import Labels
from nnsembed.index.options import (
    Selection,
    check_allowed,
    check_near_alone,
    check_selection,
    doubt_ids,
    make_request,
    whole_number,
)
from nnsembed.index.rows import unknown_id
from nnsembed.index.snapshot import Snapshot
from nnsembed.index.updates import Update, purged
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import thread_count
from nnsembed.planning.plans import Request
from nnsembed.spaces import Space
from nnsembed.spaces.base import check_exponent
from nnsembed.spaces.sparse_rows import stacked
from nnsembed.spaces.tables import matched
from nnsembed.storage.atomic import atomic_write, is_stream
from nnsembed.storage.container import write_document

Result = TypeVar("Result")


class Index:
    """Points under one norm, ready for queries. Get one from `build` or `load`.

    Any number of threads may query at once, also during an update: a query sees the points as
    they were when it began.
    """

    # It is None where the segments lie elsewhere, and are reached through `_ask`.
    _snapshot: Snapshot | None = None
    _space: Space
    _columns: list[str] | None
    _folder: Path | None = None  # It was loaded from there, so large updates may use that disk.
    _purge_threads: int | None = None

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._space, self._columns = snapshot.recipe.space, snapshot.recipe.columns
        self._updating = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (index_file.VERSION, index_file.to_document(self._purged("pickle")))

    def __repr__(self) -> str:
        space, shape = self._space, " x ".join(map(str, self._space.shape))
        return (
            f"<nnsembed.Index of {len(self)} points of shape {shape}, {space.name} p={space.p:g}>"
        )

    def __len__(self) -> int:
        return sum(self._ask(len))

    @property
    def ids(self) -> np.ndarray:
        """The ids in use, rising: (n,) int64. A point keeps its id for good."""
        return np.concatenate(self._ask(Snapshot.ids))

    @property
    def labels(self) -> list[str] | None:
        """The label of each of `ids`, if the points have labels."""
        parts = [part for part in self._ask(Snapshot.labels) if part is not None]
        return list(chain.from_iterable(parts)) if parts else None

    @property
    def column_names(self) -> list[str] | None:
        """The header of the table that the points came from, if it had one."""
        return self._columns and list(self._columns)

    def query(
        self,
        queries: ArrayLike,
        k: int | None = None,
        *,
        recall: float | None = None,
        effort: int | None = None,
        exact: bool = False,
        c: float | None = None,
        p: float | str | None = None,
        near: bool = False,
        within: float | None = None,
        allow: Selection | None = None,
        by: str | None = None,
        threads: int | None = None,
    ) -> Neighbours:
        """Find each query's nearest points. The result is (m, k), even for a single query.

        Args:
            queries: (m, d) vectors or (m, a, b) matrices, or just one. They may be sparse. The
                columns of a pandas or Polars table are matched by name.
            k: how many neighbours. The default is 10, or as many as there are with `within`.
            recall: the share of the true neighbours to find, on average. The default is 0.95.
            effort: instead of a recall, about how many more than k points to look around.
            exact: find the true neighbours.
            c: prove that each j-th distance is at most c times the true j-th. 1 is `exact`.
            p: another exponent than the index's. The first request for a recall measures it.
            near: find one point within c * radius, as guaranteed by `build(radius=...)`.
            within: return only points at this distance or less.
            allow: search only these ids, or these labels; unknown ones match nothing. Or a bool
                for each of `ids`.
            by: "ids" or "labels", if `allow` holds whole numbers that could be either.
            threads: by default, one for each CPU that this process may use.
        """
        is_plain = within is c is p is by is None and exact is near is False
        if is_plain and type(queries) is np.ndarray and (snapshot := self._snapshot) is not None:
            if threads is not None:
                thread_count(threads)
            if found := snapshot.search_one(queries, k, recall, effort, allow):
                return found
        request = self._request(k, recall, effort, exact, c, p, near, within, allow, by)
        return self._search(self._check(queries), request, threads)

    def neighbour_graph(
        self,
        k: int = 10,
        *,
        recall: float | None = None,
        effort: int | None = None,
        exact: bool = False,
        c: float | None = None,
        p: float | str | None = None,
        threads: int | None = None,
    ) -> Neighbours:
        """Find the k nearest other points of every indexed point: a row for each of `ids`."""
        request = make_request(whole_number("k", k), recall, effort, exact, None, c)
        parts = self._graph_blocks(request._replace(p=self._exponent(p)), threads)
        return results.stacked([found for found, _ in parts])

    def points(self, ids: ArrayLike) -> Any:
        """Copy the points with these ids, as they were given: (*ids.shape, *point.shape).

        An index of sparse rows gives a SciPy CSR array, with a row for each id.
        """
        wanted = np.asarray(ids)
        if wanted.size and wanted.dtype.kind not in "iu":
            raise DataError("points takes whole-number ids, such as those that a query returns")
        found = self._points(wanted.astype(np.int64).ravel())
        if self._space.is_sparse:
            return found.to_scipy()
        return found.reshape(wanted.shape + (self._space.given_shape or self._space.shape))

    def add(
        self,
        points: ArrayLike,
        *,
        labels: Iterable[object] | None = None,
        replace: bool = False,
        threads: int | None = None,
    ) -> np.ndarray:
        """Append points, and return their ids. On any error the index stays as it was.

        Args:
            replace: also remove the points that have the labels of the new ones.
        """
        with self._updating:
            update, checked = self._update("add", threads), self._check(points)
            if len(checked):
                new_labels = None if labels is None else Labels.of(labels, len(checked))
                self._snapshot = update.adding(checked, new_labels, bool(replace))
            return update.old.next_id + np.arange(len(checked))

    def remove(
        self,
        ids: Selection,
        *,
        by: str | None = None,
        ignore_missing: bool = False,
        threads: int | None = None,
    ) -> None:
        """Drop the points with these ids, or with these labels. No other id changes.

        Args:
            by: "ids" or "labels", for whole numbers that could be either.
            ignore_missing: skip those that name no point, which are otherwise an error.
        """
        with self._updating:
            update, chosen = self._update("remove", threads), check_selection(ids, by)
            doubt_ids(chosen, by, self._could_be_labels)
            self._snapshot = update.removing(chosen, bool(ignore_missing))

    def compact(self, *, threads: int | None = None) -> None:
        """Build it anew from its own points, as updates do by themselves once many have come.

        No id changes, and nothing of a removed point remains.
        """
        with self._updating:
            self._snapshot = self._update("compact", threads).compacting()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the index as one msgpack file, atomically. Removed points are left out.

        An index of shards writes its manifest, and only those shards that have changed.
        """
        with self._updating:
            old, threads = self._whole("save"), thread_count(self._purge_threads)
            if Update(old, threads).is_large and not is_stream(os.fspath(path)):
                with atomic_write(path) as file:
                    writer = index_file.SegmentWriter(file, old.recipe, len(old.segments))
                    writer.finish(new := purged(old, threads, writer.keep))
            else:
                document = index_file.to_document(new := purged(old, threads))
                write_document(path, index_file.FORMAT, index_file.VERSION, document)
            self._snapshot = new

    def info(self) -> dict[str, Any]:
        """Describe the norm, sizes, methods, typical distances and guarantee, fit for JSON."""
        return describe(self._whole("info"))

    def _request(
        self,
        k: int | None,
        recall: float | None,
        effort: int | None,
        exact: bool,
        c: float | None,
        p: float | str | None = None,
        near: bool = False,
        within: float | None = None,
        allow: Selection | None = None,
        by: str | None = None,
    ) -> Request:
        if near:
            others = {"recall": recall, "effort": effort, "within": within, "allow": allow}
            check_near_alone(k, exact, **others, c=c, p=p)
        request = make_request(1 if near else k, recall, effort, exact, within, c)
        if allow is not None or by is not None:
            request = request._replace(allow=check_allowed(allow, by, len(self)))
            doubt_ids(request.allow, by, self._could_be_labels)
        if near or p is not None:
            request = request._replace(near=bool(near), p=self._exponent(p))
        return request

    def _ask(self, question: Callable[[Snapshot], Result]) -> list[Result]:
        """Put a question to every part of the index, and return the answers by rising id."""
        return [question(self._whole("query"))]

    def _whole(self, verb: str) -> Snapshot:
        """Return all the segments, for something that needs them in this process."""
        assert self._snapshot is not None
        return self._snapshot

    def _update(self, verb: str, threads: int | None) -> Update:
        update = Update(self._whole(verb), thread_count(threads), self._folder)
        self._purge_threads = threads
        return update

    def _graph_blocks(
        self, request: Request, threads: int | None
    ) -> Iterator[tuple[Neighbours, np.ndarray]]:
        """Yield the neighbour graph in blocks, each with the ids of its rows."""
        request = request._replace(k=(request.k or 0) + 1)  # A point finds itself too.
        index = self if self._snapshot is None else Index(self._snapshot)  # It sees no update.
        for points, ids, live in index._own_queries(request.k or 1):
            found = results.without_own(index._search(points, request, threads), ids)
            yield (found, ids) if live is None else (results.only(found, live), ids[live])

    def _own_queries(self, k: int) -> Iterator[tuple[Any, np.ndarray, np.ndarray | None]]:
        return self._whole("query").own_queries(k)

    def _purged(self, verb: str) -> Snapshot:
        """The index keeps the purged segments too, so that it answers as its copy will."""
        with self._updating:
            self._snapshot = purged(self._whole(verb), thread_count(self._purge_threads))
            return self._snapshot

    def _search(self, queries: Any, request: Request, threads: int | None) -> Neighbours:
        """A neighbour ranks at least as high within its own part, so the recall carries over."""
        parts = self._ask(partial(search_snapshot, queries, request, threads))
        return results.padded(results.merged(parts, request.k), request.k)

    def _points(self, ids: np.ndarray) -> Any:
        parts = self._ask(partial(Snapshot.points, ids=np.unique(ids)))
        known, points = zip(*chain.from_iterable(parts), strict=True)
        rising = np.concatenate(known)
        if not (is_known := np.isin(ids, rising)).all():
            raise unknown_id(ids[~is_known][0])
        return stacked(list(points))[np.searchsorted(rising, ids)]

    def _could_be_labels(self, ids: np.ndarray) -> bool:
        return any(self._ask(partial(Snapshot.could_be_labels, ids=ids)))

    def _exponent(self, p: float | str | None) -> float | None:
        return None if p is None else self._space.with_p(check_exponent(p)).p

    def _check(self, points: ArrayLike) -> Any:
        is_array = isinstance(points, np.ndarray)
        return self._space.check(points if is_array else matched(points, self._columns))


def search_snapshot(
    queries: Any, request: Request, threads: int | None, snapshot: Snapshot
) -> Neighbours:
    """The threads are counted here, which on a cluster is the worker."""
    return snapshot.search(queries, request, thread_count(threads))


def _unpickle(version: int, document: dict[str, Any]) -> Index:
    if version > index_file.VERSION:
        raise DataError("this index was pickled by a newer nnsembed: upgrade nnsembed")
    return Index(index_file.from_document(document | {"version": version}))
