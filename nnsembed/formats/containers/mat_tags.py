"""A check of a MATLAB file before version 7.3, since SciPy crashes on a wrong type code."""

import math
import struct
from typing import BinaryIO

from nnsembed.limits import MAX_NESTING

_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_MATRIX_TYPE = 14
_PLAIN_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_LAST_NESTING_CLASS, _CHAR_CLASS, _SPARSE_CLASS, _LAST_NUMBER_CLASS = 3, 4, 5, 15
_COMPLEX_FLAG = 0x800


def check_tags(file: BinaryIO) -> None:
    """Raise a ValueError for a damaged variable. A compressed one has a checksum instead."""
    file.seek(124)
    order = _BYTE_ORDERS.get(file.read(4))
    while order and len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end = file.tell() + size
        if kind == _MATRIX_TYPE:
            _check_matrix(file, order, end, 0)
        file.seek(end)


def _check_matrix(file: BinaryIO, order: str, end: int, depth: int) -> None:
    if depth > MAX_NESTING:
        raise RecursionError(f"its cells and structs nest more than {MAX_NESTING} deep")
    (flags,) = struct.unpack(f"{order}8xI4x", file.read(16))
    holds_numbers = _CHAR_CLASS <= (kind_of_array := flags & 0xFF) <= _LAST_NUMBER_CLASS
    parts = 0
    while file.tell() < end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        start, is_inside_tag = file.tell(), kind >> 16
        if kind == _MATRIX_TYPE and not holds_numbers:
            if size:
                _check_matrix(file, order, start + size, depth + 1)
        elif kind & 0xFFFF not in _PLAIN_TYPES:
            raise ValueError(f"unknown type code {kind & 0xFFFF}")
        elif not parts and kind_of_array <= _LAST_NESTING_CLASS and not is_inside_tag:
            sides = struct.unpack(f"{order}{min(size, 256) // 4}I", file.read(min(size, 256)))
            if math.prod(sides) > end - start:
                raise ValueError("a cell or a struct claims more elements than it holds")
        file.seek(start + (0 if is_inside_tag else size + -size % 8))
        parts += 1
    # The shape, the name and the values; then two index arrays, and the imaginary parts.
    needed = 3 + 2 * (kind_of_array == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)
    if file.tell() > end + -end % 8 or (holds_numbers and parts != needed):
        raise ValueError("the parts of a variable do not add up")
