"""Results that join back: the queries' labels, typed tables, and what cannot be written."""

import datetime
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.cli import run, spawn
from support.samples import gaussian

pytestmark = pytest.mark.usefixtures("folder")

POINTS = gaussian(60, 3)
KEYS = [np.random.default_rng(seed).bytes(16) for seed in range(60)]
LABELS = {
    "int64": pa.array(2**62 + 7 * np.arange(60)),
    "int32": pa.array(np.arange(60) - 5, pa.int32()),
    "uint64": pa.array(2**63 + np.arange(60, dtype="u8")),
    "digits": pa.array([str(number) for number in range(100, 160)]),
    "text": pa.array([f'=é\t"{number:03}\n' for number in range(60)]),
    "dates": pa.array([datetime.date(2020, 1, 1) + datetime.timedelta(n) for n in range(60)]),
    "nulls": pa.array([None, *range(59)]),
    "null text": pa.array([None if number % 20 == 7 else f"p{number}" for number in range(60)]),
    "empty text": pa.array(["p" * number for number in range(60)]),
    "uuid": pa.array(KEYS, pa.uuid()),
    "binary(16)": pa.array([None, *KEYS[1:]], pa.binary(16)),
    "binary": pa.array(KEYS),
    "decimal": pa.array([10**30 + number for number in range(60)], pa.decimal128(38, 0)),
}


def save(path, labels, rows=slice(None)):
    Path(path).parent.mkdir(exist_ok=True)
    pq.write_table(pa.table({"id": labels[rows], "embedding": list(POINTS[rows])}), path)


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("command", ["query in.msgpack", "query shards", "nearest data.parquet"])
def test_labels_come_back_as_they_went_in(kind, command):
    labels, flags = LABELS[kind], ["--label-column", "id"] * (kind == "dates")
    save("data.parquet", labels)
    for part in range(12):
        save(f"asked/part-{part}.parquet", labels, slice(5 * part, 5 * part + 5))
    run("build", "data.parquet", *flags, "-o", "in.msgpack").succeeded()
    run("build", "data.parquet", *flags, "-o", "shards", "--shards", 3).succeeded()
    run(*command.split(), *flags, "asked", "-k", 1, "-o", "found.parquet").succeeded()
    table = pq.read_table("found.parquet")
    assert table.column_names == ["query", "rank", "id", "distance", "label", "query_label"]
    assert table["label"].combine_chunks() == labels == table["query_label"].combine_chunks()
    run(*command.split(), *flags, "--self", "-k", 2, "-o", "own.arrow").succeeded()
    own = pa.ipc.open_file("own.arrow").read_all()
    assert own["query_label"] == labels.take(own["query"])
    assert own["label"] == labels.take(own["id"])


@pytest.mark.parametrize(
    ("last", "expected"),
    [("59", pl.Int64), ("x", pl.String), ("059", pl.String), ("9" * 19, pl.String)],
)
def test_digits_in_text_are_integers_only_if_all_are(last, expected):
    names = [*map(str, range(100, 159)), last]
    Path("asked").mkdir()
    for part, rows in enumerate([slice(30), slice(30, None)]):
        frame = pd.DataFrame(POINTS[rows], columns=[*"xyz"]).assign(id=names[rows])
        frame.to_csv(f"asked/{part}.csv", index=False)
    flags = "--label-column", "id"
    run("build", "asked", *flags, "-o", "in.msgpack").succeeded()
    run("query", "in.msgpack", "asked", *flags, "-k", 1, "-o", "found.pq").succeeded()
    table = pl.read_parquet("found.pq")
    assert table["label"].dtype == table["query_label"].dtype == expected
    assert table["query_label"].cast(str).to_list() == names


