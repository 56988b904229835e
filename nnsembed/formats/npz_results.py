"""Results as .npz, in flat memory, although its arrays state their shape first."""

from collections import defaultdict
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.formats.output import npy_preamble
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import row_blocks

_PADDING = {"ids": -1, "distances": np.inf, "labels": ""}


class NpzWriter:
    """Keeps blocks in a scratch file until the last has fixed the arrays' shape."""

    def __init__(self, scratch: IO[bytes]) -> None:
        self._scratch = scratch
        self._offsets: dict[str, list[int]] = defaultdict(list)
        self._dtypes: dict[str, np.dtype] = {"ids": np.dtype("<i8"), "distances": np.dtype("<f8")}
        self._rows = 0
        self._width = 0
        self._row_is_query = True

    def write(self, found: Neighbours, query_numbers: ArrayLike) -> None:
        """Append one block of answers."""
        rows, width = found.ids.shape
        self._keep("ids", found.ids)
        self._keep("distances", found.distances)
        if found.labels is not None:
            self._keep("labels", np.where(found.ids >= 0, found.labels, "").astype(str))
        self._keep("queries", np.asarray(query_numbers, np.int64))
        self._row_is_query &= np.array_equal(query_numbers, self._rows + np.arange(rows))
        self._rows += rows
        self._width = max(self._width, width)

    def finish(self, stream: IO[bytes]) -> None:
        """Write the archive. It has `queries` only if the rows' positions do not number them."""
        import zipfile

        if self._row_is_query:
            self._dtypes.pop("queries", None)
        with zipfile.ZipFile(_Unseekable(stream), "w") as archive:
            for name, dtype in self._dtypes.items():
                shape = (self._rows, self._width) if name in _PADDING else (self._rows,)
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    member.write(npy_preamble(shape, dtype))
                    for block in self._blocks(name):
                        member.write(block.tobytes())

    def _keep(self, name: str, block: np.ndarray) -> None:
        self._offsets[name].append(self._scratch.tell())
        self._dtypes[name] = np.promote_types(self._dtypes.get(name, block.dtype), block.dtype)
        # numpy.save would lose the errno of a full disk.
        self._scratch.write(npy_preamble(block.shape, block.dtype) + block.tobytes())

    def _blocks(self, name: str) -> Iterator[np.ndarray]:
        for offset in self._offsets[name]:
            self._scratch.seek(offset)
            block = np.load(self._scratch)
            if name not in _PADDING:
                yield block
                continue
            for part in row_blocks((len(block), self._width)):
                padded = np.full(
                    (len(block[part]), self._width), _PADDING[name], self._dtypes[name]
                )
                padded[:, : block.shape[1]] = block[part]
                yield padded


class _Unseekable:
    """Hides `seek` from zipfile: gzip streams and stdout under `>>` offer one that misleads."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.write = stream.write
        self.flush = stream.flush
        self.close = stream.flush
