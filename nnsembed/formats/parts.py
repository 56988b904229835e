"""Data in several files: which they are, and in what order."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from nnsembed.errors import DataError, UsageError
from nnsembed.formats import compression
from nnsembed.formats.listings import listed_files, table_around, versioned_table
from nnsembed.formats.source import format_suffix, split_member
from nnsembed.limits import MAX_NESTING
from nnsembed.storage.mapping import input_name

Inputs = str | os.PathLike[str] | Sequence[str]
"""A path, `PATH:NAME`, a folder or `-`; or several of them."""

# Markers, checksums and descriptions that Spark, Dask and Hugging Face leave, and our own output.
_SIDE_FILE = (
    r"[._].*|(readme|licen[cs]e)(\..*)?|.*(\.(crc|md|msgpack)|\$folder\$)"
    r"|info|(state|dataset_info)\.json|cache-[0-9a-f]{16}.*\.arrow"
)
_UNREADABLE_FOLDERS = {
    "_temporary": "the job that writes it has not finished",
    **dict.fromkeys((".zarray", ".zgroup", "zarr.json"), "it is Zarr: save the array as .npy"),
}


def arguments_of(inputs: Inputs) -> list[str]:
    return [os.fspath(inputs)] if isinstance(inputs, str | os.PathLike) else list(inputs)


def name_of(inputs: Inputs) -> str:
    """What a message calls all of the inputs."""
    first, *others = arguments_of(inputs)
    return input_name(first) + (f" and {len(others)} more" if others else "")


def is_live(inputs: Inputs) -> bool:
    """Whether any of the input is a pipe or a terminal, and so may keep a reader waiting."""
    paths = (split_member(file)[0] for file in files_of(inputs))
    return not all(_is_stored(path) for path in paths)


def _is_stored(path: str) -> bool:
    return sys.stdin.seekable() and not sys.stdin.isatty() if path == "-" else Path(path).is_file()


def files_of(
    inputs: Inputs, note: Callable[[str], None] | None = None, may_be_empty: bool = False
) -> list[str]:
    """Each file to read, in order. A folder's `:NAME` goes to every file in it.

    Args:
        note: is told of files that were left out, or that may be stale.
        may_be_empty: a folder needs no data files. One whose job has finished never does.
    """
    arguments = arguments_of(inputs)
    if not arguments:
        raise UsageError("there is no input: name a file, a folder, or - for standard input")
    # A shell lists part-10 before part-2, by bytes or by letters. Any other order was meant.
    if arguments in (sorted(arguments), sorted(arguments, key=_letters_and_digits)):
        arguments.sort(key=_natural)
    files, named = [], []
    for argument in arguments:
        path, member = split_member(argument)
        if path != "-" and os.path.isdir(path):  # noqa: PTH112 (never raises)
            parts = _parts(Path(path), note or (lambda _: None), may_be_empty)
            files += [f"{file}:{member}" if member else str(file) for file in parts]
        else:
            files.append(argument)
            named += [Path(path)] if path.lower().endswith((".parquet", ".arrow")) else []
    if note:
        _doubt_named(named, note)
    return files


def _doubt_named(files: list[Path], note: Callable[[str], None]) -> None:
    """A file that is asked for by name is read, whatever its folder says."""
    for folder in dict.fromkeys(file.parent for file in files):
        with suppress(DataError, OSError):
            if table := table_around(folder):
                note(f"it is part of {table}, so it may hold deleted rows")
            elif (listed := listed_files(folder)) and (
                odd := {file for file in files if file.parent == folder}.difference(listed)
            ):
                note(f"{min(odd).name} is not among the files that its folder lists as data")


def _parts(folder: Path, note: Callable[[str], None], may_be_empty: bool) -> list[Path]:
    try:
        _refuse_table(folder, table_around(folder))
        files = list(_walk(folder, 0, note))
    except OSError as error:
        raise DataError(f"{error.filename}: cannot be read ({error.strerror})") from None
    if not (files or may_be_empty or (folder / "_SUCCESS").exists()):
        raise DataError(f"{folder}: cannot be read, since the folder holds no data files")
    # Numbered suffixes, as in a.csv.001 and a.csv.002, are one kind.
    kinds = {
        format_suffix(file.name, compression.SUFFIXES).strip("0123456789"): file for file in files
    }
    if len(kinds) > 1:
        one, other, *_ = (file.relative_to(folder) for file in kinds.values())
        raise DataError(
            f"{folder}: it holds files of several kinds, such as {one} and {other}: "
            "name the files that hold the points"
        )
    return files


def _walk(folder: Path, depth: int, note: Callable[[str], None]) -> Iterator[Path]:
    if depth > MAX_NESTING:
        raise DataError(f"{folder}: folders nest more than {MAX_NESTING} deep: is a link circular?")
    _refuse_table(folder, versioned_table(folder))
    entries = sorted(folder.iterdir(), key=lambda entry: _natural(entry.name))
    if mark := next((each.name for each in entries if each.name in _UNREADABLE_FOLDERS), None):
        raise DataError(f"{folder}: {_UNREADABLE_FOLDERS[mark]}")
    if (listed := listed_files(folder)) is not None:
        if lost := next((file for file in listed if not file.is_file()), None):
            raise DataError(f"{lost}: it is listed as part of the data, but is missing")
        if odd := _unlisted(folder, listed):
            note(f"left out what the folder does not list as its data, such as {min(odd)}")
        # A log is in the order of writing, but ids follow the order of the names.
        yield from sorted(listed, key=lambda file: list(map(_natural, file.parts)))
        return
    for entry in entries:
        is_partition = "=" in entry.name and entry.is_dir()
        if is_partition or not _is_aside(entry.name):
            yield from _walk(entry, depth + 1, note) if entry.is_dir() else [entry]


def _unlisted(folder: Path, listed: list[Path]) -> list[Path]:
    others = set(folder.rglob("*")).difference(listed)
    inner = (file.relative_to(folder) for file in others if file.is_file())
    return [file for file in inner if not any(map(_is_aside, file.parts))]


def _is_aside(name: str) -> bool:
    return re.fullmatch(_SIDE_FILE, name.lower()) is not None


def _refuse_table(folder: Path, table: str | None) -> None:
    if table:
        raise DataError(
            f"{folder}: it belongs to {table}, whose files may hold deleted rows: "
            "export the table as Parquet"
        )


def _natural(name: str) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]{1,99})", name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name


def _letters_and_digits(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))
