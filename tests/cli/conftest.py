"""A scratch folder with a little data, a few queries, and an l_3 index of them."""

import shutil

import numpy as np
import pytest
from support.cli import run


@pytest.fixture(scope="session")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    random = np.random.default_rng(0)
    np.save(folder / "data.npy", random.normal(size=(300, 4)))
    np.save(folder / "queries.npy", random.normal(size=(7, 4)))
    run("build", folder / "data.npy", "--p", 3, "-o", folder / "index.msgpack").succeeded()
    return folder


@pytest.fixture
def folder(template, tmp_path, monkeypatch):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def data(folder):
    return np.load("data.npy")


@pytest.fixture
def queries(folder):
    return np.load("queries.npy")


@pytest.fixture
def nothing_changes(folder):
    """Fails the test if, by its end, a file has changed or a draft is left."""
    before = {path: path.read_bytes() for path in folder.iterdir()}
    yield
    assert {path: path.read_bytes() for path in before} == before
    assert not [*folder.glob(".*"), *folder.glob("out*")]
