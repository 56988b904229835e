"""Queries as users ask them, and answers by id and label."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.arrays import Answers
from nnsembed.errors import NnsembedWarning
from nnsembed.index.names import Chosen, is_mask
from nnsembed.index.options import (
    Question,
    Selection,
    check_allowed,
    check_near_alone,
    make_request,
    whole_number,
)
from nnsembed.index.searchable import Searchable
from nnsembed.index.shortcut import Shortcut
from nnsembed.index.sparse import SparseContents
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import thread_count
from nnsembed.spaces import Space
from nnsembed.spaces.base import check_exponent
from nnsembed.spaces.tables import matched


class Searcher:
    """What an index and a one-step job have in common."""

    def __init__(self, contents: Searchable | SparseContents) -> None:
        self._contents = contents

    def __len__(self) -> int:
        return len(self._contents.points)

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
        if is_plain and type(queries) is np.ndarray and (shortcut := self._shortcut()):
            if threads is not None:
                thread_count(threads)
            if found := shortcut.answer(queries, k, recall, effort, allow):
                return found
        if near:
            check_near_alone(
                k, exact, recall=recall, effort=effort, within=within, allow=allow, c=c, p=p
            )
        request = make_request(1 if near else k, recall, effort, exact, within, c)
        question = Question(request, near, self._allowed(allow, by), self._exponent(p))
        return self._answer(self._check(queries), question, threads)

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
        """The k nearest other points of every indexed point: a row for each of `ids`."""
        k = whole_number("k", k)
        request = make_request(k + 1, recall, effort, exact, None, c)
        return self._answer_own_points(k, Question(request, p=self._exponent(p)), threads)

    def _shortcut(self) -> Shortcut | None:
        return self._contents.shortcut

    def _exponent(self, p: float | str | None) -> float | None:
        return None if p is None else self._space.with_p(check_exponent(p)).p

    def _check(self, points: ArrayLike) -> np.ndarray:
        is_array = isinstance(points, np.ndarray)
        return self._space.check(points if is_array else matched(points, self.column_names))

    def _points(self, ids: np.ndarray) -> Any:
        contents = self._contents
        return contents.points[contents.names.rows_of(ids, must_exist=True)]

    def _allowed(self, allow: Selection | None, by: str | None) -> Chosen | None:
        if allow is None and by is None:
            return None
        chosen = check_allowed(allow, by, len(self))
        self._doubt_ids(chosen, by)
        return chosen

    def _doubt_ids(self, chosen: Chosen | None, by: str | None) -> None:
        if (
            by is None
            and isinstance(chosen, np.ndarray)
            and not is_mask(chosen)
            and self._could_be_labels(chosen)
        ):
            message = (
                'whole numbers were taken as ids, but could be labels: pass by="ids" or by="labels"'
            )
            warnings.warn(message, NnsembedWarning, stacklevel=4)

    def _could_be_labels(self, ids: np.ndarray) -> bool:
        return self._contents.names.could_be_labels(ids)

    def _answer(self, queries: np.ndarray, question: Question, threads: int | None) -> Neighbours:
        contents, request, threads = self._contents, question.request, thread_count(threads)
        if question.near:
            return _named(contents, contents.search_near(queries, threads), 1)
        if question.allow is not None:
            allowed = contents.names.rows_among(question.allow, must_exist=False)
            request = request._replace(allowed=allowed)
        return _named(contents, contents.search(queries, request, question.p, threads), request.k)

    def _answer_own_points(self, k: int, question: Question, threads: int | None) -> Neighbours:
        """The request is for one more than `k`, since a point finds itself."""
        contents = self._contents
        answers = contents.search_own(question.request, question.p, thread_count(threads))
        others = answers.rows != np.arange(len(contents.points))[:, None]
        return _named(contents, answers.keep(others, min(k, answers.rows.shape[1])), k)


def _named(contents: Searchable | SparseContents, answers: Answers, k: int | None) -> Neighbours:
    """Rows as ids and labels, padded to `k` columns."""
    if k is not None:
        answers = answers.padded(k)
    names, rows = contents.names, answers.rows
    ids, labels = names.ids_at(rows), names.labels_at(rows)
    return Neighbours(ids, answers.distances, answers.evaluations, labels)
