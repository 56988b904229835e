"""Tables as Parquet or as an Arrow file, in which labels have the type that they came in."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

import numpy as np
import pyarrow as pa

from nnsembed.errors import DataError
from nnsembed.formats.arrow.labels import restored
from nnsembed.formats.writers.columns import Columns, Repeated, Values
from nnsembed.formats.writers.output import Unseekable, scratch_file
from nnsembed.labels import TEXT, TEXT_OR_NULL, Labels, common_type

_GROUP_ROWS, _GROUP_BYTES = 1 << 20, 1 << 26  # A row group is written when it reaches either.


@contextmanager
def open_arrow(stream: IO[bytes], destination: str, format: str) -> Iterator["ArrowWriter"]:
    with ExitStack() as files:
        yield (writer := ArrowWriter(stream, destination, format, files))
        writer.finish()


class ArrowWriter:
    """A file states its types first, but digits from a text file may be followed by a word.

    So a table with such labels waits in a scratch file, until the last of them has been seen.
    """

    def __init__(self, stream: IO[bytes], destination: str, format: str, files: ExitStack) -> None:
        self._sink, self._destination = _Sink(stream), destination
        self._format, self._files = format, files
        self._types: dict[str, str] = {}  # Each column of labels has one.
        self._guessed: set[str] | None = None
        self._waiting: tuple[IO[bytes], Any] | None = None
        self._writer: Any = None
        self._held: list[Any] = []
        self._rows = self._bytes = 0

    def write(self, columns: Columns) -> None:
        plain = {
            name: each.values if isinstance(each, Repeated) else each
            for name, each in columns.items()
        }
        labels = {name: each for name, each in plain.items() if isinstance(each, Labels)}
        if self._guessed is None:
            self._types = {name: each.type for name, each in labels.items()}
            self._guessed = {
                name for name, each in labels.items() if each.type != TEXT and not each.stated_type
            }
        for name in self._guessed:
            if len(labels[name]):
                self._types[name] = common_type([self._types[name], labels[name].type]) or TEXT
        arrays = {name: self._array(name, values) for name, values in plain.items()}
        for name, column in columns.items():
            if isinstance(column, Repeated):
                arrays[name] = arrays[name].take(column.places)
        batch = pa.record_batch(arrays)
        if not self._guessed:
            self._hold(batch)
            return
        if self._waiting is None:
            scratch = self._files.enter_context(scratch_file(self._destination))
            self._waiting = scratch, pa.ipc.new_stream(scratch, batch.schema)
        self._waiting[1].write_batch(batch)

    def finish(self) -> None:
        if self._waiting:
            scratch, writer = self._waiting
            writer.close()
            scratch.seek(0)
            for batch in pa.ipc.open_stream(scratch):
                arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
                arrays |= {name: self._typed(name, arrays[name]) for name in self._guessed or ()}
                self._hold(pa.record_batch(arrays))
        self._flush()
        self._writer.close()

    def _array(self, name: str, values: Values) -> Any:
        if isinstance(values, Labels):
            text = _text(values)
            if name in (self._guessed or ()):
                return text
            if {values.type, self._types[name]} == {TEXT, TEXT_OR_NULL}:  # Only some have nulls.
                return restored(text, values.type)
            return self._typed(name, text)
        if values.ndim == 1:
            return pa.array(values)
        return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])

    def _typed(self, name: str, text: Any) -> Any:
        type_ = self._types[name]
        try:
            return restored(text, type_)
        except ValueError:
            raise DataError(
                f"the first labels are {type_}, but later ones are not: give them one type"
            ) from None

    def _hold(self, batch: Any) -> None:
        self._held.append(batch)
        self._rows, self._bytes = self._rows + len(batch), self._bytes + batch.nbytes
        if self._rows >= _GROUP_ROWS or self._bytes >= _GROUP_BYTES:
            self._flush()

    def _flush(self) -> None:
        if not self._held:
            return
        table, self._held, self._rows, self._bytes = pa.Table.from_batches(self._held), [], 0, 0
        if self._writer is None:
            self._writer = self._opened(table.schema)
            self._files.callback(self._abandon)
        self._writer.write_table(table if self._format == "parquet" else table.combine_chunks())

    def _opened(self, schema: Any) -> Any:
        if self._format != "parquet":
            return pa.ipc.new_file(self._sink, schema)
        import pyarrow.parquet as pq

        # A dictionary would be tried on each column, and given up on nearly all.
        recurring = [name for name in ("query", "rank", "query_label") if name in schema.names]
        return pq.ParquetWriter(self._sink, schema, use_dictionary=recurring)

    def _abandon(self) -> None:
        """After an error, pyarrow would still write a footer, and a cut table would look whole."""
        self._sink.is_abandoned = True
        with suppress(OSError, ValueError):
            self._writer.close()


class _Sink(Unseekable):
    is_abandoned = False

    def write(self, data: Any) -> int:
        return len(data) if self.is_abandoned else super().write(data)


def _text(labels: Labels) -> Any:
    buffers = (pa.py_buffer(np.ascontiguousarray(each)) for each in (labels.starts, labels.text))
    text = pa.LargeStringArray.from_buffers(len(labels), *buffers)
    try:
        text.validate(full=True)
    except pa.ArrowInvalid:  # Python's callers may have given any bytes.
        return pa.array(list(labels), pa.large_string())
    return text
