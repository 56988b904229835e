"""The boxes answer one vector a call in a kernel of their own."""

import numpy as np
import pytest
from support import oracles
from support.samples import gaussian

import nnsembed


@pytest.mark.parametrize("p", [1, 2, 3.5, np.inf])
@pytest.mark.parametrize("dtype", ["f4", "f8", "u1"])
def test_the_boxes_answer_one_vector_as_brute_force_does(monkeypatch, p, dtype):
    points = (100 + 20 * gaussian(1500, 3)).astype(dtype)
    points[-200:] = points[:200]
    queries, mask = points[:12] + np.eye(12, 3, dtype=dtype), np.arange(1500) % 3 == 0
    index, table = nnsembed.build(points, p=p, method="boxes"), oracles.distance_table
    batches = [index.query(queries, 7, allow=allow) for allow in (None, mask)]
    oracles.assert_exact(batches[0], table(queries, points, p), 1e-6)
    monkeypatch.delattr(nnsembed.Index, "_answer")  # Only the lone path is left.
    for allow, batch in zip((None, mask), batches, strict=True):
        for row, query in enumerate(queries):
            one = index.query(query, 7, allow=allow, exact=row % 2 == 0)
            for name in "ids", "distances", "distance_evaluations":
                np.testing.assert_array_equal(getattr(one, name)[0], getattr(batch, name)[row])
