"""The table of formats: how each is recognised, and which module reads it."""

import importlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from nnsembed.errors import UsageError
from nnsembed.formats.binary import vecs, word2vec
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table


class Format(NamedTuple):
    """One row of the table.

    Attributes:
        module: has `read(source, options)`, which yields tables. It is imported when needed.
        signature: a pattern for the first bytes.
        suffixes: names that promise the format, so that no other reader is tried.
        has_members: takes `FILE:NAME`.
        has_axes: takes `--stack-axis last`.
    """

    module: str
    signature: bytes | None = None
    suffixes: tuple[str, ...] = ()
    has_members: bool = False
    has_axes: bool = True


_BY_SUFFIX_ALONE = {
    **{name: Format("binary.vecs", has_axes=False) for name in vecs.TYPES},
    **{name: Format("binary.counted") for name in ("fbin", "u8bin", "i8bin")},
}
FORMATS = {
    "npy": Format("binary.npy", rb"\x93NUMPY", ("npy",)),
    "zip": Format("containers.zipped", rb"PK(\x03\x04|\x05\x06)", ("npz", "xlsx"), True),
    "hdf5": Format("containers.hdf5", rb"\x89HDF", ("h5", "hdf5", "h5ad", "loom"), True),
    "mat": Format("containers.mat", rb"MATLAB [57]", ("mat",), True),
    "parquet": Format("arrow.parquet", rb"PAR1[\x15\x19\x26]", ("parquet",), True, False),
    "arrow": Format(
        "arrow.ipc", rb"ARROW1\0|FEA1\0|\xff{4}...\0", ("arrow", "feather"), True, False
    ),
    "safetensors": Format("containers.safetensors", rb'....\0{4}\{["\s]', ("safetensors",), True),
    "idx": Format("binary.idx", rb"\0\0[\x08\x09\x0b-\x0e][^\0]"),
    "word2vec": Format("binary.word2vec", has_axes=False),
    **_BY_SUFFIX_ALONE,
    # Text is told apart once it is decoded, since a byte-order mark would hide a signature.
    **dict.fromkeys(("text", "json", "jsonl", "libsvm"), Format("text.reader", has_members=True)),
}
INPUT_FORMATS = ("text", "json", "jsonl", "libsvm", "word2vec", *_BY_SUFFIX_ALONE)
"""The formats without a signature, which may therefore have to be named."""

_CHANCE_SIGNATURES = ("arrow", "safetensors", "idx")  # raw numbers can spell these
_HEAD_BYTES = 32
_LONGEST_SIGNATURE = 10


def recognise(source: Source, options: ReadOptions) -> str:
    """The name of the format: as asked for, else by signature, suffix and content in turn."""
    if options.input_format is not None:
        if options.input_format not in INPUT_FORMATS:
            raise UsageError(f"--input-format must be one of {', '.join(INPUT_FORMATS)}")
        return options.input_format
    source.peek(8, line_is_enough=True)
    head = source.glance(_HEAD_BYTES)
    signed = next((name for name, entry in FORMATS.items() if _begins(head, entry.signature)), None)
    if source.suffix in _BY_SUFFIX_ALONE and signed in (None, *_CHANCE_SIGNATURES):
        return source.suffix
    if signed:
        return signed
    if sniffed := vecs.sniff(source):
        source.note(f"read as .{sniffed}: pass --input-format if it is not")
        return sniffed
    from nnsembed.formats.foreign import refuse_foreign

    refuse_foreign(source, may_be_any_text=options.role == "labels")
    if word2vec.sniff(source):
        return "word2vec"
    promised = next((name for name in FORMATS if source.suffix in FORMATS[name].suffixes), None)
    source.is_misnamed = promised is not None and len(head) >= _LONGEST_SIGNATURE
    return promised or "text"


def tables(source: Source, options: ReadOptions, name: str) -> Iterator[Table]:
    """The blocks of a source in the format `name`."""
    entry, source.format = FORMATS[name], name
    if not entry.has_members:
        source.refuse_member()
    if not entry.has_axes:
        refuse_last_axis(source, options)
    return importlib.import_module(f"nnsembed.formats.{entry.module}").read(source, options)


def refuse_last_axis(source: Source, options: ReadOptions) -> None:
    if options.stack_axis == "last":
        raise UsageError(f"{source.name}: each of its rows is a point: drop --stack-axis last")


def _begins(head: bytes, signature: bytes | None) -> bool:
    return signature is not None and re.match(signature, head, re.DOTALL) is not None
