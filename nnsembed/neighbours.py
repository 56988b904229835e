"""The results of a query."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.errors import DataError, UsageError
from nnsembed.labels import Labels, is_whole


class Audit(NamedTuple):
    """What exact answers to some queries of a batch have shown.

    Attributes:
        recall: the recall of those queries, at the effort that the batch got.
        interval: the 95% interval for the recall of the whole batch.
        queries: how many were answered exactly.
        effort_factor: the batch's effort over the usual one, or inf if it had to be exact.
    """

    recall: float
    interval: tuple[float, float]
    queries: int
    effort_factor: float


class Frame(NamedTuple):
    """What a table or a graph needs to know beside the neighbours."""

    id_count: int = 0  # Every id is below it.
    label_type: str | None = None  # It is None if the points have no labels.
    query_count: int = 0
    own_ids: np.ndarray | None = None  # The queries are the points with these rising ids,
    own_labels: Labels | None = None  # and with these labels.


@dataclass(frozen=True)
class Pairs:
    """An entry for each query and neighbour, with no padding: by query, and then nearest first.

    Attributes:
        queries: (n,) int64, the query's row. Among the index's own points, it is the lower id.
        ids: (n,) int64.
        distances: (n,) float64.
        labels: (n,) objects, each a str; None if the index has no labels.
    """

    queries: np.ndarray
    ids: np.ndarray
    distances: np.ndarray
    labels: np.ndarray | None = None
    _frame: Frame = field(default=Frame(), repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.ids)

    def to_pandas(self, query_labels: Iterable[object] | None = None) -> Any:
        """Make a DataFrame with the columns that the command line writes.

        Args:
            query_labels: a name for each query. The index's own points bring theirs.
        """
        try:
            import pandas as pd
        except ImportError:
            raise UsageError("to_pandas needs pandas: run pip install pandas") from None
        frame, queries = self._frame, self.queries
        ranks = np.arange(1, len(self) + 1) - np.searchsorted(queries, queries)
        table = {"query": queries, "rank": ranks, "id": self.ids, "distance": self.distances}
        if self.labels is not None:
            table["label"] = _typed(self.labels, frame.label_type)
        rows = queries if frame.own_ids is None else np.searchsorted(frame.own_ids, queries)
        if query_labels is not None:
            if len(names := pd.Series(query_labels)) != frame.query_count:
                raise DataError(
                    f"there are {len(names)} labels for {frame.query_count} queries: give one each"
                )
            table["query_label"] = names.array.take(rows)
        elif frame.own_labels:
            table["query_label"] = _typed(frame.own_labels.at(rows), frame.label_type)
        return pd.DataFrame(table)

    def to_sparse(self) -> Any:
        """Make a SciPy CSR array of distances, with a row for each query and a column for each id.

        Rows run nearest first, and a distance of 0 is stored. Among the index's own points the
        rows go by id too, so the array is square.
        """
        from scipy.sparse import csr_array

        frame = self._frame
        columns = max(frame.id_count, int(self.ids.max(initial=0)) + 1)
        rows = frame.query_count if frame.own_ids is None else columns
        starts = np.searchsorted(self.queries, np.arange(rows + 1))
        return csr_array((self.distances.copy(), self.ids.copy(), starts), (rows, columns))


def _typed(labels: np.ndarray, type_: str | None) -> np.ndarray:
    """Whole-number ids become integers again, unless one was missing."""
    if not (type_ and is_whole(type_) and all(labels)):
        return labels
    return np.frompyfunc(int, 1, 1)(labels) if "decimal" in type_ else labels.astype(type_)


@dataclass(frozen=True)
class Neighbours:
    """A row for each query: nearest first, ties by id, short rows padded with -1 and inf.

    It unpacks as `distances, ids`.

    Attributes:
        ids: (m, k) int64.
        distances: (m, k) float64, the true norm of each difference.
        distance_evaluations: (m,) int64, how many points each query was compared with. The product
            codes that only suggest entry points do not count.
        labels: (m, k) objects, each a str or None for padding; None if the index has no labels.
        audit: None if the answers are exact, an effort was given, or the queries were few.
    """

    ids: np.ndarray
    distances: np.ndarray
    distance_evaluations: np.ndarray
    labels: np.ndarray | None = None
    audit: Audit | None = None
    _frame: Frame = field(default=Frame(), repr=False, compare=False)
    # Answers that hold one point of each group carry those groups until they have been merged.
    _groups: np.ndarray | None = field(default=None, repr=False, compare=False)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.distances, self.ids))

    def to_pandas(self, query_labels: Iterable[object] | None = None) -> Any:
        """Make a DataFrame with a row for each neighbour. See `Pairs.to_pandas`."""
        return self._as_pairs().to_pandas(query_labels)

    def to_sparse(self) -> Any:
        """Make a SciPy CSR array of distances. See `Pairs.to_sparse`."""
        return self._as_pairs().to_sparse()

    def _as_pairs(self) -> Pairs:
        frame, real = self._frame._replace(query_count=len(self.ids)), np.nonzero(self.ids != NONE)
        queries = real[0] if frame.own_ids is None else frame.own_ids[real[0]]
        labels = None if self.labels is None else self.labels[real]
        return Pairs(queries, self.ids[real], self.distances[real], labels, frame)
