"""The rules that keep the engine and its methods apart."""

import ast
import graphlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian

import nnsembed
from nnsembed.methods import REGISTRY
from nnsembed.planning.method import Estimate, Method
from nnsembed.planning.plans import Plan

PACKAGE = Path(__file__).parents[2] / "nnsembed"
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
# Imports point down this list only.
LAYERS = [
    "cli",
    "bench",
    "sklearn",
    "api",
    "shards",
    "index",
    "methods",
    "recall",
    "planning",
    "model",
    "embeddings",
    "spaces",
    "storage",
]


def imports_of(module):
    """Those inside functions and those for the type checker count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


IMPORTS = {module: set(imports_of(module)) & MODULES.keys() - {module} for module in MODULES}


def folder_of(module, depth):
    return ".".join(module.split(".")[1 : depth + 1])


def test_imports_form_no_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_imports_point_down_the_layers():
    for module, imported in IMPORTS.items():
        if (layer := folder_of(module, 1)) in LAYERS:
            above = set(LAYERS[: LAYERS.index(layer)])
            assert not {folder_of(each, 1) for each in imported} & above, module


def test_only_the_registry_imports_a_method_from_outside_its_folder():
    for module, imported in IMPORTS.items():
        others = {folder_of(each, 2) for each in imported} - {folder_of(module, 2)}
        is_listing = module in ("nnsembed", "nnsembed.methods")  # The first exports MetricIndex.
        assert is_listing or not any(each.startswith("methods.") for each in others), module


def test_the_engine_names_no_method():
    names = re.compile(r"""["'](scan|boxes|ivf|graph|forest|postings)["']""")
    for module, path in MODULES.items():
        if folder_of(module, 1) in ("cli", "api", "shards", "index", "recall", "planning"):
            assert not names.search(path.read_text()), module


@dataclass(frozen=True, eq=False)
class EveryRow(Method):
    """All that a new method must implement."""

    name = "every-row"

    @classmethod
    def estimate(cls, builder):
        return Estimate(build=0, query=1)

    @classmethod
    def build(cls, builder):
        return cls(builder.collection)

    def explain(self, builder):
        return "it claims to be cheap"

    def plan(self, request, earlier):
        def run(batch):
            rows = np.tile(self.collection.rows, (len(batch.queries), 1))
            found = self.collection.rerank(batch.queries, rows, request.k)
            return found._replace(evaluations=np.full(len(rows), 7))

        return Plan(self.name, 1, run) if request.is_plain else None

    def to_document(self):
        return {}

    @classmethod
    def from_document(cls, document, site):
        return cls(site.collection)


@pytest.fixture
def registered():
    REGISTRY.append(EveryRow)
    yield
    REGISTRY.remove(EveryRow)


@pytest.mark.parametrize("method", ["auto", "every-row"])
def test_a_line_in_the_registry_adds_a_method_everywhere(registered, method, tmp_path):
    points, queries = np.split(gaussian(600, 40), [100])
    table = oracles.distance_table(queries, points, 2)
    index = nnsembed.build(np.vstack([points, queries[:5]]), method=method)
    index.remove(range(100, 105))
    index.save(tmp_path / "index")
    loaded = nnsembed.load(tmp_path / "index")
    shards = nnsembed.build(points, method=method, shards=1, output=tmp_path / "shards")
    assert loaded.info()["method"] == "every-row"
    for found in (
        loaded.query(queries),
        shards.query(queries),
        nnsembed.nearest(points, queries, method=method),
    ):
        oracles.assert_exact(found, table)
        assert (found.distance_evaluations == 7).all()
    oracles.assert_exact(
        loaded.query(queries, allow=[3]), np.where(np.arange(100) == 3, table, np.inf)
    )
