"""Cells to numbers: decimal marks, digit groups and the words for a missing value."""

import math
import re

import numpy as np

EXACT_INTEGERS = 2.0**53
"""float64 holds every whole number below this."""

UNCALCULATED = "#UNCALCULATED!"
"""Stands in a workbook's cell for a formula whose result was never saved."""
CALCULATE_IT = "recalculate and save the workbook in a spreadsheet program"

_MISSING = frozenset(
    ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", ".", "inf", "infinity")
) | {"#div/0!", "#name?", "#null!", "#num!", "#ref!", "#value!", UNCALCULATED.lower()}
_LONG_INTEGER = re.compile(r"(?<![0-9])(?<![0-9]\.)[0-9]{16}")
_PLAIN = str.maketrans("\u2212dD", "-ee", "'\u2019 \xa0\u2009\u202f\u200b")


def _number(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{group}'\u2019 \xa0\u2009\u202f][0-9]{{3}})+|[0-9]+)"
    bare_mark = r"\.?" if decimal == "." else ""
    digits = rf"(?:{whole}(?:[{decimal}][0-9]+|{bare_mark})|[{decimal}][0-9]+)"
    exponent = r"(?:[eE][-+\u2212]?[0-9]+|[dD][-+][0-9]+)?"  # Fortran writes 1.5D+00
    return re.compile(rf"[-+\u2212]?{digits}{exponent}\u200b?")


_NUMBER = {".": _number(".", ","), ",": _number(",", ".")}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell stands where a number should: empty, NA, NaN, inf and the like."""
    return cell.lower() in _MISSING or cell.lower().lstrip("+-") in ("nan", "inf", "infinity")


def is_text(cell: str) -> bool:
    """Whether the cell is neither a number nor a missing one."""
    return not (is_number(cell) or is_missing(cell))


def possible_marks(cell: str) -> list[str]:
    """The decimal marks under which the cell is a number: both for 12 and for 1,234."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def are_sound(values: np.ndarray, lines: list[str]) -> bool:
    """Whether all are finite, and none is a whole number that may have been rounded."""
    largest = np.maximum(values.max(initial=0), -values.min(initial=0))
    if largest < EXACT_INTEGERS:
        return True
    return bool(np.isfinite(largest)) and not any(map(_LONG_INTEGER.search, lines))


def to_number(cell: str, mark: str, in_list: bool = False) -> float:
    """The value of a cell, or a ValueError that says what is wrong with it.

    No flag is advised for a value in a list: picking other columns would lose the points.
    """
    shown = repr(cell[:40])

    def fault(problem: str, flags: str) -> ValueError:
        return ValueError(problem if in_list else f"{problem}, or {flags}")

    if not _NUMBER[mark].fullmatch(cell):
        if is_number(cell):
            raise ValueError(f"holds {shown}, but the decimal mark is {mark!r}: use one throughout")
        if cell == UNCALCULATED:
            raise ValueError(f"holds a formula that was never calculated: {CALCULATE_IT}")
        if is_missing(cell):
            problem = f"holds {shown}" if cell else "is empty"
            raise fault(f"{problem}: fill it in or drop the row", "pick other --columns")
        problem = f"holds {shown}, which is not a number: correct it"
        raise fault(problem, "use --columns or --label-column")
    plain = cell.translate(_PLAIN).replace("," if mark == "." else ".", "").replace(",", ".")
    value = float(plain)
    if not math.isfinite(value):
        raise ValueError(f"holds {shown}, which is beyond float64: scale the data down")
    is_long = abs(value) >= EXACT_INTEGERS and plain.lstrip("+-").isdigit()
    if is_long and f"{abs(value):.0f}" != plain.lstrip("+-0"):
        problem = f"holds {shown}, which float64 would round: subtract an offset"
        raise fault(problem, "if it is an id, pass --label-column")
    return value
