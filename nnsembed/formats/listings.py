"""Folders that say which of their files hold the data. The others are stale, or a cache."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nnsembed.errors import DataError
from nnsembed.formats.source import Source

# Which rows of these are live takes their own engine to tell.
_VERSIONED_TABLES = {
    "a Delta table": ("_delta_log",),
    "a Hudi table": (".hoodie",),
    "an Iceberg table": ("metadata/[v0-9][0-9]*.metadata.json*",),
    "a Paimon table": ("snapshot/snapshot-*", "schema/schema-*"),
    "a Lance table": ("_versions/*.manifest",),
    "a DuckLake table": ("ducklake-*-*-*-*-*.parquet",),
}


def versioned_table(folder: Path) -> str | None:
    """Name the kind of table that has this folder as its root, if any has."""
    for kind, marks in _VERSIONED_TABLES.items():
        if all(any(folder.glob(mark)) for mark in marks):
            return kind
    return None


def table_around(folder: Path) -> str | None:
    """Name the kind of table that this folder is, or lies in."""
    inner = folder.resolve()
    return next(filter(None, map(versioned_table, [inner, *inner.parents])), None)


def listed_files(folder: Path) -> list[Path] | None:
    """The files in the folder that it lists, or that the data set lists whose partition it is."""
    root = inner = folder.resolve()
    while (names := _listing(root)) is None:
        if "=" not in root.name:
            return None
        root = root.parent
    paths = (root / name for name in dict.fromkeys(names))
    return [folder / path.relative_to(inner) for path in paths if path.is_relative_to(inner)]


def _listing(folder: Path) -> list[str] | None:
    for mark, read in _LISTINGS.items():
        if found := sorted(folder.glob(mark)):
            with Source(str(found[0]), None, False).parsing("a list of files"):
                if (names := read(found)) is not None:
                    return names
    return None


def _saved_dataset(found: list[Path]) -> list[str] | None:
    """Hugging Face keeps the results of `map` and `filter` beside the data."""
    (path,) = found
    if not any(path.parent.glob("*.arrow")):  # Other programs have a state.json too.
        return None
    state = _parsed(path.read_text())
    if state.get("_indices_data_files"):
        raise DataError(f"{path}: it selects some of the rows: call flatten_indices and save again")
    return [file["filename"] for file in state["_data_files"]] if "_data_files" in state else None


def _saved_splits(found: list[Path]) -> None:
    splits = ", ".join(_parsed(found[0].read_text())["splits"])
    raise DataError(f"{found[0].parent}: it holds the splits {splits}: name the folder of one")


def _parquet_summary(found: list[Path]) -> list[str] | None:
    (path,) = found
    if not any(path.parent.rglob("*.parq*")):
        return None
    parquet = Source(str(path), None, False).library("pyarrow.parquet", "parquet")
    summary = parquet.read_metadata(path)
    names = [summary.row_group(at).column(0).file_path for at in range(summary.num_row_groups)]
    return names if names and all(names) else None


def _streaming_log(logs: list[Path]) -> list[str]:
    """Spark logs a version, then each file by the address that it had when it was written."""
    from urllib.parse import unquote

    entries = (_parsed(line) for log in logs for line in log.read_text().splitlines()[1:])
    addresses = (unquote(entry["path"]) for entry in entries)
    return [re.sub(r"^.*?/((?:[^/]+=[^/]*/)*[^/]+)$", r"\1", each) for each in addresses]


def _parsed(text: str) -> Any:
    import json

    return json.loads(text)


_LISTINGS: dict[str, Callable[[list[Path]], list[str] | None]] = {
    "state.json": _saved_dataset,
    "dataset_dict.json": _saved_splits,
    "_metadata": _parquet_summary,
    "_spark_metadata/[0-9]*": _streaming_log,
}
