"""Arrow's fields, at any depth, as columns."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import types

from nnsembed.formats.arrow import labels
from nnsembed.formats.columns.kinds import (
    SAMPLE_ROWS,
    Column,
    Kind,
    is_named_like_vector,
    list_column,
    number_column,
    text_column,
)
from nnsembed.formats.text.numbers import is_number
from nnsembed.formats.vectors.printed import is_spark_vector
from nnsembed.limits import MAX_NESTING
from nnsembed.spaces.tables import is_named_like_id

_UNNAMED_INDEXES = ("__index_level_", "__null_dask_index__")
# Polars keeps text as views, on which `take`, `filter` and `drop_null` fail at any depth.
_WITHOUT_VIEWS = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}


class Field(NamedTuple):
    """A column, and the way to it through structs."""

    path: tuple[str, ...]
    column: Column
    arrow: Any

    def of(self, batch: Any) -> Any:
        array = batch[self.path[0]]
        for name in self.path[1:]:
            struct = plain(array)
            array = struct.flatten()[struct.type.get_field_index(name)]  # keeps the struct's nulls
        return plain(array)

    def label_type(self, sample: Any) -> str:
        return labels.UUID_TYPE if _is_uuid(self.arrow) else labels.type_of(self.of(sample))


def fields_of(schema: Any, sample: Any) -> list[Field]:
    """Every field of a schema, judged by a batch of its first rows. Nested ones come last."""
    stored_index = [name for name in _pandas_index(schema) if isinstance(name, str)]
    fields = []
    for top in schema:
        for field in _walk(top, sample[top.name], ()):
            is_index = top.name in stored_index or top.name.startswith(_UNNAMED_INDEXES)
            if is_index and not field.path[1:] and field.column.kind is not Kind.LIST:
                field = field._replace(column=Column(top.name, Kind.INDEX))
            fields.append(field)
    return sorted(fields, key=lambda field: len(field.path) > 1)


def range_index(schema: Any) -> tuple[range, str | None] | None:
    """An evenly spaced index, which pandas stores as three numbers, and its name."""
    for entry in _pandas_index(schema):
        if isinstance(entry, dict) and entry.get("kind") == "range":
            return range(entry["start"], entry["stop"], entry["step"]), entry["name"]
    return None


def plain(array: Any) -> Any:
    """An array without its extension type or its dictionary."""
    while True:
        if isinstance(array.type, pa.BaseExtensionType):
            array = array.storage
        elif types.is_dictionary(array.type):
            words = array.dictionary
            if unviewed := _WITHOUT_VIEWS.get(str(words.type)):
                words = words.cast(unviewed)
            array = words.take(array.indices)
        else:
            return array


def is_list(kind: Any) -> bool:
    tests = types.is_list, types.is_large_list, types.is_fixed_size_list
    return any(test(kind) for test in (*tests, types.is_list_view, types.is_large_list_view))


def is_numeric(kind: Any) -> bool:
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return any(test(kind) for test in tests)


def is_tensor_struct(kind: Any) -> bool:
    """Arrow's tensor of variable shape."""
    return types.is_struct(kind) and {field.name for field in kind} == {"data", "shape"}


def tensor_layout(field: Any) -> tuple[list[int] | None, list[int] | None]:
    """The shape in which an extension type stores a flat list, and the order of its axes."""
    if isinstance(field.type, pa.FixedShapeTensorType):
        return field.type.shape, field.type.permutation
    name, metadata = _extension(field)
    if name.startswith("ray.data.arrow_tensor") and metadata.startswith(b"["):
        return json.loads(metadata), None
    if name == "arrow.variable_shape_tensor":
        # A pyarrow that has the type built in shows its permutation only in print.
        if printed := re.search(r"permutation=(\[[0-9, ]*\])", str(field.type)):
            return None, json.loads(printed[1])
        return None, json.loads(metadata or b"{}").get("permutation")
    return None, None


def _pandas_index(schema: Any) -> list[Any]:
    return (schema.pandas_metadata or {}).get("index_columns", [])


def _extension(field: Any) -> tuple[str, bytes]:
    """The name and metadata of an extension type, whether or not pyarrow has its class."""
    if isinstance(field.type, pa.BaseExtensionType):
        serialize = getattr(field.type, "__arrow_ext_serialize__", bytes)
        return field.type.extension_name, serialize()
    metadata = field.metadata or {}
    name = metadata.get(b"ARROW:extension:name", b"").decode()
    return name, metadata.get(b"ARROW:extension:metadata", b"")


def _is_uuid(field: Any) -> bool:
    return _extension(field)[0] == "arrow.uuid"


def _walk(field: Any, array: Any, parent: tuple[str, ...]) -> Iterator[Field]:
    path, array = (*parent, field.name), plain(array)
    name = ".".join(path)
    if _extension(field)[0] in ("pandas.period", "pandas.interval"):
        column = Column(name, Kind.OTHER)
    elif _is_uuid(field):
        column = Column(name, Kind.ID)
    elif types.is_struct(array.type) and len(path) < MAX_NESTING:
        column = _struct_column(name, array)
    else:
        column = _column(name, array)
    yield Field(path, column._replace(parent=".".join(parent) if parent else None), field)
    if column.kind is Kind.GROUP:
        for inner, values in zip(array.type, array.flatten(), strict=True):
            yield from _walk(inner, values, path)


def _struct_column(name: str, array: Any) -> Column:
    names = [field.name for field in array.type]
    if is_spark_vector(names) or is_tensor_struct(array.type):
        first: dict[str, Any] = next((cell.as_py() for cell in array if cell.is_valid), {})
        return list_column(
            name, first.get("size") or len(first.get("values") or first.get("data") or ())
        )
    return Column(name, Kind.UNREAD if "colPtrs" in names else Kind.GROUP)  # Spark's matrix


def _column(name: str, array: Any) -> Column:
    kind = array.type
    if is_numeric(kind):
        return number_column(name, lambda: labels.spelt(array))
    if "string" in str(kind) and not types.is_nested(kind):
        is_list_unseen = not len(array) and is_named_like_vector(name)
        return list_column(name, 0) if is_list_unseen else text_column(name, labels.spelt(array))
    if labels.is_binary(kind):
        return _binary_column(name, array)
    values = array
    while is_list(values.type):
        values = plain(values.flatten())
    size = math.ceil(len(values) / max(len(array) - array.null_count, 1))
    if is_numeric(values.type):
        return list_column(name, size)
    if "string" in str(values.type) and not types.is_nested(values.type):
        texts = labels.spelt(values[:SAMPLE_ROWS])
        if texts and all(map(is_number, texts)):
            return list_column(name, size)
        return Column(
            name, Kind.OTHER if text_column(None, texts).kind is Kind.TEXT else Kind.UNREAD
        )
    is_lost = types.is_null(values.type) and is_named_like_vector(name)
    return Column(name, Kind.UNREAD if is_lost or _has_numbers(values.type) else Kind.OTHER)


def _binary_column(name: str, array: Any) -> Column:
    """Bytes that are neither text nor an id could be raw floats."""
    if labels.are_text(array.to_pylist()):
        return text_column(name, labels.spelt(array))
    return Column(name, Kind.ID if is_named_like_id(name) else Kind.UNREAD)


def _has_numbers(kind: Any) -> bool:
    inner = (kind.field(at).type for at in range(kind.num_fields))
    return is_numeric(kind) or any(map(_has_numbers, inner))
