"""`query` prints what brute force finds, however the queries are cut into blocks."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support.cli import run

import nnsembed
from nnsembed.cli import answers

pytestmark = pytest.mark.usefixtures("folder")


def query(*flags, **keywords):
    return run("query", "index.msgpack", *flags, **keywords)


def assert_lists_the_nearest(outcome, distances, k=None, query_numbers=None):
    """`distances` has a row for each query, and inf for each point that must not appear."""
    expected = [
        (number, rank, point, row[point])
        for number, row in zip(query_numbers or range(len(distances)), distances, strict=True)
        for rank, point in enumerate(np.argsort(row)[:k], 1)
        if row[point] < np.inf
    ]
    np.testing.assert_allclose(np.array(outcome.rows(), float), expected, rtol=1e-5)


@pytest.fixture
def distances(data, queries):
    return cdist(queries, data, "minkowski", p=3)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(answers, "_BLOCK_CELLS", 20)


def test_the_default_is_ten_neighbours_under_a_header_and_no_noise():
    outcome = query("queries.npy")
    assert outcome.stdout.startswith("query\trank\tid\tdistance\n0\t1\t")
    assert len(outcome.rows()) == 70
    assert outcome.stderr == ""


@pytest.mark.parametrize("k", [1, 10, 10**30])
def test_exact_answers_are_numbered_across_blocks(distances, small_blocks, k):
    assert_lists_the_nearest(query("queries.npy", "--exact", "-k", k), distances, min(k, 300))


@pytest.mark.parametrize("k", [None, 2])
def test_within_lists_all_in_range_or_the_first_k(distances, small_blocks, k):
    outcome = query("queries.npy", "--exact", "--within", 1.5, *(["-k", k] if k else []))
    assert_lists_the_nearest(outcome, np.where(distances <= 1.5, distances, np.inf), k)


def test_allow_searches_only_the_listed_points(distances):
    outcome = query("queries.npy", "--allow", "-", stdin=b"5\n 17\r\n\n299\n")
    assert_lists_the_nearest(
        outcome, np.where(np.isin(range(300), [5, 17, 299]), distances, np.inf)
    )


@pytest.mark.parametrize(("listed", "unknown"), [(b"1\n900\n", "900"), (b"p1\ntypo\n", "'typo'")])
def test_allow_skips_what_is_not_in_the_index_and_says_so(data, listed, unknown):
    nnsembed.build(data[:3], labels=["p0", "p1", "p2"]).save("index.msgpack")
    outcome = query("queries.npy", "--allow", "-", stdin=listed)
    assert [row[2] for row in outcome.rows()] == ["1"] * 7
    assert f"(1 in all, such as {unknown})" in outcome.stderr


def test_self_is_numbered_by_id_and_leaves_each_point_out(data):
    run("remove", "index.msgpack", "-", stdin=b"0\n1\n").succeeded()
    distances = cdist(data, data, "minkowski", p=3)
    np.fill_diagonal(distances, np.inf)
    distances[:, :2] = np.inf
    outcome = query("--self", "--exact", "-k", 3)
    assert_lists_the_nearest(outcome, distances[2:], 3, query_numbers=range(2, 300))


def test_near_prints_no_line_for_a_query_without_an_answer(data):
    run("build", "data.npy", "--radius", 0.001).succeeded()
    np.save("two.npy", [data[0] + 100, data[9]])
    assert query("two.npy", "--near").rows() == [["1", "1", "9", "0"]]


def test_npz_is_padded_to_k(distances):
    assert query("queries.npy", "-k", 302, "--exact", "-o", "out.npz").succeeded().stdout == ""
    with np.load("out.npz") as found:
        expected = np.pad(distances.argsort(), [(0, 0), (0, 2)], constant_values=-1)
        np.testing.assert_array_equal(found["ids"], expected)
        assert np.isinf(found["distances"][:, 300:]).all()


def test_format_overrides_the_suffix_and_the_header_can_go():
    query("queries.npy", "-o", "out.tsv", "--format", "csv", "--no-header").succeeded()
    assert Path("out.tsv").read_text().startswith("0,1,")


def test_no_queries_give_the_header_alone(queries):
    np.save("none.npy", queries[:0])
    assert query("none.npy").succeeded().stdout == "query\trank\tid\tdistance\n"


def test_one_vector_is_one_query(queries, distances):
    np.save("one.npy", queries[0])
    assert_lists_the_nearest(query("one.npy", "--exact"), distances[:1], 10)


def test_stats_are_one_json_object_with_the_mean_work(small_blocks):
    stats = json.loads(query("queries.npy", "--exact", "--stats").succeeded().stderr)
    assert (stats["queries"], stats["neighbours"], stats["distance_evaluations"]) == (7, 70, 300)


@pytest.mark.parametrize("flags", [["-k", 300], ["--within", 100]])
def test_wide_answers_come_in_short_blocks(monkeypatch, flags):
    monkeypatch.setattr(answers, "_BLOCK_CELLS", 3000)
    monkeypatch.setattr("nnsembed.index.ranges._CELLS", 3000)
    cells, search = [], nnsembed.Index._search

    def counted(*arguments, **options):
        cells.append((found := search(*arguments, **options)).ids.size)
        return found

    monkeypatch.setattr(nnsembed.Index, "_search", counted)
    query("data.npy", *flags, "-o", "out.ivecs").succeeded()
    assert sum(cells) >= 300 * 300 and max(cells) <= 3000


def test_a_late_bad_query_is_named_by_its_row_and_no_file_appears(nothing_changes):
    many = np.zeros((300_000, 4), np.float32)
    many[-1, 3] = np.inf
    np.save("many.npy", many)
    error = query("many.npy", "-k", 1, "--allow", "-", "-o", "out.ivecs", stdin=b"0\n").refusal()
    assert "many.npy: row 299999, column 3" in error


def test_a_wrong_width_prints_nothing_but_the_error():
    outcome = query("-", stdin=b"1 2 3\n")
    assert "standard input" in outcome.refusal()
    assert outcome.stdout == ""


@pytest.mark.parametrize("output", ["index.msgpack", "queries.npy"])
def test_results_never_replace_an_input(nothing_changes, output):
    assert "an input" in query("queries.npy", "-o", output, "--format", "tsv").refusal(2)


@pytest.mark.parametrize("command", [["info"], ["query", "queries.npy"], ["add", "queries.npy"]])
def test_a_bad_index_is_diagnosed_by_every_command(command):
    sound = Path("index.msgpack").read_bytes()
    Path("cut").write_bytes(sound[:-1])
    Path("flipped").write_bytes(sound[:999] + bytes([sound[999] ^ 4]) + sound[1000:])
    verdicts = {"cut": " is cut short", "flipped": " is damaged", "data.npy": " is not an nnsembed"}
    for name, verdict in (verdicts | {"absent": ": No such file"}).items():
        assert name + verdict in run(command[0], name, *command[1:]).refusal()
