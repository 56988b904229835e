"""The index as its users see it. It checks their options, and asks its current snapshot."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any, TypedDict, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.arrays import NONE
from nnsembed.errors import DataError, UsageError
from nnsembed.flat import Flat
from nnsembed.index import document as index_file
from nnsembed.index import results
from nnsembed.index.description import describe
from nnsembed.index.options import (
    Selection,
    check_allowed,
    check_near_alone,
    check_selection,
    check_symmetric,
    doubt_ids,
    make_request,
    make_rule,
    whole_number,
    with_query_groups,
    with_radii,
)
from nnsembed.index.own_points import (
    OwnBlock,
    OwnQueries,
    each_pair_once,
    least_connected,
    own_blocks,
)
from nnsembed.index.ranges import flat_blocks
from nnsembed.index.rows import Tags, placed, unknown_id
from nnsembed.index.snapshot import Snapshot
from nnsembed.index.updates import Update, purged
from nnsembed.labels import TEXT, Labels, common_type
from nnsembed.neighbours import Frame, Neighbours, Pairs
from nnsembed.parallel import thread_count
from nnsembed.planning.plans import Request
from nnsembed.spaces import Space
from nnsembed.spaces.base import check_exponent
from nnsembed.spaces.sparse_rows import stacked
from nnsembed.spaces.tables import matched, unframed
from nnsembed.storage.atomic import atomic_write, is_stream
from nnsembed.storage.container import write_document

Result = TypeVar("Result")


class RangeOptions(TypedDict, total=False):
    """The keywords that `pairs` and `components` share with `neighbour_graph`."""

    recall: float | None
    effort: int | None
    exact: bool
    c: float | None
    p: float | str | None
    allow: Selection | None
    by: str | None
    group: str | None
    one_per_group: bool
    gap: int | None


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
        distance = space.metric.name if space.metric else f"{space.name} p={space.p:g}"
        return f"<nnsembed.Index of {len(self)} points of shape {shape}, {distance}>"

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
        groups: Iterable[object] | None = None,
        group: str | None = None,
        one_per_group: bool = False,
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
            within: return only points at this distance or less, in the metric's own units.
            allow: search only these ids, or these labels; unknown ones match nothing. Or a bool
                for each of `ids`.
            by: "ids" or "labels", if `allow` holds whole numbers that could be either.
            groups: each query's own group, for `group`.
            group: "same" searches only within a query's own group, and "other" only outside it.
            one_per_group: return the best point of each of the k nearest groups.
            threads: by default, one for each CPU that this process may use.
        """
        is_plain = within is c is p is by is groups is group is None
        is_plain = is_plain and near is one_per_group is False
        if is_plain and type(queries) is np.ndarray and (snapshot := self._snapshot) is not None:
            if threads is not None:
                thread_count(threads)
            if found := snapshot.search_one(queries, k, recall, effort, exact, allow):
                return found
        index = self._frozen()
        request = index._request(
            k, recall, effort, exact, c, p, near, within, allow, by, group, one_per_group
        )
        checked = index._check(queries)
        return index._answer(checked, with_query_groups(request, groups, len(checked)), threads)

    def neighbour_graph(
        self,
        k: int = 10,
        *,
        recall: float | None = None,
        effort: int | None = None,
        exact: bool = False,
        c: float | None = None,
        p: float | str | None = None,
        within: float | None = None,
        allow: Selection | None = None,
        by: str | None = None,
        group: str | None = None,
        one_per_group: bool = False,
        gap: int | None = None,
        threads: int | None = None,
    ) -> Neighbours:
        """Find the k nearest other points of every indexed point: a row for each of `ids`.

        The keywords are those of `query`. Each point brings its own group.

        Args:
            gap: leave out the ids within so many of the point's own.
        """
        index, k = self._frozen(), whole_number("k", k)
        request = index._request(
            k, recall, effort, exact, c, p, False, within, allow, by, group, one_per_group, gap
        )
        return index._graph(request, threads)

    def pairs(
        self,
        queries: ArrayLike | None = None,
        *,
        within: ArrayLike,
        groups: Iterable[object] | None = None,
        threads: int | None = None,
        **options: Unpack[RangeOptions],
    ) -> Pairs:
        """Find all the points within a distance of each query, as flat arrays.

        Without `queries`, it finds each pair of indexed points once, the lower id first. Both must
        then pass `allow`. The keywords are those of `query` and `neighbour_graph`.

        Args:
            within: the distance, or one for each query.
        """
        index, has_radii = self._frozen(), np.ndim(within) > 0
        request = index._range_request(0 if has_radii else within, options)
        if queries is None:
            if has_radii or groups is not None:
                raise UsageError("groups, and a distance for each query, need queries")
            blocks = each_pair_once(index._linked_blocks(request, threads))
            found, own = zip(*((block.found, ids) for block, ids in blocks), strict=True)
            frame = index._own_frame(numbers := np.concatenate(own))
        else:
            if options.get("gap") is not None:
                raise UsageError(
                    "gap applies to the index's own points only: leave out the queries"
                )
            checked = index._check(queries)
            if has_radii:
                request = with_radii(request, within, len(checked), index._space)
            request = with_query_groups(request, groups, len(checked))
            search = partial(index._search, threads=threads)
            found = tuple(block.found for block in flat_blocks(search, checked, request))
            frame, numbers = (
                index._frame()._replace(query_count=len(checked)),
                np.arange(len(checked)),
            )
        flat = Flat.joined(found)
        labels = index._labels_of(flat.ids)
        names = None if labels is None else labels.at(np.arange(len(labels)))
        return Pairs(numbers.repeat(flat.counts), flat.ids, flat.distances, names, frame)

    def components(
        self, *, within: float, threads: int | None = None, **options: Unpack[RangeOptions]
    ) -> np.ndarray:
        """Give each of `ids` the least id that a chain of `pairs` connects it with: (n,) int64.

        It takes the keywords of `pairs`, and memory for the points only.
        """
        index = self._frozen()
        request = index._range_request(within, options)
        blocks = index._linked_blocks(request, threads, skips_copies=True)
        return least_connected(index.ids, ((block.found, ids) for block, ids in blocks))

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
        groups: Iterable[object] | None = None,
        replace: bool = False,
        threads: int | None = None,
    ) -> np.ndarray:
        """Append points, and return their ids. On any error the index stays as it was.

        Args:
            replace: also remove the points that have the labels of the new ones.
        """
        if self._columns is None and self._frame().label_type:
            points, labels = unframed(points, labels)
        with self._updating:
            update, checked = self._update("add", threads), self._check(points)
            if len(checked):
                tags = Tags.of(labels, groups, len(checked))
                self._snapshot = update.adding(checked, tags, bool(replace))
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
        recall: float | None = None,
        effort: int | None = None,
        exact: bool = False,
        c: float | None = None,
        p: float | str | None = None,
        near: bool = False,
        within: float | None = None,
        allow: Selection | None = None,
        by: str | None = None,
        group: str | None = None,
        one_per_group: bool = False,
        gap: int | None = None,
    ) -> Request:
        if near:
            others: dict[str, Any] = {
                "recall": recall,
                "effort": effort,
                "within": within,
                "allow": allow,
            }
            others |= {"group": group, "one_per_group": one_per_group or None}
            check_near_alone(k, exact, **others, c=c, p=p)
        request = make_request(1 if near else k, recall, effort, exact, within, c, self._space)
        if allow is not None or by is not None:
            request = request._replace(allow=check_allowed(allow, by, len(self)))
            doubt_ids(request.allow, by, self._could_be_labels)
        if group is not None or one_per_group or gap is not None:
            request = request._replace(rule=make_rule(group, one_per_group, gap, self._has_groups))
        if near or p is not None:
            request = request._replace(near=bool(near), p=self._exponent(p))
        return request

    def _range_request(self, within: Any, options: RangeOptions) -> Request:
        if unknown := options.keys() - RangeOptions.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        if within is None:
            raise UsageError("within must be a distance of 0 or more, not None")
        return self._request(None, within=within, **options)

    def _frozen(self) -> "Index":
        """Return a view that sees no update, for a job that asks several questions."""
        return Index(self._whole("query"))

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

    def _answer(self, queries: Any, request: Request, threads: int | None) -> Neighbours:
        results.require_room(len(queries), request.k or 0)
        found = self._search(queries, request, threads)
        return results.presented(found, self._frame(), self._labels_of)

    def _graph(self, request: Request, threads: int | None) -> Neighbours:
        results.require_room(len(self), request.k or 0)
        blocks, own = zip(*self._own_blocks(request, threads), strict=True)
        flat = Flat.joined([block.found for block in blocks])
        width = request.k or int(flat.counts.max())
        tables = flat.padded(flat.ids, width, NONE), flat.padded(flat.distances, width, np.inf)
        audit = results.weakest_audit(block.audit for block in blocks)
        found = Neighbours(*tables, flat.evaluations, audit=audit)
        return results.presented(found, self._own_frame(np.concatenate(own)), self._labels_of)

    def _own_blocks(
        self,
        request: Request,
        threads: int | None,
        parts: Iterable[OwnQueries] | None = None,
        skips_copies: bool = False,
    ) -> Iterator[OwnBlock]:
        """Yield the neighbours of all the points, or of some `parts` of them."""
        search = partial(self._search, threads=threads)
        parts = self._own_queries((request.k or 0) + 1) if parts is None else parts
        return own_blocks(
            search, parts, lambda ids: self._tags_of(ids).groups, request, skips_copies
        )

    def _linked_blocks(
        self, request: Request, threads: int | None, skips_copies: bool = False
    ) -> Iterator[OwnBlock]:
        """Yield the neighbours of those points alone that could be neighbours themselves."""
        check_symmetric(request)
        # Under a similarity, a distance of 0 does not mean a copy.
        parts, skips_copies = self._own_queries(1), skips_copies and not self._space.is_similarity
        if request.allow is not None:
            allowed = np.concatenate(self._ask(partial(Snapshot.allowed_ids, chosen=request.allow)))
            parts = ((points, ids, np.isin(ids, allowed)) for points, ids, _ in parts)
        return self._own_blocks(request, threads, parts, skips_copies)

    def _own_queries(self, k: int) -> Iterator[OwnQueries]:
        return self._whole("query").own_queries(k)

    def _frame(self) -> Frame:
        first, *others = frames = self._ask(attrgetter("frame"))
        if not others:
            return first
        label_type = first.label_type and (common_type(each.label_type for each in frames) or TEXT)
        return Frame(max(each.id_count for each in frames), label_type)

    def _own_frame(self, ids: np.ndarray) -> Frame:
        return Frame(*self._frame()[:2], len(ids), ids, self._labels_of(ids))

    def _tags_of(self, ids: np.ndarray) -> Tags:
        return placed([*chain.from_iterable(self._ask(partial(Snapshot.tags_of, ids=ids)))])

    def _labels_of(self, ids: np.ndarray) -> Labels | None:
        """They have the type of all the index's labels, whichever are asked for."""
        label_type = self._frame().label_type
        labels = self._tags_of(ids).labels if label_type else None
        return None if labels is None else Labels(labels.starts, labels.text, label_type)

    def _has_groups(self) -> bool:
        return any(self._ask(Snapshot.has_groups))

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
