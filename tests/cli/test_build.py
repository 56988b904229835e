"""`build` and `info`: flags reach the index, and errors name the right file."""

import json
from pathlib import Path

import numpy as np
import pytest
from support.cli import run, spawn

import nnsembed


def distances(queries_text, *flags):
    rows = run("query", "index.msgpack", "-", *flags, stdin=queries_text).rows()
    return [float(row[3]) for row in rows]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"p": "inf", "seed": 5, "threads": 2},
        {"norm": "schatten", "p": 1, "shape": "2x2"},
        {"p": 4, "radius": 0.1, "c": 3.0, "success": 0.9, "hash": "l1"},
    ],
)
def test_flags_give_the_file_that_keywords_give(data, settings):
    outcome = run("build", "data.npy", *(f"--{name}={value}" for name, value in settings.items()))
    nnsembed.build(data, **settings).save("api.msgpack")
    assert outcome.succeeded().stdout == ""
    assert Path("index.msgpack").read_bytes() == Path("api.msgpack").read_bytes()


def test_sample_queries_reach_the_calibration(data):
    np.save("sample.npy", data[:100] * 3)
    run("build", "data.npy", "--calibrate", "sample.npy").succeeded()
    nnsembed.build(data, calibrate=data[:100] * 3).save("api.msgpack")
    assert Path("index.msgpack").read_bytes() == Path("api.msgpack").read_bytes()


def test_weights_are_scipys(folder):
    np.save("origin.npy", np.zeros((1, 2)))
    Path("weights.txt").write_text("1\n2\n")
    run("build", "origin.npy", "--weights", "weights.txt").succeeded()
    assert distances(b"1 2\n") == pytest.approx([3])


def test_named_weights_follow_the_columns(folder):
    Path("origin.csv").write_text("x,y\n0,0\n")
    Path("weights.csv").write_text("y,x\n2,1\n")
    run("build", "origin.csv", "--weights", "weights.csv").succeeded()
    assert distances(b"1 2\n") == pytest.approx([3])


def test_columns_are_chosen_by_flag_and_matched_by_name(folder):
    Path("towns.csv").write_text("x,y,people,code\n0,0,9,71\n3,4,8,72\n")
    run("build", "towns.csv", "--columns", "x,y", "--label-column", "code").succeeded()
    rows = run("query", "index.msgpack", "-", stdin=b"y,x\n4,3\n").rows()
    assert rows == [["0", "1", "1", "0", "72"], ["0", "2", "0", "5", "71"]]


def test_a_label_file_wins_over_a_column_and_says_so(folder):
    Path("words.txt").write_text("cat 0 0\ndog 3 4\n")
    outcome = run("build", "words.txt", "--labels", "-", stdin=b"Katze\nHund\n").succeeded()
    assert "replace those in words.txt" in outcome.stderr
    assert list(nnsembed.load("index.msgpack").labels) == ["Katze", "Hund"]


def test_an_index_travels_through_pipes(folder):
    built = spawn("build", "-", "--p", 3, "-o", "-", stdin=Path("data.npy").read_bytes())
    assert built.succeeded().output == Path("index.msgpack").read_bytes()
    piped = spawn("query", "-", "queries.npy", stdin=built.output)
    assert piped.rows() == run("query", "index.msgpack", "queries.npy").rows()


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        (["absent.npy"], "absent.npy"),
        (["nan.npy"], "nan.npy: row 2, column 1"),
        (["empty.npy"], "empty.npy"),
        (["data.npy", "--norm", "schatten"], "data.npy: these are flat rows"),
        (["data.npy", "--calibrate", "nan.npy"], "nan.npy: row 2, column 1"),
        (["nan.npy", "--calibrate", "queries.npy"], "nan.npy: row 2, column 1"),
        (["data.npy", "--weights", "two.txt"], "two.txt: there are 2 weights"),
        (["data.npy", "--labels", "two.txt"], "two.txt has 2 labels, but data.npy has 300"),
    ],
)
def test_bad_data_is_blamed_on_its_file(data, nothing_changes, arguments, start):
    data[2, 1] = np.nan
    np.save("nan.npy", data)
    np.save("empty.npy", data[:0])
    Path("two.txt").write_text("1\n2\n")
    assert run("build", *arguments).refusal().startswith(f"nnsembed: error: {start}")


@pytest.mark.parametrize(
    ("output", "code", "cause"),
    [("absent/index", 1, "folder does not exist"), (".", 1, "directory"), ("junk", 2, "an input")],
)
def test_a_bad_output_is_refused_before_the_data_is_read(nothing_changes, output, code, cause):
    Path("junk").write_bytes(b"\x00\xff")
    assert cause in run("build", "junk", "-o", output).refusal(code)


def test_info_is_strict_json_even_at_p_infinity(folder):
    run("build", "data.npy", "--p", "inf").succeeded()
    text = run("info", "index.msgpack", "--json").succeeded().stdout
    facts = json.loads(text, parse_constant=pytest.fail)
    assert facts.keys() == nnsembed.load("index.msgpack").info().keys()
    assert '"p": "inf"' in text
