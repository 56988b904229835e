"""Groups, gaps, pairs and components through `query` and `nearest`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from support.cli import run
from support.rules import ruled
from support.samples import gaussian

pytestmark = pytest.mark.usefixtures("tables")

POINTS, QUERIES = np.split(gaussian(330, 3), [300])
GROUPS, OWN = np.arange(300) % 9, np.arange(30) % 10
TABLE, OWN_TABLE = cdist(QUERIES, POINTS), cdist(POINTS, POINTS)
SOURCES = ["query shops", "query shards", "nearest data.csv --group-column shop"]


def frame_of(points, groups):
    return pd.DataFrame({"shop": groups} | dict(zip("xyz", points.T, strict=True)))


@pytest.fixture
def tables(folder):
    frame_of(POINTS, GROUPS).to_csv("data.csv", index=False)
    frame_of(QUERIES, OWN)[[*"zyx", "shop"]].to_csv("asked.csv", index=False)
    np.save("asked.npy", QUERIES)
    np.savetxt("own.txt", OWN, "%d")
    run("build", "data.csv", "--group-column", 1, "-o", "shops").succeeded()
    run("build", "data.csv", "--group-column", "shop", "-o", "shards", "--shards", 2).succeeded()


def assert_found(outcome, table, k=3):
    order = np.argsort(table, axis=1, kind="stable")[:, :k]
    due = [
        (query, id_) for query, ids in enumerate(order) for id_ in ids if table[query, id_] < np.inf
    ]
    assert [(int(row[0]), int(row[2])) for row in outcome.rows()] == due


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("group", ["same", "other"])
def test_queries_bring_their_groups_in_the_column_of_the_data_or_in_a_file(source, group):
    flags, table = ["-k", 3, "--group", group], ruled(TABLE, GROUPS, OWN, group=group)
    assert_found(run(*source.split(), "asked.csv", *flags), table)
    listing = "--query-groups" if "nearest" in source else "--groups"
    outcome = run(*source.split(), "asked.npy", listing, "own.txt", *flags, "--check", 9)
    assert_found(outcome, table)
    assert "recall 1.000 on 9 of 30" in outcome.stderr


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("name", ["asked.csv", "asked.npy"])
def test_other_requests_need_no_groups_of_the_queries(source, name):
    assert_found(run(*source.split(), name, "-k", 3), TABLE)
    best = ruled(TABLE, GROUPS, one_per_group=True)
    assert_found(run(*source.split(), name, "-k", 3, "--one-per-group"), best)


@pytest.mark.parametrize("suffix", ["parquet", "jsonl", "tsv", "npy"])
@pytest.mark.parametrize("is_text", [False, True])
def test_every_kind_of_table_can_hold_groups(suffix, is_text):
    names = [f"shop {each}" if is_text and suffix != "npy" else each for each in GROUPS]
    frame = pd.DataFrame({"shop": names, "embedding": POINTS.tolist()})
    frame.to_parquet("in.parquet")
    frame.to_json("in.jsonl", orient="records", lines=True)
    frame.to_csv("in.tsv", sep="\t", index=False)
    np.save("in.npy", np.column_stack([GROUPS, POINTS]))
    outcome = run(
        "nearest", f"in.{suffix}", "--group-column", 1, "--self", "-k", 3, "--group", "same"
    )
    assert_found(outcome, ruled(OWN_TABLE, GROUPS, GROUPS, group="same", gap=0))
    assert outcome.stdout.startswith("query\trank\tid\tdistance\n")


@pytest.mark.parametrize("index", ["shops", "shards"])
def test_added_points_bring_their_groups(index):
    run("add", index, "asked.csv").succeeded()
    run("add", index, "asked.npy", "--groups", "own.txt").succeeded()
    rows = run("query", index, "asked.csv", "-k", 2, "--group", "same").rows()
    assert [int(row[2]) for row in rows] == [id_ + n for n in range(30) for id_ in (300, 330)]
    assert "pass --groups" in run("add", index, "asked.npy").refusal()


@pytest.mark.parametrize("source", SOURCES)
def test_the_points_themselves_take_ranges_filters_and_gaps(source):
    np.savetxt("even.txt", np.arange(0, 300, 2), "%d")
    command, table = (
        [*source.split(), "--self", "--within", 0.4],
        np.where(OWN_TABLE <= 0.4, OWN_TABLE, np.inf),
    )
    assert_found(run(*command), ruled(table, gap=0), 300)
    assert_found(run(*command, "--gap", 40, "-k", 3), ruled(table, gap=40))
    even = ruled(np.where(np.arange(300) % 2, np.inf, table), gap=0)
    assert_found(run(*command, "--allow", "even.txt"), even, 300)
    pairs = run(*command, "--pairs", "--check", 50, "--stats")
    assert_found(pairs, np.where(np.tri(300), np.inf, table), 300)
    assert json.loads(pairs.stderr.splitlines()[-1])["check"]["recall"] == 1
    _, components = connected_components(np.isfinite(table))
    least = np.unique(components, return_index=True)[1][components]
    written = run(*command, "--components")
    assert written.stdout.startswith("id\tcomponent\n")
    assert np.array(written.rows(), int).tolist() == np.column_stack([range(300), least]).tolist()


def test_pairs_and_components_are_flat_in_an_archive_and_have_labels():
    Path("words.csv").write_text("word,x\nfar,9\none,1\nuno,1.1\n")
    command = "nearest", "words.csv", "--self", "--within", 0.5
    run(*command, "--pairs", "--with-query-labels", "-o", "pairs.npz").succeeded()
    run(*command, "--components", "-o", "components.npz").succeeded()
    with np.load("pairs.npz") as pairs, np.load("components.npz") as components:
        assert [pairs[key].tolist() for key in ("queries", "ids", "query_labels")] == [
            [1],
            [2],
            ["one"],
        ]
        assert components["component_labels"].tolist() == ["far", "one", "one"]


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        ("query shops asked.npy --group same", 2, "pass --groups FILE"),
        ("nearest data.csv asked.npy --group-column shop --group same", 2, "--query-groups"),
        ("query shops asked.npy --groups own.txt", 2, "applies with --group"),
        ("query shops asked.csv --group-column store --group same", 2, "no column 'store'"),
        ("query shops data.csv --groups own.txt --group same", 1, "has 30 groups"),
        ("query index.msgpack queries.npy --one-per-group", 2, "points that have groups"),
        ("query shops asked.csv --gap 3", 2, "--self only"),
        ("query shops --self --groups own.txt --group same", 2, "their own groups"),
        ("query shops --self --pairs", 2, "needs --self and --within"),
        ("query shops --self --within 1 --components -k 3", 2, "takes no -k"),
        ("query shops --self --within 1 --components --pairs", 2, "choose one"),
        ("query shops --self --within 1 --pairs --one-per-group", 2, "does not apply"),
        ("build data.npy --groups own.txt -o out", 1, "has 30 groups"),
        ("build data.csv --groups own.txt --group-column shop -o out", 2, "choose one"),
        ("build gaps.csv --group-column shop -o out", 1, "('shop'): a point's group is missing"),
    ],
)
def test_groups_that_do_not_fit_are_refused(command, code, words):
    Path("gaps.csv").write_text("x,shop,y\n1,a,2\n3,,4\n")
    assert words in run(*command.split()).refusal(code)
