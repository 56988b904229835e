"""However a file is damaged, a parser gives a sound table or one line of DataError."""

import gzip
import random
import warnings

import numpy as np
import pytest
from support.point_files import POINTS, stream_files, written

from nnsembed.errors import DataError, NnsembedWarning
from nnsembed.formats import read_lines, read_points, read_weights, stream_points

ROUNDS = 150
FILES = stream_files(POINTS[:4, :3]) | {
    "a.npz": written(np.savez, X=POINTS, y=POINTS[0]),
    "a.npy.gz": gzip.compress(written(np.save, POINTS), mtime=0),
    "german.csv": 'Titel\n;name;x;y\n0;"ä;\nb";1,5;2\n1;c;1.000,5;4;\n# Ende\n'.encode("cp1252"),
    "r.txt": '"x" "y"\n"1" 0.5 2\n"2" 3 4\n'.encode("utf-16"),
    "savetxt.csv": b"# x,y\n1,2\n3,4\n",
    "numbered.csv": b",0,1\n0,1,2\n1,3,4\n",
    "fields.jsonl": b'{"x": 1, "y": 2, "n": "a"}\n{"x": 3, "y": 4, "n": "b"}\n',
    "matrices.jsonl": b"[[1, 2], [3, 4]]\n[[5, 6], [7, 8]]\n",
}
TOKENS = [
    *(bytes([byte]) for byte in b'\0\xff\n\r\t ,;|"#.-e[]{}0:'),
    *(b"nan", b"null", b"[]", b"1e999", b"\xff\xff\xff\x7f", b"9" * 30, b"\xc2\xa0", b'""'),
]


def mutated(content, chance):
    data = bytearray(content)
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(len(data) + 1)
        span = slice(at, at + chance.choice([0, 1, 1, 4, 12]))
        flipped = bytes(byte ^ 1 << chance.randrange(8) for byte in data[span])
        data[span] = chance.choice([b"", flipped, data[span] * 2, *chance.sample(TOKENS, 3)])
    return bytes(data[: chance.randrange(len(data) + 1)] if chance.random() < 0.15 else data)


def outcome(read, path):
    try:
        return read(path)
    except DataError as error:
        assert str(error).startswith(path)
        assert "\n" not in str(error)
        return None


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_gives_a_table_or_a_data_error(name, saved):
    chance = random.Random(name)
    refusals = 0
    for _ in range(ROUNDS):
        path = saved(mutated(FILES[name], chance), name)
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", NnsembedWarning)
            table = outcome(read_points, path)
            blocks = outcome(lambda path: [block.values for block in stream_points(path)], path)
            outcome(read_lines, path)
            outcome(read_weights, path)
        if table is None:
            refusals += 1
            continue
        assert table.labels is None or len(table.labels) == len(table.values)
        np.testing.assert_array_equal(np.concatenate(blocks), table.values)
    assert refusals
