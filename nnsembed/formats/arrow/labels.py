"""Labels of Arrow's types as text, and back."""

import re
from typing import Any
from uuid import UUID

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from nnsembed.formats.stacks import spell_label
from nnsembed.labels import TEXT, TEXT_OR_NULL

UUID_TYPE = "uuid"


def is_binary(kind: Any) -> bool:
    return "binary" in str(kind) and not types.is_nested(kind)


def are_text(cells: list[bytes | None]) -> bool:
    """Whether bytes are plain words, as older writers store their strings."""
    text = b"".join(b" ".join(filter(None, cells)).split()).decode(errors="replace")
    return text.isprintable() and "\ufffd" not in text


def type_of(sample: Any) -> str:
    """Name the type that labels such as these can be given again from their text."""
    kind = sample.type
    if is_binary(kind) and not (len(sample) and are_text(sample.to_pylist())):
        return str(kind) if types.is_fixed_size_binary(kind) else "binary"
    tests = types.is_integer, types.is_float32, types.is_float64, types.is_boolean, types.is_date32
    is_kept = any(test(kind) for test in (*tests, types.is_decimal128))
    return str(kind) if is_kept or (types.is_timestamp(kind) and not kind.tz) else TEXT


def spelt(array: Any, type_: str = TEXT) -> list[str]:
    """Bytes that are not text are spelt in hex. A null becomes empty."""
    if str(array.type).startswith(("timestamp[ns", "duration[ns")):  # These would need pandas.
        texts = array.to_numpy(zero_copy_only=False).astype(str).tolist()
        return ["" if text == "NaT" else text for text in texts]
    cells = array.to_pylist()
    if type_ == UUID_TYPE:
        return [str(UUID(bytes=cell)) if cell else "" for cell in cells]
    if "binary" in type_:
        return [cell.hex() if cell else "" for cell in cells]
    return list(map(spell_label, cells))


def restored(text: Any, type_: str) -> Any:
    """Undo `spelt`, or raise a ValueError."""
    if type_ != TEXT and pc.min(pc.binary_length(text)).as_py() == 0:
        text = pc.if_else(pc.equal(text, ""), pa.scalar(None, text.type), text)
    if type_ == UUID_TYPE or "binary" in type_:
        cells = [cell and bytes.fromhex(cell.replace("-", "")) for cell in text.to_pylist()]
        return pa.array(cells, _named(type_))
    return text.cast(_named(type_))


def _named(type_: str) -> Any:
    """Arrow parses only the names of types that have no sizes in them."""
    sizes = map(int, re.findall(r"(?<=[\[( ])-?[0-9]+", type_))
    if type_.startswith("decimal128"):
        return pa.decimal128(*sizes)
    if "binary" in type_:
        return pa.binary(*sizes)
    return pa.uuid() if type_ == UUID_TYPE else pa.type_for_alias(type_.replace(TEXT_OR_NULL, TEXT))
