"""Zip files: NumPy's archives and Excel's workbooks."""

import zipfile
from collections.abc import Iterator

from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions, Table


def read(source: Source, options: ReadOptions) -> Iterator[Table]:
    file = source.random_access()
    with source.parsing("a .npz or .xlsx file"), zipfile.ZipFile(file) as archive:
        entries = archive.namelist()
        if any(entry.endswith(".npy") for entry in entries):
            from nnsembed.formats.containers.npz import read_npz

            yield from read_npz(source, file, archive, options)
        elif "xl/workbook.xml" in entries:
            from nnsembed.formats.containers.xlsx import read_xlsx

            source.require_memory(2 * sum(entry.file_size for entry in archive.infolist()))
            yield from read_xlsx(source, file, archive, options)
        elif "xl/workbook.bin" in entries or "content.xml" in entries:
            raise source.error("it is an .xlsb or OpenDocument file: save it as .xlsx or CSV")
        elif any(entry.endswith("/data.pkl") for entry in entries):
            raise source.error("it is a pickle of PyTorch, which is never loaded: save safetensors")
        else:
            raise source.error("this zip file holds no .npy arrays: unpack it, or export CSV")
