import gzip
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.point_files import stream_files, vecs, written

from nnsembed.errors import DataError
from nnsembed.formats import ReadOptions, source, stream_points
from nnsembed.formats.text import lines

pytestmark = pytest.mark.filterwarnings("ignore::nnsembed.errors.NnsembedWarning")

ROWS = np.array([[1, 2], [3, 4]], "f4")
NPY = written(np.save, ROWS)


@pytest.mark.parametrize(
    ("first", "second", "input_format"),
    [
        (b"1,2\n", b"3,4\n", None),
        (b"1 2\r\n3", b" 4\r\n", None),
        (b"# note\nx\ty\n1\t2\n", b"3\t4\n", None),
        (b"word 1 2\n", b"other 3 4\n", None),
        (b"[1, 2]\n", b"[3, 4]\n", None),
        (NPY[:-5], NPY[-5:], None),
        (vecs(ROWS[:1], "f4"), vecs(ROWS[1:], "f4"), "fvecs"),
    ],
)
def test_a_point_is_yielded_before_the_next_is_sent(first, second, input_format, monkeypatch):
    reader, writer = os.pipe()
    with (
        os.fdopen(reader) as stdin,
        ThreadPoolExecutor(1) as pool,
        os.fdopen(writer, "wb", 0) as pipe,
    ):
        monkeypatch.setattr(sys, "stdin", stdin)
        tables = stream_points("-", ReadOptions(input_format=input_format))
        for message, row in zip((first, second), ROWS.tolist(), strict=True):
            pipe.write(message)
            assert pool.submit(next, tables).result(timeout=20).values.tolist() == [row]
        pipe.close()
        assert list(tables) == []


def test_no_queries_are_no_error_but_nonsense_is(piped):
    options = ReadOptions(expected_names=["x", "y"])
    assert list(stream_points(piped(b""), options)) == []
    assert list(stream_points(piped(b"x,y\n"), options)) == []
    with pytest.raises(DataError, match="line 1 holds 'hello'"):
        list(stream_points(piped(b"hello\n"), options))


@pytest.fixture(scope="module")
def small_and_large():
    return [stream_files(np.full((rows, 4), 7, "f4")) for rows in (9000, 36_000)]


@pytest.mark.parametrize("name", ["a.npy", "a.fvecs", "a.fbin", "a.csv", "lists.jsonl"])
def test_memory_does_not_grow_with_the_input(name, small_and_large, saved, monkeypatch):
    monkeypatch.setattr(lines, "_CHUNK_BYTES", 1 << 13)
    monkeypatch.setattr(source, "_CHUNK_BYTES", 1 << 13)
    peaks = []
    for files in small_and_large:
        path = saved(gzip.compress(files[name]), f"{name}.gz")
        next(stream_points(path))  # so that imports are not counted
        tracemalloc.start()
        rows = sum(len(table.values) for table in stream_points(path))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert rows == 36_000
    assert peaks[1] < 1.5 * peaks[0]


CAPPED = """
import resource, sys
from nnsembed import errors, formats
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + (100 << 20),) * 2)
try:
    formats.read_points(sys.argv[1])
except errors.DataError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and an address-space limit")
@pytest.mark.parametrize("name", ["a.csv.gz", "a.fvecs.gz"])
def test_a_gzip_bomb_is_refused_under_a_memory_cap(name, saved):
    row = b"0," * 999 + b"0\n" if "csv" in name else vecs(np.zeros((1, 1000)), "f4")
    path = saved(gzip.compress(row * 1000) * 1000, name)
    message = subprocess.check_output([sys.executable, "-c", CAPPED, path], text=True)
    assert name in message
    assert "memory" in message
