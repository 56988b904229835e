import bz2
import csv
import gzip
import io
import json
import lzma
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import zstandard

from nnsembed.errors import DataError, UsageError
from nnsembed.flat import Flat
from nnsembed.formats import read_points
from nnsembed.formats.writers.arrays import open_array_writer
from nnsembed.formats.writers.results import FORMATS, Destination, Results
from nnsembed.labels import Labels

AWKWARD = ["a\tb", "two\nlines\r", '"open', 'say "hi", ok', "back\\t", "100%s", "007", "é", ""]


def answers(ids, distances=None, labels=None):
    ids = np.array(ids)
    distances = np.where(ids >= 0, ids + 0.5, np.inf) if distances is None else np.array(distances)
    labels = labels and Labels.encoded(np.array(labels, object)[ids >= 0], "string")
    return Results(Flat.of(ids, distances, np.zeros(len(ids), int)), np.arange(len(ids)), labels)


def write(path, *blocks, k=None, **options):
    with Destination.of(str(path), **options).results(k) as write_block:
        done = 0
        for block in blocks:
            write_block(block._replace(queries=done + block.queries))
            done += len(block.queries)
    return Path(path)


def labelled(labels):
    return answers([range(len(labels))], labels=[labels])


def test_tsv_has_a_line_for_each_neighbour(tmp_path):
    blocks = answers([[4, 2], [-1, -1]], [[0, 2.0], [np.inf] * 2]), answers([[7, -1]])
    assert write(tmp_path / "out.txt", *blocks).read_text() == (
        "query\trank\tid\tdistance\n0\t1\t4\t0\n0\t2\t2\t2\n2\t1\t7\t7.5\n"
    )


@pytest.mark.parametrize("name", ["a.npy", "a.json", "a.xlsx", "a.h5.gz", "a.tsv.lz4", "a.ZIP"])
def test_results_are_not_written_under_a_false_name_unless_asked(name, tmp_path):
    with pytest.raises(UsageError, match="results cannot be written as"):
        write(tmp_path / name, answers([[1]]))
    assert not list(tmp_path.iterdir())
    assert write(tmp_path / name, answers([[1]]), format="tsv").exists()


def test_the_header_is_optional_and_needs_no_answers(tmp_path):
    assert (
        write(tmp_path / "a.csv", answers(np.empty((0, 3), int))).read_text()
        == "query,rank,id,distance\n"
    )
    assert write(tmp_path / "a.csv", answers([[1]]), header=False).read_text() == "0,1,1,1.5\n"


def test_distances_keep_their_digits_at_any_scale(tmp_path):
    distances = np.pi * 10.0 ** np.linspace(-300, 300, 20_000).reshape(-1, 10)
    path = write(tmp_path / "a.tsv", answers(np.ones(distances.shape, int), distances))
    np.testing.assert_allclose(np.loadtxt(path, skiprows=1)[:, 3], distances.ravel(), rtol=1e-8)


def test_tsv_labels_break_no_row(tmp_path):
    text = write(tmp_path / "a.tsv", labelled(AWKWARD)).read_bytes().decode()
    rows = list(csv.reader(io.StringIO(text), delimiter="\t"))
    assert rows == [line.split("\t") for line in text.splitlines()]
    unescaped = [row[4].encode("latin-1").decode("unicode_escape") for row in rows]
    assert unescaped == ["label", *AWKWARD]


def test_csv_labels_round_trip_and_are_no_formulas(tmp_path):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1,A2)", "\t=1"]
    with write(tmp_path / "a.csv", labelled([*AWKWARD, "-5", *formulas])).open(newline="") as file:
        labels = [row["label"] for row in csv.DictReader(file)]
    assert labels == [*AWKWARD, "-5", *(f"'{formula}" for formula in formulas)]


def test_json_lines_have_the_fields_of_tsv(tmp_path):
    lines = write(tmp_path / "a.jsonl", labelled(AWKWARD)).read_text().splitlines()
    assert list(map(json.loads, lines)) == [
        {"query": 0, "rank": at + 1, "id": at, "distance": at + 0.5, "label": label}
        for at, label in enumerate(AWKWARD)
    ]


def test_npz_pads_blocks_to_the_widest(tmp_path):
    blocks = answers([[1], [-1]], labels=[["a"], [None]]), answers([[2, 3]], labels=[["bb", "c"]])
    with np.load(write(tmp_path / "a.npz", *blocks)) as arrays:
        assert {name: array.tolist() for name, array in arrays.items()} == {
            "ids": [[1, -1], [-1, -1], [2, 3]],
            "distances": [[1.5, np.inf], [np.inf, np.inf], [2.5, 3.5]],
            "labels": [["a", ""], ["", ""], ["bb", "c"]],
        }


