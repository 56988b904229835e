"""Small files of every input format, written without the package's help."""

import io
import json
import struct

import numpy as np

POINTS = np.random.default_rng(0).integers(1, 120, (7, 5)).astype(np.float32)


def written(save, *arguments, **keywords):
    """The bytes that `save(file, ...)` writes."""
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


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
        "lists.jsonl": json_lines(points.tolist()),
        "objects.jsonl": json_lines({"id": "a", "v": row} for row in points.tolist()),
    }
