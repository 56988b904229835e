"""The msgpack container of indexes, maps and manifests. See docs/file-format.md."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, BinaryIO, NamedTuple

import msgpack
import numpy as np
from numpy.typing import DTypeLike

from nnsembed.errors import DataError
from nnsembed.storage.atomic import FilePath, atomic_write
from nnsembed.storage.decoding import decode
from nnsembed.storage.encoding import encode
from nnsembed.storage.layout import checksum, in_steps
from nnsembed.storage.mapping import Contents, input_name, open_input

_HEADER_BYTES = 128
_HEADER = re.compile(
    rb"(?P<covered>\xde..\xa6format(?P<format>.nnsembed-[a-z-]+)\xa7version(?P<version>.{1,3})"
    rb"\xa4size\xcf(?P<size>.{8})\xafheader_checksum\xb0)(?P<checksum>[0-9a-f]{16})",
    re.DOTALL,
)
# A damaged header still shows most of these, and other files do not.
_LANDMARKS = (b"\xa6format", b"nnsembed-", b"\xafheader_checksum")
_SHORTEST_DOCUMENT = 100
_DESCRIPTIONS = {
    "nnsembed-index": "an index (from `nnsembed build`)",
    "nnsembed-map": "an embedding map (from `nnsembed embed --save`)",
    "nnsembed-manifest": "a manifest of shards (from `nnsembed build --shards`)",
}
_CURE = "copy it again, or make it anew"


class _NewerFile(DataError):
    """Sound, but beyond this release."""


class _Header(NamedTuple):
    format: str
    version: int
    size: int


def write_document(path: FilePath, format_name: str, version: int, body: dict[str, Any]) -> None:
    """Store nested dicts and lists of scalars, text and arrays, atomically. `-` is stdout."""
    with as_valid_text():
        pieces = encode(format_name, version, body)
    with atomic_write(path) as file:
        file.writelines(in_steps(pieces))


@contextmanager
def as_valid_text() -> Iterator[None]:
    try:
        yield
    except UnicodeEncodeError as error:
        raise DataError(f"{error.object[:80]!r} cannot be stored: it is not valid text") from None


def read_document(
    path: FilePath, newest: dict[str, int], opened: BinaryIO | None = None
) -> dict[str, Any]:
    """The verified body of a file, with its "format" and "version". Arrays are read-only.

    Args:
        path: a file, a pipe, or `-` for standard input.
        newest: the formats to accept, and the last version of each that the caller understands.
        opened: that file, at its start, if it must not be opened again.
    """
    name = input_name(path)
    with nullcontext(opened) if opened else open_input(path) as file:
        head = file.read(_HEADER_BYTES)
        header = _parse_header(head)
        if header is None:
            raise DataError(f"{name} {_diagnose(head, _describe(next(iter(newest))))}")
        _check_format(name, header, newest)
        contents = Contents(file, name, head, header.size)
        _check_size(name, len(contents.view), header.size)
        try:
            document = decode(contents)
        except DataError:
            raise
        except ValueError as error:
            raise DataError(f"{name} is damaged ({error}): {_CURE}") from None
    for key in ("size", "header_checksum", "checksum"):
        del document[key]
    return document


@contextmanager
def malformed_as_data_error(path: FilePath) -> Iterator[None]:
    """Blame the file for whatever goes wrong while its document is being interpreted."""
    try:
        yield
    except _NewerFile as error:
        raise DataError(f"{input_name(path)} {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        cause = f"the field {error} is missing" if isinstance(error, KeyError) else str(error)
        cause = " ".join(cause.split())[:200]
        raise DataError(f"{input_name(path)} is malformed ({cause}): make it anew") from error


def check_features(needed: list[str], known: frozenset[str]) -> None:
    """Within a version, a file lists the later additions that it cannot be read without."""
    if unknown := sorted(set(needed) - known):
        raise _NewerFile(
            f"comes from a newer nnsembed (it uses {unknown[0]!r:.80}): upgrade nnsembed"
        )


def array_field(
    document: dict[str, Any],
    key: str,
    dtype: DTypeLike | tuple[DTypeLike, ...],
    shape: tuple[int | None, ...],
) -> np.ndarray:
    """`document[key]`, if it is an array of this dtype, or one of these, and shape (None: any)."""
    array = document[key]
    if not isinstance(array, np.ndarray):
        raise DataError(f"{key!r} is not an array")
    if array.dtype not in (dtype if isinstance(dtype, tuple) else (dtype,)):
        raise DataError(f"{key!r} cannot have the dtype {array.dtype}")
    extents = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, found) for wanted, found in extents):
        raise DataError(f"{key!r} has the shape {array.shape}, not {shape}".replace("None", "any"))
    return array


def number_field(document: dict[str, Any], key: str) -> float:
    """`document[key]`, if it is a finite number and not negative."""
    if not 0 <= (number := float(document[key])) < np.inf:
        raise DataError(f"{key!r} is out of range")
    return number


def _describe(format_name: str) -> str:
    return _DESCRIPTIONS.get(format_name, f"a file of the format {format_name}")


def _parse_header(head: bytes) -> _Header | None:
    match = _HEADER.match(head)
    if match is None or checksum([match["covered"]]).encode() != match["checksum"]:
        return None
    try:
        format_name, version = msgpack.unpackb(b"\x92" + match["format"] + match["version"])
        return _Header(format_name, int(version), int.from_bytes(match["size"], "big"))
    except (ValueError, TypeError, msgpack.UnpackException):
        return None


def _diagnose(head: bytes, expected: str) -> str:
    """Why a file that begins with `head` has no sound header."""
    if not head:
        return f"is empty: pass {expected}"
    begins_well = head[0] == 0xDE and _LANDMARKS[0].startswith(head[3:10])
    if begins_well and len(head) < _SHORTEST_DOCUMENT:
        return f"is cut short (only {len(head)} bytes are there): {_CURE}"
    if sum(landmark in head for landmark in _LANDMARKS) >= 2:
        return f"is damaged (its header fails its checksum): {_CURE}"
    if head.startswith(b"\x1f\x8b"):
        return f"is not an nnsembed file but a gzipped one: unzip it, or pass {expected}"
    return f"is not an nnsembed file: pass {expected}"


def _check_format(name: str, header: _Header, newest: dict[str, int]) -> None:
    if header.format not in newest:
        expected = _describe(next(iter(newest)))
        raise DataError(f"{name} is {_describe(header.format)}: pass {expected}")
    if header.version > newest[header.format]:
        raise DataError(
            f"{name} comes from a newer nnsembed (file version {header.version}, but this "
            f"release reads up to {newest[header.format]}): upgrade nnsembed"
        )


def _check_size(name: str, found: int, promised: int) -> None:
    if found < promised:
        raise DataError(
            f"{name} is cut short (only {found} of {promised} bytes are there): {_CURE}"
        )
    if found > promised:
        raise DataError(f"{name} is damaged (it goes on past its {promised} bytes): {_CURE}")
