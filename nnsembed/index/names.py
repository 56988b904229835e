"""How the user refers to rows and columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeGuard

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.errors import DataError
from nnsembed.index.labels import Labels

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")

Chosen = np.ndarray | set[str]  # a checked selection: int64 ids, a bool for each row, or labels


def is_mask(chosen: Chosen | None) -> TypeGuard[np.ndarray]:
    return isinstance(chosen, np.ndarray) and chosen.dtype == bool


def unknown_id(id_: int) -> DataError:
    return DataError(
        f"no point has the id {id_}" + ", which pads a short result" * bool(id_ == NONE)
    )


@dataclass(frozen=True, eq=False)
class Names:
    ids: np.ndarray  # (n,) int64, rising
    next_id: int  # ids are never used again
    labels: Labels | None
    columns: list[str] | None

    @classmethod
    def of(
        cls, count: int, width: int, labels: Iterable[object] | None, columns: Sequence[str] | None
    ) -> Self:
        """For `count` new points of `width` numbers each."""
        encoded = None if labels is None else Labels.of(labels, count)
        names = None if columns is None else [str(name) for name in columns]
        if names is not None and len(names) != width:
            raise DataError(f"there are {len(names)} column names for {width} columns")
        return cls(np.arange(count), count, encoded, names)

    def only(self, kept: np.ndarray) -> Self:
        return replace(self, ids=self.ids[kept], labels=self.labels and self.labels.only(kept))

    def followed_by(self, count: int, labels: Labels | None) -> Self:
        if (labels is None) != (self.labels is None):
            raise DataError(
                "the index has labels, so new points need them too: pass --labels"
                if labels is None
                else "the index has no labels, so new points cannot have any"
            )
        ids = np.append(self.ids, np.arange(self.next_id, self.next_id + count))
        names = replace(self, ids=ids, next_id=self.next_id + count)
        if labels is None or self.labels is None:
            return names
        return replace(names, labels=self.labels.followed_by(labels))

    def ids_at(self, rows: np.ndarray) -> np.ndarray:
        """Padding stays padding."""
        if self.are_rows:
            return rows.astype(np.int64)
        return np.where(rows == NONE, NONE, self.ids[rows])

    def labels_at(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.labels is None else self.labels.at(rows)

    def rows_among(self, chosen: Chosen, *, must_exist: bool) -> np.ndarray:
        """A bool for each row: whether its id or its label is among the `chosen`."""
        if isinstance(chosen, set):
            return self._by_label(chosen, must_exist)
        if is_mask(chosen):
            return chosen
        mask = np.zeros(len(self.ids), bool)
        mask[self.rows_of(chosen, must_exist=must_exist)] = True
        return mask

    def rows_of(self, ids: np.ndarray, *, must_exist: bool) -> np.ndarray:
        """Those of the ids that are in use."""
        rows = (ids if self.are_rows else np.searchsorted(self.ids, ids)).clip(0, len(self.ids) - 1)
        is_known = self.ids[rows] == ids
        if must_exist and not is_known.all():
            raise unknown_id(ids[~is_known][0])
        return rows[is_known]

    def could_be_labels(self, ids: np.ndarray) -> bool:
        """Whether some of `ids`, read as labels, would name other points than they do."""
        rows, numbers = self._numeric_labels
        if not len(rows) or not (is_named := np.isin(numbers, ids)).any():
            return False
        by_id = np.flatnonzero(self.rows_among(ids, must_exist=False))
        return not np.array_equal(by_id, rows[is_named])

    @cached_property
    def _numeric_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose labels are whole numbers, and those numbers."""
        pairs = [
            (row, int(label))
            for row, label in enumerate(self.labels or ())
            if _WHOLE.fullmatch(label)
        ]
        rows, numbers = np.array(pairs, np.int64).reshape(-1, 2).T
        return rows, numbers

    @cached_property
    def are_rows(self) -> bool:
        return not len(self.ids) or self.ids[-1] == len(self.ids) - 1

    def _by_label(self, wanted: set[str], must_exist: bool) -> np.ndarray:
        if self.labels is None:
            raise DataError("the index has no labels: name its points by their ids")
        labels = list(self.labels)
        if must_exist and (unknown := wanted.difference(labels)):
            raise DataError(f"no point has the label {min(unknown)!r}")
        return np.array([label in wanted for label in labels])
