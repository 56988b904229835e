"""Blocks of points joined into one table, with no value changed."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from nnsembed.errors import DataError
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits
from nnsembed.formats.table import Table, Values
from nnsembed.labels import common_type


def gathered(source: Source, tables: Iterator[Table]) -> Table:
    """One table, in little more memory than it takes. It is sparse if any block is."""
    first, second = next(tables, None), next(tables, None)
    if first is None or second is None:
        return first or Table(np.empty(0))
    labels, types, groups = list[str](), set[str | None](), list[np.ndarray]()

    def blocks() -> Iterator[Values]:
        for table in chain([first, second], tables):
            labels.extend(table.labels or ())
            types.add(table.label_type)
            groups.extend([] if table.groups is None else [table.groups])
            yield table.values

    values = _joined(source, blocks(), first.values.dtype, first.values.shape[1:])
    check_limits(source, values.shape)
    keys = np.concatenate(groups) if groups else None
    return Table(
        values, labels or None, first.column_names, common_type(types), keys, first.group_column
    )


def widened(values: Values, dtype: np.dtype, name: str) -> Values:
    """`values` in a dtype that NumPy calls wider, though float64 rounds long whole numbers."""
    wide = values.astype(dtype, copy=False)
    if values.dtype.kind in "iu" and dtype.kind in "fc":
        with np.errstate(invalid="ignore"):
            if (wide.real.astype(values.dtype) != values).sum():
                raise DataError(
                    f"{name}: some parts hold whole numbers too long for the {dtype} of others: "
                    "subtract an offset"
                )
    return wide


def _joined(
    source: Source, blocks: Iterator[Values], dtype: np.dtype, shape: tuple[int, ...]
) -> Values:
    data = bytearray()
    for block in blocks:
        if not isinstance(block, np.ndarray):
            before = np.frombuffer(data, dtype).reshape(-1, *shape)
            return _joined_sparse(source, chain([before, block], blocks))
        if block.dtype != dtype and (wider := np.result_type(dtype, block.dtype)) != dtype:
            source.require_memory(2 * len(data) // dtype.itemsize * wider.itemsize)
            data, dtype = bytearray(widened(np.frombuffer(data, dtype), wider, source.name)), wider
        source.require_memory(len(data) // 4)  # room to grow by, and to say so if there is none
        data += widened(block, dtype, source.name).tobytes()
    return np.frombuffer(data, dtype).reshape(-1, *shape)


def _joined_sparse(source: Source, blocks: Iterator[Values]) -> Values:
    from scipy.sparse import csr_array, vstack

    held, entries = [], 0
    for block in blocks:
        held.append(csr_array(block.astype("f4") if block.dtype == "f2" else block))
        entries += held[-1].nnz
        source.require_memory(16 * entries)
    dtype = np.result_type(*{block.dtype for block in held})
    return vstack([widened(block, dtype, source.name) for block in held], format="csr")
