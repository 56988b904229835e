"""Parquet."""

from collections.abc import Iterator
from typing import Any

from nnsembed.formats.arrow.batches import batch_tables, refuse_joined_files
from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table

_BUFFER_BYTES = 1 << 20


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    """Only the columns that are wanted are read whole."""
    parquet = source.library("pyarrow.parquet", "parquet")
    with source.parsing("Parquet"):
        stream = source.random_access()
        refuse_joined_files(source, stream, b"PAR1")
        file = parquet.ParquetFile(
            stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, page_checksum_verification=True
        )

        def batches(rows: int, names: list[str]) -> Iterator[Any]:
            return file.iter_batches(rows, columns=names, use_threads=False)

        yield from batch_tables(source, file.schema_arrow, batches, options)
