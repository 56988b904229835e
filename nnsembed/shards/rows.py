"""Rows that a worker maps from a shared file, so that no data travels through the scheduler."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from nnsembed.errors import DataError
from nnsembed.formats.spool import outermost
from nnsembed.storage.layout import checksum


@dataclass(frozen=True)
class FileRows:
    """Where some rows lie in a file, for another process to map them."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    first_row_checksum: str

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """`rows` must be `in_a_named_file`."""
        whole = outermost(rows)
        assert isinstance(whole, np.memmap) and whole.filename
        offset = whole.offset + rows.ctypes.data - whole.ctypes.data
        layout = offset, rows.shape, rows.strides, rows.dtype
        return cls(Path(whole.filename), *layout, checksum([rows[0].tobytes()]))

    def read(self) -> np.ndarray:
        try:
            file = np.memmap(self.path, mode="r")
            rows = np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)
            if checksum([rows[0].tobytes()]) == self.first_row_checksum:
                return rows
        except (FileNotFoundError, TypeError, ValueError):
            pass
        raise DataError(
            f"a worker finds no {self.path}, or a different one: "
            "keep the data unchanged, on a file system that all workers share"
        )


def in_a_named_file(rows: np.ndarray) -> bool:
    whole = outermost(rows)
    if not isinstance(whole, np.memmap) or whole.mode != "r":
        return False
    return whole.filename is not None and Path(whole.filename).is_file()
