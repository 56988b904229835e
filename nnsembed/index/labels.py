"""The points' names, stored so that opening an index decodes none of them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed import _native
from nnsembed.arrays import NONE, spans
from nnsembed.errors import DataError
from nnsembed.storage.container import array_field


@dataclass(frozen=True, eq=False)
class Labels:
    starts: np.ndarray  # (n + 1,) int64
    text: np.ndarray  # uint8: UTF-8, end to end

    @classmethod
    def of(cls, labels: Iterable[object], count: int) -> Self:
        """Encode one label for each of `count` points."""
        if isinstance(labels, str | bytes):
            raise DataError("labels must be a list with one label for each point, not one string")
        if isinstance(labels, cls) and len(labels) == count:
            return labels
        try:
            encoded = [
                label if isinstance(label, bytes) else str(label).encode() for label in labels
            ]
        except UnicodeEncodeError as error:
            raise DataError(f"the label {error.object!r} is not valid text") from None
        if len(encoded) != count:
            raise DataError(f"there are {len(encoded)} labels for {count} points: give one each")
        starts = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
        return cls(starts, np.frombuffer(b"".join(encoded), np.uint8))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[str]:
        return iter(self.at(np.arange(len(self))))

    def among(self, wanted: set[str]) -> np.ndarray:
        """Flag the labels that are wanted. Only those with the digest of one are decoded."""
        encoded = [label.encode(errors="replace") for label in wanted]
        mask = np.isin(self._digests, self.of(encoded, len(encoded))._digests, kind="sort")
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
    def joined(cls, parts: list[Self]) -> Self:
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        return cls(np.append(0, np.cumsum(sizes)), np.concatenate([part.text for part in parts]))

    def only(self, kept: np.ndarray | slice) -> Self:
        if isinstance(kept, slice):
            starts = self.starts[kept.start : kept.stop + 1]
            return type(self)(starts - starts[0], self.text[starts[0] : starts[-1]])
        sizes = np.diff(self.starts)[kept]
        text = self.text[spans(self.starts[:-1][kept], sizes)]
        return type(self)(np.append(0, np.cumsum(sizes)), text)

    def to_document(self) -> dict[str, Any]:
        return {"starts": self.starts, "text": self.text}

    @classmethod
    def from_document(cls, document: dict[str, Any], count: int) -> Self:
        starts = array_field(document, "starts", np.int64, (count + 1,))
        text = array_field(document, "text", np.uint8, (None,))
        if (starts[0], starts[-1]) != (0, len(text)) or (starts[1:] < starts[:-1]).any():
            raise ValueError("the labels do not fit their text")
        return cls(starts, text)
