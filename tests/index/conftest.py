import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian

import nnsembed

SAMPLE_DATA = Path(__file__).parents[2] / "sample_data"


class Case(NamedTuple):
    points: np.ndarray
    queries: np.ndarray
    table: np.ndarray
    index: nnsembed.Index

    def copy_of_index(self):
        return pickle.loads(pickle.dumps(self.index))


def make_case(points, queries, p, method="graph", **options):
    norm = "lp" if points.ndim == 2 else "schatten"
    index = nnsembed.build(points, method=method, norm=norm, p=p, threads=1, **options)
    return Case(points, queries, oracles.distance_table(queries, points, p), index)


@pytest.fixture(scope="session")
def case_of():
    return make_case


@pytest.fixture(scope="session")
def cloud():
    """Under l_3, with a graph. Do not change it."""
    return make_case(*np.split(gaussian(12_200, 10), [12_000]), 3)


@pytest.fixture(scope="session", params=["graph", "scan", "boxes"])
def any_cloud(request, cloud):
    """The same points under each method. Do not change it."""
    if request.param == "graph":
        return cloud
    return cloud._replace(index=nnsembed.build(cloud.points, method=request.param, p=3, threads=1))


@pytest.fixture(scope="session")
def islands():
    """Under l_2: point i lies in cluster i % 160, far from all others. Do not change it."""
    centres = 30 * gaussian(160, 8, seed=1)
    points = gaussian(24_160, 8) + np.tile(centres, (151, 1))
    return make_case(*np.split(points, [24_000]), 2)


@pytest.fixture(scope="session")
def images():
    """Under l_4: real vectors, long enough to be walked as nibbles. Do not change it."""
    points, queries = (
        np.load(SAMPLE_DATA / name) for name in ("fashion.npy", "fashion_queries.npy")
    )
    case = make_case(points[:2100], queries[:60], 4)
    assert case.index.info()["graph"]["codes"] == "4-bit"
    return case
