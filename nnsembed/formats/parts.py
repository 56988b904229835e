"""Data in several files: which they are, and in what order."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from nnsembed.errors import DataError, UsageError
from nnsembed.formats import compression
from nnsembed.formats.source import format_suffix, split_member
from nnsembed.limits import MAX_NESTING
from nnsembed.storage.mapping import input_name

Inputs = str | os.PathLike[str] | Sequence[str]
"""A path, `PATH:NAME`, a folder or `-`; or several of them."""

# Markers, checksums and descriptions that Spark, Dask and Hugging Face leave, and our own output.
_SIDE_FILE = (
    r"[._].*|(readme|licen[cs]e)(\..*)?|.*(\.(crc|md|msgpack)|\$folder\$)"
    r"|info|(state|dataset_info)\.json"
)
_UNREADABLE_FOLDERS = {
    "_temporary": "the job that writes it has not finished",
    "_delta_log": "it is a Delta table, whose files may hold deleted rows: export it as Parquet",
    ".hoodie": "it is a Hudi table, whose files may hold deleted rows: export it as Parquet",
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


def files_of(inputs: Inputs) -> list[str]:
    """Each file to read, in order. A folder's `:NAME` goes to every file in it."""
    arguments = arguments_of(inputs)
    if not arguments:
        raise UsageError("there is no input: name a file, a folder, or - for standard input")
    # A shell lists part-10 before part-2, by bytes or by letters. Any other order was meant.
    if arguments in (sorted(arguments), sorted(arguments, key=_letters_and_digits)):
        arguments.sort(key=_natural)
    files = []
    for argument in arguments:
        path, member = split_member(argument)
        if path != "-" and os.path.isdir(path):  # noqa: PTH112 (never raises)
            files += [f"{file}:{member}" if member else str(file) for file in _parts(Path(path))]
        else:
            files.append(argument)
    return files


def _parts(folder: Path) -> list[Path]:
    try:
        files = list(_walk(folder, 0))
    except OSError as error:
        raise DataError(f"{error.filename}: cannot be read ({error.strerror})") from None
    if not files:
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


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    if depth > MAX_NESTING:
        raise DataError(f"{folder}: folders nest more than {MAX_NESTING} deep: is a link circular?")
    for entry in sorted(folder.iterdir(), key=lambda entry: _natural(entry.name)):
        if entry.name in _UNREADABLE_FOLDERS:
            raise DataError(f"{folder}: {_UNREADABLE_FOLDERS[entry.name]}")
        is_partition = "=" in entry.name and entry.is_dir()
        if is_partition or not re.fullmatch(_SIDE_FILE, entry.name.lower()):
            yield from _walk(entry, depth + 1) if entry.is_dir() else [entry]


def _natural(name: str) -> tuple[list[str | int], str]:
    pieces = re.split(r"([0-9]{1,99})", name)
    return [int(piece) if at % 2 else piece for at, piece in enumerate(pieces)], name


def _letters_and_digits(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))
