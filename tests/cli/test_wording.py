"""A message names an option as its reader would type it, and says what an update left behind."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from support.cli import run

import nnsembed

PACKAGE = Path(__file__).parents[2] / "nnsembed"
pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize(
    ("flags", "keywords", "for_commands", "for_python"),
    [
        ("--recall 0.9 --exact", {"recall": 0.9, "exact": True}, "of --recall,", "of recall,"),
        (
            "--one-per-group",
            {"one_per_group": True},
            "--one-per-group needs",
            "one_per_group needs",
        ),
        ("--transform log", {"transform": "log"}, "pass --norm schatten", "pass norm='schatten'"),
        ("--norm schatten", {"norm": "schatten"}, "--shape RxC", "shape=(rows, columns)"),
    ],
)
def test_commands_name_flags_and_python_names_keywords(
    data, flags, keywords, for_commands, for_python
):
    assert for_commands in run("nearest", "data.npy", "--self", *flags.split()).stderr
    with pytest.raises(nnsembed.NnsembedError, match=re.escape(for_python)) as caught:
        nnsembed.nearest(data, **keywords)
    assert "--" not in str(caught.value)


def spelled_flags(node):
    """Docstrings, the commands' half of `worded`, and whole commands in backticks may name them."""
    is_docstring = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    if is_docstring or (isinstance(node, ast.Call) and ast.unparse(node.func) == "worded"):
        return
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield from re.findall(r"(?<![\w-])--[a-z]+", re.sub(r"`nnsembed [^`]*`", "", node.value))
    for child in ast.iter_child_nodes(node):
        yield from spelled_flags(child)


def test_no_message_of_the_library_spells_a_flag_itself():
    for path in PACKAGE.rglob("*.py"):
        if path.relative_to(PACKAGE).parts[0] not in ("cli", "bench", "formats"):
            assert not [*spelled_flags(ast.parse(path.read_text()))], path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["scan", "boxes", "ivf", "graph", "forest"])
def test_a_huge_factor_does_not_overflow(data, queries, method):
    index = nnsembed.build(data, p=8, method=method)
    for c in 1e200, 10**400:
        assert (index.query(queries, c=c).ids >= 0).all()
        assert (nnsembed.nearest(data, queries, p=8, method=method, c=c).ids >= 0).all()


def test_add_names_the_column_of_groups_that_a_table_lacks():
    Path("old.csv").write_text("x,y,shop\n0.5,1.5,a\n2.5,3.5,b\n")
    Path("new.csv").write_text("x,y\n4.5,5.5\n")
    run("build", "old.csv", "--group-column", "shop").succeeded()
    assert "new.csv: there is no column 'shop'" in run("add", "index.msgpack", "new.csv").refusal()
    run("add", "index.msgpack", "new.csv", "--groups", "-", stdin=b"c\n").succeeded()


@pytest.mark.parametrize("shards", [[], ["--shards", 2]])
def test_replacing_notes_the_points_that_stay_in_shards(data, shards):
    np.savetxt("old.txt", np.arange(300), "p%d")
    np.save("new.npy", data[:1])
    run("build", "data.npy", "--labels", "old.txt", *shards).succeeded()
    command = "add", "index.msgpack", "new.npy", "--replace", "--labels", "-"
    assert "stay" not in run(*command, stdin=b"fresh\n").succeeded().stderr
    said = run(*command, stdin=b"p7\n").succeeded().stderr
    assert ("replaced points are never returned" in said) == bool(shards)


def test_one_file_over_a_manifest_notes_the_shards_that_are_left():
    assert not run("build", "data.npy", "-o", "z").succeeded().stderr
    run("build", "data.npy", "--shards", 2, "-o", "z").succeeded()
    assert "left beside it (2 in all" in run("build", "data.npy", "-o", "z").succeeded().stderr
    assert len([*Path().glob("z.shard*")]) == 2
