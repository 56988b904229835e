"""Arrow IPC, as a file or as a stream, and Feather."""

import warnings
from collections.abc import Iterator
from typing import Any

from nnsembed.formats.arrow.batches import batch_tables, refuse_joined_files
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table
from nnsembed.parallel import blocks


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    ipc = source.library("pyarrow.ipc", "parquet")
    with source.parsing("Arrow"):
        head, stream = source.peek(6), source.random_access()
        serial = ipc.IpcReadOptions(use_threads=False)

        def stored() -> Iterator[Any]:
            stream.seek(0)
            if head == b"ARROW1":
                file = ipc.open_file(stream, options=serial)
                yield from map(file.get_batch, range(file.num_record_batches))
            elif head.startswith(b"FEA1"):
                feather = source.library("pyarrow.feather", "parquet")
                with warnings.catch_warnings(action="ignore"):  # that version 1 is deprecated
                    table = feather.read_table(stream, memory_map=False, use_threads=False)
                yield from table.to_batches()
            else:
                yield from ipc.open_stream(stream, options=serial)
                if stream.read(1):
                    raise source.error("more follows its Arrow stream: pass each file by name")

        def batches(rows: int, _names: list[str]) -> Iterator[Any]:
            for batch in stored():
                batch.validate(full=True)  # Arrow's loops trust the offsets
                yield from (batch[part] for part in blocks(batch.num_rows, rows))

        if not head.startswith(b"\xff"):
            refuse_joined_files(source, stream, head if head == b"ARROW1" else b"FEA1")
        if (first := next(stored(), None)) is not None:
            schema, first = first.schema, None
        elif head.startswith(b"FEA1"):
            return
        else:
            stream.seek(0)
            schema = (ipc.open_file if head == b"ARROW1" else ipc.open_stream)(stream).schema
        yield from batch_tables(source, schema, batches, options)