def test_released_formats_get_query_labels_last_and_only_when_asked():
    save("data.parquet", pa.array([f"p{number}" for number in range(60)]))
    command = "nearest", "data.parquet", "data.parquet", "-k", 1
    plain, full = run(*command), run(*command, "--with-query-labels")
    assert "--with-query-labels" in plain.stderr
    assert "--with-query-labels" not in full.stderr
    assert [row[:-1] for row in full.rows()] == plain.rows()
    assert full.stdout.splitlines()[:2] == [
        "query\trank\tid\tdistance\tlabel\tquery_label",
        "0\t1\t0\t0\tp0\tp0",
    ]
    line = run(*command, "--with-query-labels", "--format", "jsonl").stdout.splitlines()[1]
    assert list(json.loads(line).items())[-1] == ("query_label", "p1")
    run(*command, "--with-query-labels", "-o", "found.npz").succeeded()
    with np.load("found.npz") as arrays:
        assert arrays["query_labels"].tolist() == arrays["labels"].ravel().tolist()


def test_a_table_goes_down_a_pipe_and_may_be_empty():
    sent = spawn("query", "index.msgpack", "queries.npy", "--format", "parquet").succeeded().output
    assert pl.read_parquet(sent).shape == (70, 4)
    run("query", "index.msgpack", "-", "-o", "none.parquet").succeeded()
    assert pl.read_parquet("none.parquet").shape == (0, 4)


@pytest.mark.parametrize("flags", [["--p", 4], ["--using", "map"]])
def test_embedded_points_keep_their_labels(flags):
    save("data.parquet", LABELS["int32"])
    run("embed", "data.parquet", "--p", 4, "--save", "map").succeeded()
    run("embed", "data.parquet", *flags, "-o", "out.parquet").succeeded()
    table = pq.read_table("out.parquet")
    assert table["label"].combine_chunks() == LABELS["int32"]
    np.testing.assert_array_equal(table["embedding"].to_pylist(), np.load("embedded.npy"))


@pytest.mark.parametrize(
    "flags",
    [
        "--label-column name --columns x,y,z",
        "--label-column 1 --columns 2-4",
        "--label-column 1 --columns 2- --group-column shop",
    ],
)
@pytest.mark.parametrize(
    "name", ["asked.npy", "asked.npz", "asked.csv", "bare.csv", "asked.parquet", "asked.jsonl"]
)
def test_flags_for_the_data_need_not_fit_the_queries(flags, name):
    asked = pd.DataFrame(POINTS[:5], columns=[*"xyz"])
    data = pd.DataFrame(POINTS, columns=[*"xyz"]).assign(shop=3)
    data.insert(0, "name", 100 + np.arange(60))
    data.to_csv("data.csv", index=False)
    np.save("asked.npy", POINTS[:5])
    np.savez("asked.npz", POINTS[:5])
    asked.to_csv("asked.csv", index=False)
    asked.to_csv("bare.csv", index=False, header=False)
    asked.to_parquet("asked.parquet")
    asked.to_json("asked.jsonl", orient="records", lines=True)
    rows = run("nearest", "data.csv", name, *flags.split(), "-k", 1).rows()
    assert [row[4] for row in rows] == ["100", "101", "102", "103", "104"]


@pytest.mark.usefixtures("nothing_changes")
@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("query missing queries.npy -o out.xlsx", "cannot be written as .xlsx"),
        ("nearest missing queries.npy -o out.tsv.lz4", "cannot be written as .lz4"),
        ("embed missing -o out.h5", "cannot be written as .h5"),
        ("query index.msgpack queries.npy --with-query-labels -o out", "queries that have labels"),
        ("nearest data.npy --self --with-query-labels -o out", "points that have labels"),
        ("query index.msgpack --self --with-query-labels -o out.ivecs", "another format"),
    ],
)
def test_what_cannot_be_written_is_refused(command, words):
    assert words in run(*command.split()).refusal(2)


def test_a_missing_library_is_named_before_any_input_is_read(monkeypatch):
    monkeypatch.setitem(sys.modules, "zstandard", None)
    assert "zstd extra" in run("nearest", "missing", "--self", "-o", "out.tsv.zst").refusal(2)


@pytest.mark.parametrize("suffix", ["npz", "tsv", "parquet"])
def test_a_result_that_cannot_fit_is_refused_before_the_search(suffix, monkeypatch):
    monkeypatch.setattr("nnsembed.cli.nearest.one_step_index", None)
    np.save("many.npy", np.zeros((3_000_000, 1), "u1"))
    outcome = run("nearest", "many.npy", "--self", "-k", 3_000_000, "-o", f"out.{suffix}")
    assert "of disk" in outcome.refusal()
