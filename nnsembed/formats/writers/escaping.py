"""Labels as cells that break no row and stay text.

Few labels need escaping, so one look at a whole column usually saves a look at each.
"""

import re

_TSV_SPECIAL = re.compile(r'[\\\t\n\r]|^"')
_TSV_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r", '"': '\\"'}
_CSV_SPECIAL = re.compile(r'[",;\t\n\r]')
_FORMULA = re.compile(r"(?![-+][0-9.]+\Z)\s*[-+=@]")


def tsv_cells(labels: list[str]) -> list[str]:
    """Backslash escapes. A leading quote gets one too, or CSV parsers would read on past it."""
    if not _any_holds(labels, '\\\t\n\r"'):
        return labels
    return [_TSV_SPECIAL.sub(_tsv_escape, label) for label in labels]


def csv_cells(labels: list[str]) -> list[str]:
    """RFC 4180 quoting, and an apostrophe before what a spreadsheet would run as a formula."""
    if _any_holds(labels, "-+=@"):
        labels = ["'" + label if _FORMULA.match(label) else label for label in labels]
    if not _any_holds(labels, '",;\t\n\r'):
        return labels
    return [
        '"' + cell.replace('"', '""') + '"' if _CSV_SPECIAL.search(cell) else cell
        for cell in labels
    ]


def json_cells(labels: list[str]) -> list[str]:
    """JSON strings."""
    from json.encoder import encode_basestring_ascii

    return list(map(encode_basestring_ascii, labels))


def _any_holds(labels: list[str], characters: str) -> bool:
    column = "".join(labels)
    return any(character in column for character in characters)


def _tsv_escape(match: re.Match[str]) -> str:
    return _TSV_ESCAPES[match[0]]
