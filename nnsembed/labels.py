"""The points' names, stored so that opening an index decodes none of them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE
from nnsembed.errors import DataError
from nnsembed.storage.container import array_field

TEXT, WHOLE = "string", "int64"  # A type of labels has the name that Arrow gives it.
TEXT_OR_NULL = "string or null"  # As in all types but `TEXT`, an empty label stands for a null.

_SURE_DIGITS = 18  # Any number that is so long fits in int64.


def common_type(types: Iterable[str | None]) -> str | None:
    """Name a type that holds labels of all these. None, which is still to be inferred, spreads."""
    if len(distinct := set(types)) == 1:
        return distinct.pop()
    if distinct - {None} and not all(is_whole(each) for each in distinct if each):
        return TEXT_OR_NULL if TEXT_OR_NULL in distinct else TEXT
    is_sure = all(each and not each.startswith(("uint64", "decimal")) for each in distinct)
    return WHOLE if is_sure else None


def is_whole(type_: str | None) -> bool:
    """Databases export their ids as decimals with no places."""
    return type_ is not None and (type_.startswith(("int", "uint")) or type_.endswith(", 0)"))


@dataclass(frozen=True, eq=False)
class Labels:
    starts: np.ndarray  # (n + 1,) int64
    text: np.ndarray  # uint8: UTF-8, end to end
    stated_type: str | None = None  # A text file does not say whether its digits are numbers.

    @classmethod
    def of(cls, labels: Iterable[object], count: int) -> Self:
        """Encode one of a caller's labels for each of `count` points."""
        if isinstance(labels, str | bytes):
            raise DataError("labels must be a list with one label for each point, not one string")
        if not isinstance(labels, cls):
            given = list(labels)
            labels = cls.encoded(given, TEXT if given and isinstance(given[0], str) else None)
        if len(labels) != count:
            raise DataError(f"there are {len(labels)} labels for {count} points: give one each")
        return labels

    @classmethod
    def encoded(cls, labels: Iterable[object], stated_type: str | None = None) -> Self:
        try:
            encoded = [
                label if isinstance(label, bytes) else str(label).encode() for label in labels
            ]
        except UnicodeEncodeError as error:
            raise DataError(f"the label {error.object!r} is not valid text") from None
        starts = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return cls(starts, np.frombuffer(b"".join(encoded), np.uint8), stated_type)

    @cached_property
    def type(self) -> str:
        """The type in which a table of results holds them."""
        return self.stated_type or (WHOLE if len(self) and self._are_whole_numbers() else TEXT)

    def _are_whole_numbers(self) -> bool:
        """Whether each is an int64, spelt the one way in which it would be printed."""
        starts, sizes = self.starts[:-1], np.diff(self.starts)
        if sizes.min() < 1 or sizes.max() > _SURE_DIGITS + 2 or self.text.max() > ord("9"):
            return False
        is_signed = (self.text[starts] == ord("-")) & (sizes > 1)
        is_padded = (self.text[starts + is_signed] == ord("0")) & (sizes > 1)
        if is_padded.any() or np.count_nonzero(self.text < ord("0")) > is_signed.sum():
            return False
        longest = self.at(np.flatnonzero(sizes > _SURE_DIGITS))
        return all(-(2**63) <= int(label) < 2**63 for label in longest)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[str]:
        return iter(self.at(np.arange(len(self))))

    def among(self, wanted: set[str]) -> np.ndarray:
        """Flag the labels that are wanted. Only those with the digest of one are decoded."""
        encoded = [label.encode(errors="replace") for label in wanted]
        mask = np.isin(self._digests, self.encoded(encoded)._digests, kind="sort")
        rows = np.flatnonzero(mask)
        mask[rows] = [label in wanted for label in self.at(rows)]
        return mask

    @cached_property
    def _digests(self) -> np.ndarray:
        digests = np.empty(len(self), np.uint32)
        _native.kernels.digest_labels(self.starts, self.text, digests)
        return digests

    def at(self, rows: np.ndarray) -> np.ndarray:
        """Decode some labels into an object array shaped like `rows`, with None for padding."""
        labels, real = np.full(rows.shape, None), rows != NONE
        text, found = self.text.data, rows[real]
        bounds = zip(self.starts[found].tolist(), self.starts[found + 1].tolist(), strict=True)
        labels[real] = np.fromiter((str(text[a:b], "utf-8", "replace") for a, b in bounds), object)
        return labels

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        text = np.concatenate([part.text for part in parts])
        stated = common_type(part.stated_type for part in parts)
        return cls(np.append(0, np.cumsum(sizes)), text, stated)

    def only(self, kept: np.ndarray | slice, keeps_guess: bool = False) -> Self:
        """Keep a slice, a mask or some rows, with the type of the whole.

        Args:
            keeps_guess: more labels may follow, so a type that was not stated is left open.
        """
        if isinstance(kept, slice):
            starts = self.starts[kept.start : kept.stop + 1]
            arrays = starts - starts[0], self.text[starts[0] : starts[-1]]
        else:
            rows = np.flatnonzero(kept) if kept.dtype == bool else kept.astype(np.int64, copy=False)
            arrays = _native.kernels.gather_labels(self.starts, self.text, rows)
        return self.__class__(*arrays, self.stated_type if keeps_guess else self.type)

    def to_document(self) -> dict[str, Any]:
        return {"starts": self.starts, "text": self.text, "type": self.type}

    @classmethod
    def from_document(cls, document: dict[str, Any], count: int) -> Self:
        starts = array_field(document, "starts", np.int64, (count + 1,))
        text = array_field(document, "text", np.uint8, (None,))
        if (starts[0], starts[-1]) != (0, len(text)) or (starts[1:] < starts[:-1]).any():
            raise ValueError("the labels do not fit their text")
        stated = document.get("type")
        return cls(starts, text, None if stated is None else str(stated))
