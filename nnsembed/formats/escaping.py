"""Labels as cells that break no row and stay text."""

import re

_TSV_SPECIAL = re.compile(r'[\\\t\n\r]|^"')
_TSV_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r", '"': '\\"'}
_CSV_SPECIAL = re.compile(r'[",;\t\n\r]')
_FORMULA = re.compile(r"(?![-+][0-9.]+\Z)\s*[-+=@]")


def tsv_cell(label: str) -> str:
    """Backslash escapes. A leading quote gets one too, or CSV parsers would read on past it."""
    if not _TSV_SPECIAL.search(label):
        return label
    return _TSV_SPECIAL.sub(lambda match: _TSV_ESCAPES[match[0]], label)


def csv_cell(label: str) -> str:
    """RFC 4180 quoting, and an apostrophe before what a spreadsheet would run as a formula."""
    if _FORMULA.match(label):
        label = "'" + label
    return '"' + label.replace('"', '""') + '"' if _CSV_SPECIAL.search(label) else label


def json_cell(label: str) -> str:
    """A JSON string."""
    import json

    return json.dumps(label)
