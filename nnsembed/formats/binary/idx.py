"""IDX, the format of MNIST: two zero bytes, a type, a rank, then big-endian sizes and values."""

from collections.abc import Iterator

import numpy as np

from nnsembed.formats.binary.raw import Header, read_array, unpack
from nnsembed.formats.columns.nameless import array_tables
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table

_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    kind, rank = unpack(source, "xxBB")
    header = Header(unpack(source, f">{rank}I"), np.dtype(_TYPES[kind]))
    return array_tables(source, read_array(source, header, options), options)
