"""Help, and mistakes on the command line."""

import re
import subprocess
import sys

import pytest
from support.cli import run

import nnsembed
from nnsembed.spaces import NORMS

QUERY = "query index.msgpack queries.npy"


@pytest.mark.parametrize("command", ["", "build", "query", "info", "add", "remove"])
def test_help_gives_examples(command):
    text = run(*command.split(), "--help").succeeded().stdout
    assert f"nnsembed {command}" in text.partition("Example")[2]


@pytest.mark.parametrize("command", ["build", "query", "nearest", "embed", "bench"])
def test_help_groups_the_options_and_lists_nothing_else(command):
    listed = run(command, "--help").succeeded().stdout.partition("Options:\n")[2]
    assert "\nThe input:\n" in listed
    assert set(re.findall(r"^  (\S)", listed, re.M)) == {"-"}


def test_the_main_help_names_every_norm():
    text = " ".join(run("--help").succeeded().stdout.split())
    assert all(f"--norm {name}" in text for name in NORMS)


def test_embed_offers_no_p_that_it_refuses(folder):
    assert "above 0" not in " ".join(run("embed", "--help").succeeded().stdout.split())
    assert "at least 1" in run("embed", "data.npy", "--p", 0.5).refusal(2)


def test_no_arguments_list_the_commands():
    outcome = run()
    assert outcome.code == 2
    assert "Build an index" in outcome.stderr


def test_version():
    assert run("--version").succeeded().stdout == f"nnsembed {nnsembed.__version__}\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("biuld data.npy", "biuld"),
        ("build", "DATA"),
        ("build data.npy --nrom lp", "--nrom"),
        ("build data.npy --norm l2", "schatten"),
        ("build data.npy --p 0", "at least 1"),
        ("build data.npy --p nan", "at least 1"),
        ("build data.npy --seed -1", "--seed"),
        ("build data.npy --threads 0", "--threads"),
        ("build data.npy --shape 2x2", "--norm schatten"),
        ("build data.npy --c 3", "--radius"),
        ("build data.npy --radius -1", "radius"),
        ("build data.npy --output=", "empty"),
        ("build - --labels -", "only one input"),
        ("query index.msgpack", "--self"),
        ("query index.msgpack --self --pairs", "--within"),
        (f"{QUERY} --self", "either"),
        (f"{QUERY} -k 0", "-k"),
        (f"{QUERY} --recall 95", "recall"),
        (f"{QUERY} --recall 0.9 --exact", "exact"),
        (f"{QUERY} --within nan", "within"),
        (f"{QUERY} --near", "radius"),
        (f"{QUERY} --by ids", "--allow"),
        ("add - queries.npy", "in place"),
        ("remove index.msgpack - --by labels", "no labels"),
    ],
)
def test_bad_usage_is_one_line_and_exit_2(nothing_changes, line, cause):
    outcome = run(*line.split())
    assert cause in outcome.refusal(2)
    assert outcome.stdout == ""


def test_a_file_name_cannot_break_the_line(folder):
    assert "two lines\\x1b" in run("info", "two\nlines\x1b").refusal()


@pytest.mark.parametrize(
    ("error", "cause"), [(MemoryError, "out of memory"), (KeyError, "KeyError")]
)
def test_nothing_ends_in_a_traceback(monkeypatch, error, cause):
    def fail(_path):
        raise error

    monkeypatch.setattr(nnsembed, "load", fail)
    outcome = run("info", "index.msgpack")
    assert (outcome.code, outcome.stderr.count("\n")) == (1, 1)
    assert cause in outcome.stderr


def modules_after(statement):
    script = f"import sys; from nnsembed.cli import main; {statement}; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    return set(output.decode().split())


def test_numpy_is_not_loaded_before_its_threads_are_set():
    assert "numpy" not in modules_after("pass")


def test_a_query_loads_nothing_heavy(folder):
    loaded = modules_after(f"assert main.run({QUERY.split()}) == 0")
    assert not loaded & {"scipy", "tqdm", "h5py", "pyarrow", "sklearn", "dask", "numpy.random"}
