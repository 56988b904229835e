"""Points from any supported file, whole or block by block."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from nnsembed.errors import UsageError
from nnsembed.formats import binary
from nnsembed.formats.columns import array_tables
from nnsembed.formats.source import Source, open_source
from nnsembed.formats.stacks import BLOCK_ROWS, check_limits
from nnsembed.formats.table import INPUT_FORMATS, ReadOptions, Table
from nnsembed.parallel import blocks

_DEFAULTS = ReadOptions()
_SIGNATURES = {
    binary.NPY_SIGNATURE: "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x89HDF": "hdf5",
    b"MATLAB 5": "mat",
    b"MATLAB 7": "mat",
    b"PAR1\x15": "parquet",
}
_FOREIGN_SIGNATURES = {
    (b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh91AY"): "only gzip is undone: unpack it into a pipe",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"): (
        "it looks like a pickle, and those are never loaded: save the array with numpy.save"
    ),
    (b"\xd0\xcf\x11\xe0",): "it is an Office document: export it as CSV",
}
_SIGNED_SUFFIXES = {
    "npy": "npy", "npz": "npz", "mat": "mat", "h5": "hdf5", "hdf5": "hdf5", "parquet": "parquet",
}  # fmt: skip
_CONTAINERS = ("npz", "hdf5", "mat", "parquet")


def read_points(source: str, options: ReadOptions = _DEFAULTS) -> Table:
    """Every point of `source`: a path, `PATH:NAME` for an array of a container, or `-`.

    Binary formats keep their dtype, and a plain .npy file is mapped read-only. Text is float64.
    """
    with open_source(source) as opened:
        table = gathered(opened, _numeric_tables(opened, options))
        if not table.values.size:
            raise opened.error("it holds no numbers: is it the right file, and is it whole?")
        return table


def stream_points(source: str, options: ReadOptions = _DEFAULTS) -> Iterator[Table]:
    """The points of `source` in blocks, each as soon as it has arrived. None if it is empty."""
    with open_source(source, streaming=True) as opened:
        for values, labels, names in _numeric_tables(opened, options):
            for part in blocks(len(values), BLOCK_ROWS) if values.ndim > 1 else [slice(None)]:
                yield Table(values[part], labels and labels[part], names)


def recognise(source: Source, options: ReadOptions) -> str:
    """The name of the format: as asked for, else by signature, suffix and content in turn."""
    if options.input_format is not None:
        if options.input_format not in INPUT_FORMATS:
            raise UsageError(f"--input-format must be one of {', '.join(INPUT_FORMATS)}")
        return options.input_format
    head = source.peek(8, line_is_enough=True)
    for signature, name in _SIGNATURES.items():
        if head.startswith(signature):
            return name
    if source.suffix in binary.BIN_TYPES or source.suffix in binary.VECS_TYPES:
        return source.suffix
    if len(head) > 3 and head[:2] == b"\0\0" and head[2] in binary.IDX_TYPES and head[3]:
        return "idx"
    if sniffed := binary.sniff_vecs(source):
        source.note(f"read as .{sniffed}: pass --input-format if it is not")
        return sniffed
    for signatures, problem in _FOREIGN_SIGNATURES.items():
        if head.startswith(signatures):
            raise source.error(problem)
    return _SIGNED_SUFFIXES.get(source.suffix, "text")


def tables(source: Source, options: ReadOptions, name: str) -> Iterator[Table]:
    """The blocks of a source in the format `name`. Readers load only when they are needed."""
    if source.member is not None and name not in _CONTAINERS:
        raise source.error(f"it holds one unnamed array: drop ':{source.member}'")
    if options.stack_axis == "last" and name in ("text", "jsonl", "parquet", *binary.VECS_TYPES):
        raise UsageError(f"{source.name}: each of its rows is a point: drop --stack-axis last")
    if name in ("text", "jsonl"):
        from nnsembed.formats.text import read_text

        return read_text(source, options)
    if name == "parquet":
        from nnsembed.formats.parquet import read_parquet

        return read_parquet(source, options)
    return array_tables(source, _arrays(source, options, name), options)


def gathered(source: Source, parts: Iterator[Table]) -> Table:
    """Blocks joined into one table, in little more memory than the result takes."""
    first, second = next(parts, None), next(parts, None)
    if first is None or second is None:
        return first or Table(np.empty(0))
    data = bytearray()
    labels: list[str] = []
    for part in chain([first, second], parts):
        source.require_memory(len(data) // 4)  # room to grow by, and to say so if there is none
        data += part.values.tobytes()
        labels += part.labels or ()
    values = np.frombuffer(data, first.values.dtype).reshape(-1, *first.values.shape[1:])
    check_limits(source, values.shape)
    return Table(values, labels or None, first.column_names)


def _numeric_tables(source: Source, options: ReadOptions) -> Iterator[Table]:
    for table in tables(source, options, recognise(source, options)):
        if table.values.dtype.kind not in "buifc":
            raise source.error(f"its dtype is {table.values.dtype}: save an array of numbers")
        yield table


def _arrays(source: Source, options: ReadOptions, name: str) -> Iterator[np.ndarray]:
    if name == "npy":
        return binary.read_npy(source, options)
    if name == "idx":
        return binary.read_idx(source, options)
    if name in binary.BIN_TYPES:
        return binary.read_bin(source, options, name)
    if name in binary.VECS_TYPES:
        return binary.read_vecs(source, name)
    from nnsembed.formats import containers, matlab

    readers = {"npz": containers.read_npz, "hdf5": containers.read_hdf5, "mat": matlab.read_mat}
    return readers[name](source, options)
