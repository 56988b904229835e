"""For `embed --report`: whether a Euclidean tool finds more neighbours with the embedding."""

from typing import Any

import numpy as np

from nnsembed.api import nearest
from nnsembed.arrays import real_rows
from nnsembed.embeddings.embedding import Embedding
from nnsembed.spaces import LpSpace
from nnsembed.spaces.collection import ROUNDED_UP

_K, _QUERIES = 10, 300
_MOST_VALUES, _MOST_WORK = 1 << 26, 1e10  # of the embedded points; of the true neighbours


def recall_report(embedding: Embedding, points: np.ndarray, seed: int, threads: int) -> str:
    """Nothing if the points are too few to have neighbours to miss."""
    space, rng = embedding._space, np.random.default_rng(seed)
    most = min(_MOST_VALUES / points[0].size, _MOST_WORK / (_QUERIES * space.streaming_cost))
    if len(points) > (count := int(max(most, 10 * _K))):
        points = points[np.sort(rng.choice(len(points), count, replace=False))]
    if len(points) <= _K + 1:
        return ""
    own = rng.choice(len(points), min(_QUERIES, len(points)), replace=False)

    def distances_of_those_nearest(images: np.ndarray, **norm: Any) -> np.ndarray:
        ids = nearest(images, images[own], _K + 1, exact=True, threads=threads, **norm).ids
        others = np.take_along_axis(ids, (ids == own[:, None]).argsort(kind="stable"), axis=1)
        return np.column_stack(
            [space.distances(points[own], points[rank]) for rank in others.T[:_K]]
        )

    weights = space.weights if isinstance(space, LpSpace) else None
    true = distances_of_those_nearest(points, norm=space.name, p=space.p, weights=weights)
    scales = space.column_scales if isinstance(space, LpSpace) else None
    rivals = {
        f"l_{embedding.q:g} on the embedding": (
            embedding.transform(points, threads=threads),
            embedding.q,
        ),
        "l_2 on the raw points": (real_rows(points if scales is None else points * scales), 2),
    }
    lines = [f"\nThe share of the true {_K} nearest of {len(points):,} points that is found by"]
    for name, (images, p) in rivals.items():
        hits = distances_of_those_nearest(images, p=p) / ROUNDED_UP <= true[:, -1:]
        lines.append(f"{name:<24}{hits.mean():>10.0%}")
    return "\n".join(lines) + "\n"