def test_npz_numbers_its_rows_where_their_positions_do_not(tmp_path):
    path = write(tmp_path / "a.npz", answers([[1], [2]])._replace(queries=np.array([0, 5])))
    with np.load(path) as arrays:
        assert arrays["queries"].tolist() == [0, 5]


@pytest.mark.parametrize(("k", "words"), [(2, [2, 5, 6, 2, 7, -1]), (None, [2, 5, 6, 1, 7])])
def test_ivecs_rows_begin_with_their_length(k, words, tmp_path):
    path = write(tmp_path / "a.ivecs", answers([[5, 6], [7, -1]]), k=k)
    assert np.fromfile(path, "<i4").tolist() == words


@pytest.mark.parametrize("format", FORMATS)
def test_stdout_and_gzip_carry_the_same_bytes(format, tmp_path, capsysbinary):
    plain = write(tmp_path / f"a.{format}", labelled(AWKWARD)).read_bytes()
    zipped = write(tmp_path / f"a.{format}.gz", labelled(AWKWARD)).read_bytes()
    write("-", labelled(AWKWARD), format=format)
    assert capsysbinary.readouterr().out == gzip.decompress(zipped) == plain


@pytest.mark.parametrize("format", FORMATS)
def test_a_failed_job_leaves_the_earlier_results(format, tmp_path):
    (path := tmp_path / "out").write_text("earlier")
    with (
        pytest.raises(KeyboardInterrupt),
        Destination.of(str(path), format).results(1) as write_block,
    ):
        write_block(answers([[1]]))
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zst", "zstd"])
def test_output_is_compressed_as_its_suffix_says(suffix, tmp_path):
    path = write(tmp_path / f"a.csv.{suffix}", answers([[1]]))
    module = {"gz": gzip, "bz2": bz2, "xz": lzma}.get(suffix, zstandard)
    with module.open(path, "rt") as file:
        assert file.read() == "query,rank,id,distance\n0,1,1,1.5\n"


@pytest.mark.parametrize("name", ["a.parquet", "a.pq", "a.arrow", "a.feather"])
def test_tables_hold_labels_unescaped_across_row_groups(name, tmp_path, monkeypatch):
    monkeypatch.setattr("nnsembed.formats.writers.arrow._GROUP_ROWS", 5)
    path = write(tmp_path / name, *[labelled([*AWKWARD, "=1"])] * 3)
    table = (pl.read_parquet if name.startswith("a.p") else pl.read_ipc)(path)
    assert table.columns == ["query", "rank", "id", "distance", "label"]
    assert table["label"].to_list() == [*AWKWARD, "=1"] * 3
    assert table["query"].to_list() == np.arange(3).repeat(10).tolist()


@pytest.mark.parametrize("format", ["parquet", "arrow"])
def test_a_failed_job_does_not_send_a_table_that_looks_whole(format, capsysbinary, monkeypatch):
    monkeypatch.setattr("nnsembed.formats.writers.arrow._GROUP_ROWS", 1)
    with pytest.raises(KeyboardInterrupt), Destination.of("-", format).results(1) as write_block:
        write_block(answers([[1]]))
        raise KeyboardInterrupt
    sent = capsysbinary.readouterr().out
    assert sent and not sent.endswith((b"PAR1", b"ARROW1"))


def write_points(destination, points, rows=None):
    with open_array_writer(str(destination), rows) as write_block:
        for block in np.array_split(points, 3):
            write_block(block, None)


@pytest.mark.parametrize("rows", [None, 1200])
def test_npy_needs_no_row_count_in_advance(rows, tmp_path, capsysbinary):
    points = np.random.default_rng(0).random((1200, 2, 3))
    for destination in ("-", tmp_path / "a.npy", tmp_path / "a.npy.gz"):
        write_points(destination, points, rows)
    plain = (tmp_path / "a.npy").read_bytes()
    np.testing.assert_array_equal(np.load(io.BytesIO(plain)), points)
    assert capsysbinary.readouterr().out == plain
    assert gzip.decompress((tmp_path / "a.npy.gz").read_bytes()) == plain


@pytest.mark.parametrize(
    "suffix", ["csv", "tsv", "txt", "fvecs", "csv.gz", "npy.xz", "parquet", "arrow"]
)
def test_points_written_by_suffix_read_back(suffix, tmp_path):
    points = np.random.default_rng(0).random((10, 3), np.float32).astype(float)
    write_points(path := tmp_path / f"a.{suffix}", points)
    np.testing.assert_array_equal(read_points(str(path)).values, points)


def test_points_are_not_written_under_a_false_name_or_with_loss(tmp_path):
    with pytest.raises(UsageError, match=r"cannot be written as \.xlsx"):
        write_points(tmp_path / "a.xlsx", np.ones((3, 2)))
    with pytest.raises(DataError, match="float32 range"):
        write_points(tmp_path / "a.fvecs", np.full((3, 2), 1e-300))
    assert not list(tmp_path.iterdir())
