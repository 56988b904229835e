"""Parquet: columns of numbers, or one column with a list for each point."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from nnsembed.formats.columns import Columns, Kind
from nnsembed.formats.containers import import_extra
from nnsembed.formats.source import Source
from nnsembed.formats.stacks import check_limits, rows_per_block
from nnsembed.formats.table import ReadOptions, Table

_BUFFER_BYTES = 1 << 20
_USUAL_LIST_LENGTH = 1024


def read_parquet(source: Source, options: ReadOptions) -> Iterator[Table]:
    """`FILE:NAME` picks a column, as --columns does."""
    parquet = import_extra(source, "pyarrow.parquet", "parquet")
    with source.parsing("Parquet"):
        file = parquet.ParquetFile(
            source.random_access(), buffer_size=_BUFFER_BYTES, pre_buffer=False
        )
        schema = file.schema_arrow
        columns = Columns(source, [_kind(field) for field in schema], schema.names)
        selection = columns.select(options._replace(columns=options.columns or source.member))
        check_limits(source, (file.metadata.num_rows, len(selection.coordinates)))
        reader = _BatchReader(source, columns)
        label = [] if selection.label is None else [selection.label]
        names = [schema.names[column] for column in selection.coordinates + label]
        if len(set(schema.names)) < len(schema.names):
            raise source.error("several columns have the same name: rename them")
        size = rows_per_block(8 * max(len(names), _USUAL_LIST_LENGTH))
        for batch in file.iter_batches(size, columns=names, use_threads=False):
            if not batch.num_rows:
                continue
            values = reader.points({at: batch[schema.names[at]] for at in selection.coordinates})
            labels = _labels(batch[names[-1]]) if label else None
            yield Table(values, labels, selection.names)


class _BatchReader:
    """Turns Arrow columns into points, and counts rows for its errors."""

    def __init__(self, source: Source, columns: Columns) -> None:
        self._source = source
        self._columns = columns
        self._done = 0
        self._list_lengths: dict[int, int] = {}

    def points(self, arrays: dict[int, Any]) -> np.ndarray:
        parts = [self._numbers(column, array) for column, array in arrays.items()]
        is_list = self._columns.kinds[next(iter(arrays))] is Kind.LIST
        points = parts[0] if is_list else np.stack(parts, axis=1)
        for column, part in zip(arrays, parts, strict=True):
            if part.dtype.kind in "iu" and points.dtype.kind == "f":
                with np.errstate(invalid="ignore"):
                    rounded = part.astype(points.dtype).astype(part.dtype) != part
                self._refuse(rounded, column, 1, "is too long for float64: subtract an offset")
        self._done += len(points)
        return points

    def _numbers(self, column: int, array: Any) -> np.ndarray:
        if self._columns.kinds[column] in (Kind.TEXT, Kind.OTHER):
            raise self._source.error(f"{self._columns.describe(column)} does not hold numbers")
        shape = [len(array)]
        while True:
            per_row = len(array) // shape[0]
            if array.null_count:
                nulls = array.is_null().to_numpy(zero_copy_only=False)
                self._refuse(nulls, column, per_row, "has a null: fill it, or drop the row")
            if not _is_list(array.type):
                break
            lengths = array.value_lengths().to_numpy()
            length = self._list_lengths.setdefault(len(shape), int(lengths[0]))
            self._refuse(lengths != length, column, per_row, f"is not {length} long, as row 0 is")
            shape.append(length)
            check_limits(self._source, tuple(shape))
            array = array.flatten()
        values = array.to_numpy(zero_copy_only=False)
        return (values.astype(np.float64) if values.dtype == object else values).reshape(shape)

    def _refuse(self, bad: np.ndarray, column: int, per_row: int, problem: str) -> None:
        if bad.any():
            row = self._done + int(bad.argmax()) // per_row
            raise self._source.error(f"row {row}, {self._columns.describe(column)} {problem}")


def _kind(field: Any) -> Kind:
    from pyarrow import types

    kind = field.type
    while _is_list(kind) or types.is_dictionary(kind):
        kind = kind.value_type
    numeric = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    if not any(test(kind) for test in numeric):
        return (
            Kind.TEXT if "string" in str(kind) and not types.is_nested(field.type) else Kind.OTHER
        )
    if field.name.startswith("__index_level_"):  # where pandas keeps an unnamed index
        return Kind.ROW_NUMBER
    return Kind.LIST if _is_list(field.type) else Kind.NUMBER


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _labels(array: Any) -> list[str]:
    return ["" if value is None else str(value) for value in array.to_pylist()]
