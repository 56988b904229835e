"""The text of `info` says what applies to an index, and nothing else."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from support.cli import run
from support.samples import gaussian

import nnsembed

pytestmark = pytest.mark.usefixtures("folder")

GOLDEN = Path(__file__).parents[1] / "golden"
ALWAYS = {"points", "distance", "method", "reason", "size", "seed"}


def described(path):
    """The text beside each heading, and the lines of the table below them."""
    head, _, table = run("info", path).succeeded().stdout.partition("\n\n")
    facts = re.findall(r"^(\w+) +(.*(?:\n .*)*)", head, re.M)
    return dict(facts), table.splitlines()


def test_a_plain_index_has_no_line_for_what_it_lacks():
    facts, (_, heading, first, *_) = described("index.msgpack")
    assert facts.keys() == ALWAYS
    assert (facts["points"], facts["distance"]) == ("300 vectors of 4 float64 values", "l_3")
    assert "graph" not in facts["size"]
    distance = nnsembed.load("index.msgpack").info()["neighbour_distances"]["k=1"]
    assert (heading.split(), first.split()) == (["k", "distance"], ["1", f"{distance:.6g}"])


def test_copies_tags_weights_transforms_and_segments_are_named():
    points, options = gaussian(1100, 3), {"weights": [1, 2, 3], "transform": "unit", "p": np.inf}
    index = nnsembed.build(points, labels=range(1100), groups=[0] * 1100, **options)
    index.add(points[:2], labels=["a", "b"], groups=[1, 1])
    index.save("rich")
    facts, _ = described("rich")
    assert facts["points"].endswith("(1,100 distinct), with labels and groups")
    assert (facts["distance"], facts["segments"]) == ("weighted l_inf", "2")
    assert facts["transform"].startswith("unit")


@pytest.mark.parametrize(("metric", "shown"), [("cosine", "cosine"), ("minkowski", "l_3")])
def test_a_metric_is_named_unless_it_is_a_norm(metric, shown, monkeypatch):
    facts = nnsembed.load("index.msgpack").info() | {"metric": metric}
    monkeypatch.setattr(nnsembed.Index, "info", lambda _: facts)
    assert described("index.msgpack")[0]["distance"] == shown


def test_sparse_rows_have_no_table():
    nnsembed.build(scipy.sparse.eye_array(50, format="csr")).save("sparse")
    facts, table = described("sparse")
    assert (facts.keys(), table) == (ALWAYS, [])


@pytest.mark.parametrize(
    ("name", "headings"),
    [("ivf", {"ivf"}), ("forest", {"forest", "embedding"})],
)
def test_an_approximate_method_is_described_with_its_efforts(name, headings):
    facts, table = described(GOLDEN / f"index-v3-{name}.msgpack")
    assert facts.keys() - ALWAYS == headings
    assert "recall 0.95" in table[1]
    assert f"{name}, effort" in "".join(table)


def test_a_guarantee_is_stated_with_its_cost():
    facts, _ = described(GOLDEN / "index-v2-regions.msgpack")
    assert re.search(r"probability.*\n.*tree.*\n.*regions.*\n.*distances", facts["guarantee"])


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("index-*")), ids=lambda path: path.stem)
def test_every_kind_of_file_is_described_without_empty_values(path):
    assert not re.search(r"\b([Nn]one|snowflake|0 bytes)\b", run("info", path).succeeded().stdout)


def test_the_json_keeps_the_keys_that_do_not_apply():
    facts = json.loads(run("info", "index.msgpack", "--json").succeeded().stdout)
    assert (facts["guarantee"], facts["labels"], facts["graph"]["codes"]) == (None, False, "none")
    assert facts["embedding"]["snowflake"] == 1
