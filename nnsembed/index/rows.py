"""Points as they were given, with the ids, labels and groups by which the user knows them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.errors import DataError
from nnsembed.index.recipe import dense_field
from nnsembed.labels import Labels
from nnsembed.neighbours import Frame, Neighbours
from nnsembed.planning.plans import Chosen
from nnsembed.spaces import Space
from nnsembed.spaces.groups import Groups, group_keys
from nnsembed.spaces.sparse_rows import SparseRows, stacked
from nnsembed.storage.container import array_field

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NO_FRAME = Frame()


def is_mask(chosen: object) -> TypeGuard[np.ndarray]:
    return isinstance(chosen, np.ndarray) and chosen.dtype == bool


def unknown_id(id_: int) -> DataError:
    remark = ", which pads a short result" if id_ == NONE else ""
    return DataError(f"no point has the id {id_}{remark}")


class Tags(NamedTuple):
    """What a user has said of each of some points, beside its coordinates."""

    labels: Labels | None = None
    groups: np.ndarray | None = None  # (n,) int64 keys

    @classmethod
    def of(
        cls, labels: Iterable[object] | None, groups: Iterable[object] | None, count: int
    ) -> Self:
        return cls(
            None if labels is None else Labels.of(labels, count),
            None if groups is None else group_keys(groups, count),
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        labels = [part.labels for part in parts if part.labels is not None]
        groups = [part.groups for part in parts if part.groups is not None]
        return cls(
            Labels.joined(labels) if labels else None, np.concatenate(groups) if groups else None
        )

    def only(self, kept: np.ndarray | slice) -> Self:
        labels, groups = self
        return type(self)(
            None if labels is None else labels.only(kept), None if groups is None else groups[kept]
        )


def placed(parts: Sequence[tuple[np.ndarray, Tags]]) -> Tags:
    """Put each part's tags at its rising places, which together leave no gap."""
    if len(parts) == 1:
        return parts[0][1]
    order = np.empty(sum(len(places) for places, _ in parts), np.int64)
    order[np.concatenate([places for places, _ in parts])] = np.arange(len(order))
    return Tags.joined([tags for _, tags in parts]).only(order)


@dataclass(frozen=True, eq=False)
class Rows:
    points: Any  # They are an array, or `SparseRows` in a sparse space.
    ids: np.ndarray  # (n,) int64, rising
    tags: Tags
    codes: np.ndarray | None = None  # (n, any) uint32, if a shared model has encoded them

    @classmethod
    def numbered(cls, points: Any, tags: Tags, first_id: int = 0) -> Self:
        return cls(points, np.arange(first_id, first_id + len(points)), tags)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        codes = [part.codes for part in parts if part.codes is not None]
        whole = cls.around(stacked([part.points for part in parts]), parts)
        return replace(whole, codes=np.concatenate(codes)) if len(codes) == len(parts) else whole

    @classmethod
    def around(cls, points: Any, parts: Sequence[Self]) -> Self:
        """Give the ids and tags of some parts to their points, which are joined already."""
        ids = np.concatenate([part.ids for part in parts])
        return cls(points, ids, Tags.joined([part.tags for part in parts]))

    @property
    def labels(self) -> Labels | None:
        return self.tags.labels

    @cached_property
    def groups(self) -> Groups | None:
        return None if self.tags.groups is None else Groups(self.tags.groups)

    def __len__(self) -> int:
        return len(self.ids)

    def only(self, kept: np.ndarray | slice) -> Self:
        codes = None if self.codes is None else self.codes[kept]
        return type(self)(self.points[kept], self.ids[kept], self.tags.only(kept), codes)

    def named(
        self, answers: tuple[np.ndarray, np.ndarray, np.ndarray], frame: Frame = _NO_FRAME
    ) -> Neighbours:
        """Turn the rows of some `Answers` into ids. Padding stays padding."""
        rows, distances, evaluations = answers
        if self._are_ids:
            ids = rows.astype(np.int64, copy=False)
        else:
            ids = np.where(rows == NONE, NONE, self.ids[rows])
        return Neighbours(ids, distances, evaluations, None, None, frame)

    def tags_of(self, ids: np.ndarray) -> tuple[np.ndarray, Tags]:
        """Find those of an index's ids that are here: their places among `ids`, and their tags."""
        places = np.flatnonzero((ids >= self.ids[0]) & (ids <= self.ids[-1]))
        own = ids if len(places) == len(ids) else ids[places]
        has_gaps = self.ids[-1] - self.ids[0] >= len(self)
        rows = np.searchsorted(self.ids, own) if has_gaps else own - self.ids[0]
        return places, self.tags.only(rows)

    def among(self, chosen: Chosen) -> np.ndarray:
        """Tell for each row whether its id, or its label, is among the `chosen`."""
        if isinstance(chosen, set):
            if self.labels is None:
                raise DataError("the index has no labels: name its points by their ids")
            return self.labels.among(chosen)
        mask = np.zeros(len(self), bool)
        mask[self.find(chosen)] = True
        return mask

    def find(self, ids: np.ndarray) -> np.ndarray:
        """Return the rows of those ids that are here."""
        rows = (ids if self._are_ids else np.searchsorted(self.ids, ids)).clip(0, len(self) - 1)
        return rows[self.ids[rows] == ids]

    def could_be_labels(self, ids: np.ndarray, live: np.ndarray | None = None) -> bool:
        """Whether some of `ids`, read as labels, would name other points than they do."""
        rows, numbers = self._numeric_labels
        if not len(rows):
            return False
        by_label, by_id = rows[np.isin(numbers, ids)], np.unique(self.find(ids))
        if live is not None:
            by_label, by_id = by_label[live[by_label]], by_id[live[by_id]]
        return bool(len(by_label)) and not np.array_equal(by_label, by_id)

    @cached_property
    def _numeric_labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose labels are whole numbers, and those numbers."""
        labels = enumerate(self.labels or ())
        pairs = [(row, int(label)) for row, label in labels if _WHOLE.fullmatch(label)]
        rows, numbers = np.array(pairs, np.int64).reshape(-1, 2).T
        return rows, numbers

    @cached_property
    def _are_ids(self) -> bool:
        """Whether each row's number is its id, as it is until a point leaves."""
        return bool(self.ids[-1] == len(self) - 1)

    def to_document(self) -> dict[str, Any]:
        points = self.points
        return {
            "points": points.to_document() if isinstance(points, SparseRows) else points,
            "ids": self.ids,
            "labels": self.labels and self.labels.to_document(),
            **({} if self.tags.groups is None else {"groups": self.tags.groups}),
            **({} if self.codes is None else {"shared_codes": self.codes}),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], space: Space) -> Self:
        points: Any
        if space.is_sparse:
            points = SparseRows.from_document(document["points"], space.shape[0])
        elif not len(points := dense_field(document, "points", space)):
            raise ValueError("a segment has no points")
        ids, labels = array_field(document, "ids", np.int64, (len(points),)), document["labels"]
        labels, groups, codes = labels and Labels.from_document(labels, len(ids)), None, None
        if "groups" in document:
            groups = array_field(document, "groups", np.int64, (len(ids),))
        if "shared_codes" in document:
            codes = array_field(document, "shared_codes", np.uint32, (len(ids), None))
        return cls(points, ids, Tags(labels, groups), codes)
