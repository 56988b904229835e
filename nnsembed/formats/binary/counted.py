""".fbin, .u8bin and .i8bin: a row count and a width, then the rows."""

from collections.abc import Iterator

import numpy as np

from nnsembed.formats.binary.raw import Header, read_array, unpack
from nnsembed.formats.columns.nameless import array_tables
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table

TYPES = {"fbin": "<f4", "u8bin": "u1", "i8bin": "i1"}


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    header = Header(unpack(source, "<II"), np.dtype(TYPES[source.format]))
    return array_tables(source, read_array(source, header, options), options)
