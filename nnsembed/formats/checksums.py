"""The checksums that Hadoop and Spark keep beside each file."""

import zlib
from pathlib import Path

from nnsembed.formats.source import Source

_SIGNATURE = b"crc\0"


def verify_side_checksums(source: Source, path: Path) -> None:
    """`.NAME.crc` holds the size of a chunk, and then a CRC-32 for each chunk."""
    side = path.parent / f".{path.name}.crc"
    try:
        sums = side.open("rb")
    except OSError:
        return
    with sums:
        if sums.read(4) != _SIGNATURE or not (size := int.from_bytes(sums.read(4))):
            return
        with path.open("rb") as file:
            chunks = iter(lambda: file.read(size), b"")
            is_sound = all(zlib.crc32(chunk).to_bytes(4) == sums.read(4) for chunk in chunks)
        if not is_sound or sums.read(1):
            raise source.error(
                f"it fails the checksums in {side.name}: is it cut or damaged? "
                "If it was edited on purpose, remove that file"
            )
