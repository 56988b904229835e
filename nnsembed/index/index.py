"""The index: a searcher that can be updated, saved and described."""

import threading
from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import DataError
from nnsembed.index import document as index_file
from nnsembed.index.contents import Contents
from nnsembed.index.description import describe
from nnsembed.index.labels import Labels
from nnsembed.index.options import (
    Selection,
    check_selection,
)
from nnsembed.index.searcher import Searcher
from nnsembed.index.sparse import SparseContents
from nnsembed.parallel import thread_count
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.storage.container import write_document


class Index(Searcher):
    """Points under one norm, ready for queries. Get one from `build` or `load`.

    Any number of threads may query at once, also during an update: a query sees the points as
    they were when it began.
    """

    _contents: Contents | SparseContents

    def __init__(self, contents: Contents | SparseContents) -> None:
        super().__init__(contents)
        self._updating = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (index_file.VERSION, index_file.to_document(self._contents))

    def __repr__(self) -> str:
        space = self._space
        shape = " x ".join(map(str, space.shape))
        return (
            f"<nnsembed.Index of {len(self)} points of shape {shape}, {space.name} p={space.p:g}>"
        )

    def points(self, ids: ArrayLike) -> Any:
        """A copy of the points with these ids, as they were given: (*ids.shape, *point.shape).

        An index of sparse rows gives a SciPy CSR array, with a row for each id.
        """
        wanted = np.asarray(ids)
        if wanted.size and wanted.dtype.kind not in "iu":
            raise DataError("points takes whole-number ids, such as those that a query returns")
        found = self._points(wanted.astype(np.int64).ravel())
        if isinstance(found, SparseRows):
            return found.to_scipy()
        return found.reshape(wanted.shape + (self._space.given_shape or self._space.shape))

    def add(
        self,
        points: ArrayLike,
        *,
        labels: Iterable[object] | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """Append points, and return their ids. On any error the index stays as it was."""
        with self._updating:
            old, checked = self._contents, self._check(points)
            if len(checked):
                new_labels = None if labels is None else Labels.of(labels, len(checked))
                self._contents = old.with_added(checked, new_labels, thread_count(threads))
            return np.arange(old.names.next_id, self._contents.names.next_id)

    def remove(self, ids: Selection, *, by: str | None = None, threads: int | None = None) -> None:
        """Drop the points with these ids, or with these labels. No other id changes.

        Args:
            by: "ids" or "labels", for whole numbers that could be either.
        """
        chosen = check_selection(ids, by)
        with self._updating:
            self._doubt_ids(chosen, by)
            dropped = self._contents.names.rows_among(chosen, must_exist=True)
            if dropped.all():
                raise DataError("that would remove every point: delete the index instead")
            if dropped.any():
                self._contents = self._contents.with_only(~dropped, thread_count(threads))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the index as one msgpack file, atomically."""
        write_document(
            path, index_file.FORMAT, index_file.VERSION, index_file.to_document(self._contents)
        )

    def info(self) -> dict[str, Any]:
        """The norm, sizes, forest, typical distances, calibration and guarantee, fit for JSON."""
        return describe(self._contents)


def _unpickle(version: int, document: dict[str, Any]) -> Index:
    if version > index_file.VERSION:
        raise DataError("this index was pickled by a newer nnsembed: upgrade nnsembed")
    return Index(index_file.from_document(document, version))
