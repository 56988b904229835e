"""What the planner builds for a job, and what every index holds whatever it chose."""

import copy

import msgpack
import numpy as np
import pytest
from support import oracles
from support.internals import built, document_of, first_segment
from support.samples import gaussian, matrices_of, natural

import nnsembed
from nnsembed import _native
from nnsembed.index.inputs import check_input
from nnsembed.index.one_step import one_step_index
from nnsembed.index.rows import Tags
from nnsembed.index.source import Source
from nnsembed.methods.graph.settings import Settings
from nnsembed.planning.plans import Request
from nnsembed.progress import Progress
from nnsembed.recall.curves import Curve

pytestmark = pytest.mark.filterwarnings("error")


CASES = {
    "small": (gaussian(200, 50), "scan"),
    "matrices": (matrices_of("hermitian", 300, 6, 6), "scan"),
    "formless": (gaussian(2100, 40), "scan"),
    "flat": (gaussian(20_000, 3), "boxes"),
    "natural": (natural(15_000, 48), "graph"),
}
RELEASED_KEYS = {
    "bytes": ["points", "codes", "graph", "forest"],
    "embedding": ["exponent", "stretch", "snowflake", "shift_residual"],
    "forest": ["trees", "hash_nodes", "ball_nodes", "leaves", "mean_leaf_size", "largest_leaf"],
    "graph": ["codes", "hermitian", "mean_degree"],
    "neighbour_distances": ["k=1", "k=3", "k=10"],
    "calibration": ["sample", "k=1", "k=3", "k=10"],
}


@pytest.fixture(scope="module", params=CASES)
def planned(request):
    points, method = CASES[request.param]
    return (
        nnsembed.build(points, norm="lp" if points.ndim == 2 else "schatten", p=4),
        points,
        method,
    )


def test_info_names_the_method_and_keeps_its_keys(planned):
    index, _, method = planned
    info = index.info()
    assert info["method"] == method
    assert info["reason"].count("\n") == 0 < len(info["reason"])
    for section, keys in RELEASED_KEYS.items():
        assert set(keys) <= set(info[section])
    assert list(info["calibration"]["k=10"]) == [
        "queries",
        "recall 0.9",
        "recall 0.95",
        "recall 0.99",
    ]
    assert info["calibration"]["k=10"]["recall 0.95"].startswith(method)


def test_the_typical_distance_is_that_of_the_data(planned):
    index, points, _ = planned
    tenth = np.sort(oracles.distance_table(points[:60], points, 4))[:, 10]
    low, high = np.quantile(tenth, [0.1, 0.9])
    assert low < index.info()["neighbour_distances"]["k=10"] < high


def test_every_index_holds_a_shift_hashes_and_a_forest(planned, tmp_path):
    index, points, _ = planned
    index.save(tmp_path / "index")
    document = msgpack.unpackb((tmp_path / "index").read_bytes())
    assert document["embedding"]["shift"]["shape"] == list(points.shape[1:])
    assert document["hash"]["family"] in ("l2", "coordinates")
    assert (index.info()["forest"]["leaves"] == 1) == (len(points) < 1000)


@pytest.mark.parametrize("how", [{}, {"effort": 50}, {"recall": 0.995}])
def test_every_request_is_valid_on_every_index(planned, how):
    index, points, _ = planned
    queries = (points[:40] + points[40:80] * 1e-4) / (1 + 1e-4)
    table = oracles.distance_table(queries, points, 4)
    found = index.query(queries, **how)
    oracles.assert_honest(found, table)
    assert oracles.recall(found.ids, table) >= 0.94


def test_the_forest_of_the_boxes_files_each_point_by_its_coordinates(tmp_path):
    points = gaussian(5000, 3)
    nnsembed.build(points).save(tmp_path / "index")
    document = document_of(tmp_path / "index")
    nodes, cuts, (members,) = (document["forest"][key] for key in ("nodes", "cuts", "members"))
    hashes = (points - document["embedding"]["shift"]) / document["hash"]["unit"]
    for row in range(0, 5000, 50):
        node = 0
        while nodes[node, 0] == 1:
            node = nodes[node, 3] + (np.float32(hashes[row, nodes[node, 1]]) + cuts[node, 0] >= 0)
        assert row in members[nodes[node, 3] :][: nodes[node, 4]]


def test_an_index_is_planned_again_as_it_grows_and_shrinks():
    points = gaussian(8000, 2)
    index = nnsembed.build(points[:100])
    methods = [index.info()["method"]]
    index.add(points[100:])
    methods.append(index.info()["method"])
    index.remove(range(50, 8000))
    assert [*methods, index.info()["method"]] == ["scan", "boxes", "scan"]


def main_method(index):
    """Its name, but for a scan what it holds."""
    name = first_segment(index).method
    return name if name != "scan" else "cells" if built(index, "scan").bounds else "nothing"


JOBS = [
    ("natural", 1, "nothing"),
    ("natural", 1000, "cells"),
    ("natural", 500_000, "ivf"),
    ("flat", 1, "nothing"),
    ("flat", 5000, "boxes"),
]


@pytest.mark.parametrize(("name", "queries", "expected"), JOBS)
def test_a_one_step_job_builds_only_what_its_queries_repay(name, queries, expected):
    recipe, points = check_input(CASES[name][0], norm="lp", p=2, shape=None, transform=None)
    some = natural(999, 48, seed=5) if name == "natural" else points
    asked = np.resize(some, (queries, points.shape[1]))
    source, request = Source.given(recipe.space, points, Tags()), Request(10, 0.95)
    assert main_method(one_step_index(recipe, source, asked, request, 1, Progress())) == expected


@pytest.mark.parametrize(("name", "expect", "expected"), [job for job in JOBS if job[1] < 1e5])
def test_an_index_builds_only_what_the_expected_queries_repay(name, expect, expected):
    points = CASES[name][0]
    index = copy.copy(nnsembed.build(points[1000:], expect=expect))
    assert main_method(index) == expected
    index.add(points[:2000])  # So many are merged in, by the same plan.
    assert (index.info()["segments"], main_method(index)) == (1, expected)


def test_a_cpu_with_no_shuffle_gets_no_codes_that_need_one(images, monkeypatch):
    monkeypatch.setattr(_native.kernels, "HAS_SHUFFLE", False)
    index = nnsembed.build(images.points, p=4)
    assert built(index, "scan").bounds is None
    assert index.info()["graph"]["codes"] == "uint8"
    assert oracles.recall(index.query(images.queries).ids, images.table) >= 0.93


def test_no_wider_walk_is_tried_that_costs_more_than_an_exact_answer(cloud):
    graph, request = built(cloud.index, "graph"), Request(10, 0.95)
    settings = Settings(graph.walker, graph.calibration, graph.coverage)
    widest = settings.for_request(request, np.inf)
    assert len(widest.attempts) == 3
    assert len(settings.for_request(request, widest.cost).attempts) == 1


@pytest.mark.parametrize(
    ("recalls", "is_between"), [([0.9, 0.98], True), ([0.7, 0.96], False), ([0.85, 0.9995], False)]
)
def test_no_effort_is_taken_from_inside_a_jump_of_the_recall(recalls, is_between):
    curve = Curve(10, "ivf", 1000, 1.0, 2.0, [1.0, 2.0], [10.0, 20.0], recalls, [1.0, 2.0])
    assert 1 < curve.effort_for(0.95) <= 2
    assert (curve.effort_for(0.95) < 2) == is_between
