"""One vector a call takes a way of its own, which must change no answer and no refusal."""

from operator import methodcaller

import numpy as np
import pytest
from support.samples import gaussian

import nnsembed
from nnsembed import DataError, UsageError
from nnsembed.index.snapshot import Snapshot


def assert_same(one, many, row):
    for name in ("ids", "distances", "distance_evaluations", "labels"):
        own, whole = getattr(one, name), getattr(many, name)
        if whole is None:
            assert own is None
        else:
            np.testing.assert_array_equal(own, whole[row : row + 1], strict=True)


@pytest.fixture
def taken(monkeypatch):
    """Whether the shortcut answered, for each time that it tried."""
    results, search_one = [], Snapshot.search_one

    def recording(snapshot, query, *options):
        found = search_one(snapshot, query, *options)
        results.extend([found is not None] * (query.ndim == 1))
        return found

    monkeypatch.setattr(Snapshot, "search_one", recording)
    return results


@pytest.mark.parametrize(
    "options", [{}, {"k": 3, "recall": 0.8}, {"effort": 5}, {"allow": gaussian(12_000) > -0.5}]
)
def test_it_answers_as_a_batch_does(cloud, taken, options):
    queries = np.vstack([cloud.queries[:40], 5 * cloud.queries[:3]])
    batch = cloud.index.query(queries, **options)
    for row, query in enumerate(queries):
        assert_same(cloud.index.query(query, **options), batch, row)
    assert np.mean(taken[:40]) > 0.8
    assert not any(taken[40:])


def test_ids_and_labels_follow_updates(taken):
    points = gaussian(4000, 10)
    index = nnsembed.build(points, method="graph", labels=[f"p{row}" for row in range(4000)])
    assert index.query(points[7], 1, effort=8).ids[0, 0] == 7
    index.remove([0, 7])
    index.add(points[5:8] + 0.01, labels=["a", "b", "c"])
    batch = index.query(points[5:10], effort=8)
    for row, query in enumerate(points[5:10]):
        assert_same(index.query(query, effort=8), batch, row)
    assert sum(taken) >= 5


def unaligned(values):
    return np.frombuffer(b"\0" + values.astype("f8").tobytes(), "f8", offset=1)


@pytest.mark.parametrize(
    "convert",
    [
        *(methodcaller("astype", kind) for kind in ["?", "i1", "u1", "i8", "f2", ">f4"]),
        lambda values: np.repeat(values, 2)[::2],
        lambda values: values[None],
        unaligned,
    ],
)
def test_any_dtype_and_layout(cloud, convert):
    query = np.array([1.0, 0, 1, 0, 0, 1, 0, 0, 0, 1])
    assert_same(cloud.index.query(convert(query)), cloud.index.query([query, query]), 0)


@pytest.mark.parametrize(
    "options",
    [{"k": True}, {"k": 1.0}, {"k": [1]}, {"k": 0}, {"recall": 2}, {"threads": 0}, {"by": "ids"}],
)
def test_bad_options_are_refused_even_after_good_ones(cloud, options):
    cloud.index.query(cloud.queries[0], 1)
    with pytest.raises(UsageError):
        cloud.index.query(cloud.queries[0], **options)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8"])
def test_bad_arrays_are_refused(cloud, dtype):
    query = cloud.queries[0].astype(dtype)
    with pytest.raises(DataError, match="columns"):
        cloud.index.query(query.reshape(2, 5))
    for size in (11_999, 12_001):
        with pytest.raises(DataError, match="mask"):
            cloud.index.query(query, allow=np.ones(size, bool))
    with pytest.raises(DataError, match="mask"):
        cloud.index.query(query, allow=np.ones((2, 6000), bool))
    query[3] = np.nan
    with pytest.raises(DataError, match="NaN"):
        cloud.index.query(query)
