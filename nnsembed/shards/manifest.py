"""The small file that makes one index of several, and the names of the files beside it."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from nnsembed.errors import DataError, UsageError
from nnsembed.index import document as index_file
from nnsembed.index.rows import Rows
from nnsembed.index.snapshot import Snapshot
from nnsembed.index.union import Shared
from nnsembed.shards import MANIFEST_FORMAT, MANIFEST_VERSION
from nnsembed.spaces import Space, space_from_document
from nnsembed.storage.atomic import FilePath, check_writable
from nnsembed.storage.container import (
    array_field,
    check_features,
    malformed_as_data_error,
    read_document,
    write_document,
)
from nnsembed.storage.layout import CHECKSUM_DIGITS

_CURE = "restore it, or run the build again"


@dataclass(frozen=True, eq=False)
class Shard:
    """An ordinary index file that holds some of the segments, under the ids of the whole."""

    path: Path
    checksum: str
    first_id: int
    points: int  # The file holds so many, the removed ones included.
    removed: np.ndarray | None = None  # These are ids, so that a removal need not rewrite the file.

    def __setstate__(self, state: dict[str, Any]) -> None:
        if ids := state.pop("ids", None):  # Older pickles hold a range.
            state |= {"first_id": ids.start, "points": len(ids)}
        vars(self).update(state)

    def __len__(self) -> int:
        return self.points - (0 if self.removed is None else len(self.removed))

    def check_present(self) -> None:
        """Check quickly that the file still claims its checksum. `open` verifies the claim."""
        if not self.path.is_file():
            raise DataError(f"the shard {self.path} is missing: {_CURE}")
        if stated_checksum(self.path) != self.checksum:
            raise self._mismatch()

    def open(self, shared: Shared | None = None) -> Snapshot:
        self.check_present()
        document = read_shard(self.path)
        with malformed_as_data_error(self.path):
            snapshot = index_file.from_document(document, shared)
        segments, count = snapshot.segments, len(snapshot)
        if self.removed is not None:
            segments = tuple(each.without(each.among(self.removed)) for each in segments)
        found = segments[0].rows.ids[0], count, sum(map(len, segments))
        if found != (self.first_id, self.points, len(self)):
            raise self._mismatch()
        return snapshot.with_segments(segments)

    def _mismatch(self) -> DataError:
        return DataError(f"the shard {self.path} does not match its manifest: {_CURE}")


@dataclass(frozen=True, eq=False)
class Manifest:
    path: Path  # It is absolute.
    space: Space
    columns: list[str] | None
    shards: list[Shard]  # They run by rising id.
    next_id: int = 0  # It matters only if the last shard has gone.
    shared: dict[str, Any] | None = None  # It is the document of the model that shards share.

    def open(self, start: int = 0) -> Snapshot:
        """Open all the shards, as a part of an index in which `start` live points come before."""
        return self.open_by_shard(start)[0]

    def open_by_shard(self, start: int = 0) -> tuple[Snapshot, dict[Rows, Shard]]:
        """Also tell which shard holds each segment's rows, and nothing else."""
        with malformed_as_data_error(self.path):
            images = self.space.image_space
            shared = None if self.shared is None else Shared.from_document(self.shared, images)
        parts = [shard.open(shared) for shard in self.shards]
        next_id = max(self.next_id, parts[-1].next_id)
        whole = replace(parts[0], next_id=next_id, start=start, is_sharded=True)
        pairs = zip(parts, self.shards, strict=True)
        stored = {part.segments[0].rows: shard for part, shard in pairs if len(part.segments) == 1}
        return whole.with_segments([each for part in parts for each in part.segments]), stored

    def write(self) -> None:
        entries = [
            {
                "file": shard.path.name,
                "checksum": shard.checksum,
                "first_id": shard.first_id,
                "points": shard.points,
                "removed": shard.removed,
            }
            for shard in self.shards
        ]
        body = {
            "features": index_file.features_of(self.space),
            "norm": self.space.to_document(),
            "column_names": self.columns,
            "shards": entries,
            "next_id": self.next_id,
            "shared": self.shared,
        }
        write_document(self.path, MANIFEST_FORMAT, MANIFEST_VERSION, body)

    @classmethod
    def from_document(cls, path: FilePath, document: dict[str, Any]) -> Self:
        real, shards, least_id = _real_path(path), list[Shard](), 0
        with malformed_as_data_error(path):
            if document["version"] > 1:
                check_features(document["features"], index_file.FEATURES)
            for entry in document["shards"]:
                if document["version"] == 1:  # Its ids had no gaps.
                    entry = entry | {"first_id": least_id, "removed": None}
                shards.append(shard := _shard(real, entry))
                if shard.first_id < least_id or not 0 <= len(shard) <= shard.points:
                    raise ValueError("the shards' ids overlap")
                least_id = shard.first_id + shard.points
            if not sum(map(len, shards)):
                raise ValueError("it lists no points")
            columns = document["column_names"]
            columns = columns and [str(name) for name in columns]
            later = int(document.get("next_id", 0)), document.get("shared")
            return cls(real, space_from_document(document["norm"]), columns, shards, *later)


def _shard(manifest: Path, entry: dict[str, Any]) -> Shard:
    removed = None if entry["removed"] is None else array_field(entry, "removed", np.int64, (None,))
    path, numbers = (
        manifest.with_name(entry["file"]),
        (int(entry["first_id"]), int(entry["points"])),
    )
    return Shard(path, entry["checksum"], *numbers, removed)


def destination(output: FilePath) -> Path:
    """Check the path for a new manifest, before any work is done."""
    if output == "-" or (Path(output).exists() and not Path(output).is_file()):
        raise UsageError(f"shards go beside their manifest, so {output} will not do: name a file")
    check_writable(output)
    return _real_path(output)


def _real_path(manifest: FilePath) -> Path:
    """Shards lie beside the file itself, not beside a link. Workers need an absolute path, too."""
    return Path(os.path.realpath(manifest))


def shard_path(manifest: Path, number: int, fingerprint: str) -> Path:
    """Other contents get another name, so a rebuild overwrites nothing that is still in use."""
    return manifest.with_name(f"{manifest.stem}.shard{number}-{fingerprint}{manifest.suffix}")


def shards_named_after(manifest: Path) -> set[Path]:
    """Find the shards that any build to this path has left."""
    stem, suffix = re.escape(manifest.stem), re.escape(manifest.suffix)
    pattern = re.compile(rf"{stem}\.shard\d+-[0-9a-f]{{{CHECKSUM_DIGITS}}}{suffix}")
    return {path for path in manifest.parent.iterdir() if pattern.fullmatch(path.name)}


def read_shard(path: Path) -> dict[str, Any]:
    return read_document(path, {index_file.FORMAT: index_file.VERSION})


def stated_checksum(path: Path) -> str:
    """A document ends with a checksum that covers its structure and its arrays' checksums."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - CHECKSUM_DIGITS))
        return file.read().decode("latin-1")
