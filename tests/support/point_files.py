"""Small files of every input format, written without the package's help."""

import bz2
import gzip
import io
import json
import lzma
import struct

import numpy as np
import zstandard

POINTS = np.random.default_rng(0).integers(1, 120, (7, 5)).astype(np.float32)
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": zstandard.compress,
}


def written(save, *arguments, **keywords):
    """The bytes that `save(file, ...)` writes."""
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def dense(values):
    return values.toarray() if hasattr(values, "toarray") else values


def vecs(points, dtype):
    return b"".join(struct.pack("<i", len(row)) + row.astype(dtype).tobytes() for row in points)


def counted(points, dtype):
    return struct.pack("<II", *points.shape) + points.astype(dtype).tobytes()


def idx(points, code=0x08, dtype="u1"):
    header = bytes([0, 0, code, points.ndim]) + struct.pack(f">{points.ndim}I", *points.shape)
    return header + points.astype(dtype).tobytes()


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def word2vec(points):
    rows = [f"w{number} {' '.join(map(str, row))} \n" for number, row in enumerate(points)]
    return f"{len(points)} {points.shape[1]}\n{''.join(rows)}".encode()


def binary_word2vec(points, line_end=b"\n"):
    rows = (f"w\xe9{at} ".encode() + row.astype("<f4").tobytes() for at, row in enumerate(points))
    return b"%d %d\n" % points.shape + b"".join(row + line_end for row in rows)


def npz(**arrays):
    return written(np.savez_compressed, **arrays)


def safetensors(**arrays):
    from safetensors.numpy import save

    return save({name: np.ascontiguousarray(array) for name, array in arrays.items()})


def hdf5(**items):
    import h5py

    def save(file):
        with h5py.File(file, "w") as root:
            root.update(items)

    return written(save)


def cells(*values):
    """A MATLAB cell array."""
    array = np.empty(len(values), object)
    for at, value in enumerate(values):
        array[at] = value
    return array


def mat5(**variables):
    from scipy.io import savemat

    return written(savemat, variables)


def mat73(**variables):
    import h5py

    def store(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                store(item, field, inner)
        elif hasattr(value, "indptr"):
            item, kind = group.create_group(name), "double"
            item.update(data=value.data, ir=value.indices.astype("u8"), jc=value.indptr)
            item.attrs["MATLAB_sparse"] = value.shape[0]
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
            item, kind = group.create_dataset(name, data=codes[:, None]), "char"
        elif np.asarray(value).dtype == object:
            pool = group.file.require_group("#refs#")
            links = [[store(pool, f"{name}{at}", cell).ref] for at, cell in enumerate(value)]
            item, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
        else:
            stored = np.atleast_2d(value).T
            if stored.dtype.kind == "c":
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            item, kind = group.create_dataset(name, data=stored), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    def save(file):
        with h5py.File(file, "w", userblock_size=512) as root:
            for name, value in (variables | {"note": "a long remark " * 9}).items():
                store(root, name, value)

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + written(save)[128:]


def parquet(whole=None, /, **columns):
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pa.table(columns) if whole is None else whole
    return written(lambda file: pq.write_table(table, file, row_group_size=3))


def stream_files(points=POINTS):
    """File name -> content, for each format that can be read front to back."""
    return {
        "a.npy": written(np.save, points),
        "fortran.npy": written(np.save, np.asfortranarray(points.astype(">f8"))),
        "a.fvecs": vecs(points, "<f4"),
        "a.ivecs": vecs(points, "<i4"),
        "a.bvecs": vecs(points, "u1"),
        "a.fbin": counted(points, "<f4"),
        "a.u8bin": counted(points, "u1"),
        "a.i8bin": counted(points, "i1"),
        "a-idx2-ubyte": idx(points),
        "floats.idx": idx(points, 0x0D, ">f4"),
        "a.csv": written(np.savetxt, points, "%g", ","),
        "a.tsv": written(np.savetxt, points, "%.1f", "\t"),
        "a.txt": written(np.savetxt, points),
        "a.vec": word2vec(points),
        "w.bin": binary_word2vec(points),
        "cells.tsv": "".join(f"w\t{row}\n" for row in points.tolist()).encode(),
        "lists.jsonl": json_lines(points.tolist()),
        "objects.jsonl": json_lines({"id": "a", "v": row} for row in points.tolist()),
    }
