"""Arrays as .npz, in flat memory, although each states its shape first."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from nnsembed.formats.writers.columns import Columns, as_array
from nnsembed.formats.writers.output import Unseekable, npy_preamble
from nnsembed.limits import require_disk
from nnsembed.parallel import row_blocks

PADDING = {"ids": -1, "distances": np.inf, "labels": ""}
_PLURALS = {"query": "queries"}


class NpzWriter:
    """Keeps blocks in a scratch file until the last has fixed the arrays' shapes.

    A column becomes an array that is named in the plural. Blocks with two axes are padded to the
    widest.
    """

    def __init__(self, scratch: IO[bytes], folder: Path | None) -> None:
        """The `folder` is that of the output, unless it goes to a stream or is compressed."""
        self._scratch, self._folder = scratch, folder
        self._offsets: dict[str, list[int]] = defaultdict(list)
        self._dtypes: dict[str, np.dtype] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}

    def write(self, columns: Columns) -> None:
        for column, values in columns.items():
            name, block = _PLURALS.get(column, f"{column}s"), as_array(values)
            rows, *width = self._shapes.get(name, (0, *block.shape[1:]))
            self._shapes[name] = rows + len(block), *map(max, width, block.shape[1:])
            self._dtypes[name] = np.promote_types(self._dtypes.get(name, block.dtype), block.dtype)
            self._offsets[name].append(self._scratch.tell())
            # numpy.save would lose the errno of a full disk.
            self._scratch.write(npy_preamble(block.shape, block.dtype) + block.tobytes())

    def drop(self, name: str) -> None:
        del self._dtypes[name]

    def finish(self, stream: IO[bytes]) -> None:
        import zipfile

        if self._folder:
            sizes = (
                np.prod(self._shapes[name]) * each.itemsize for name, each in self._dtypes.items()
            )
            require_disk(int(sum(sizes)), self._folder, "the padded arrays")
        with zipfile.ZipFile(Unseekable(stream), "w") as archive:
            for name, dtype in self._dtypes.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    member.write(npy_preamble(self._shapes[name], dtype))
                    for block in self._blocks(name):
                        member.write(block.tobytes())

    def _blocks(self, name: str) -> Iterator[np.ndarray]:
        dtype, (_, *width) = self._dtypes[name], self._shapes[name]
        for offset in self._offsets[name]:
            self._scratch.seek(offset)
            block = np.load(self._scratch)
            if not width:
                yield block.astype(dtype, copy=False)
                continue
            for part in row_blocks((len(block), *width)):
                padded = np.full((len(block[part]), *width), PADDING[name], dtype)
                padded[:, : block.shape[1]] = block[part]
                yield padded
