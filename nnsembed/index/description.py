"""What `info` says of an index. Sizes are summed, and the largest segment speaks for the rest."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.methods import REGISTRY
from nnsembed.model.model import describe_no_model
from nnsembed.planning.plans import Request
from nnsembed.spaces.copies import count_distinct

_COMMON_RECALLS = 0.9, 0.95, 0.99


def describe(snapshot: Snapshot, counts_distinct: bool = True) -> dict[str, Any]:
    recipe, space, segments = snapshot.recipe, snapshot.recipe.space, snapshot.segments
    described = list(dict.fromkeys([*segments, *snapshot.searched]))
    parts = [_describe_methods(segment, segment in segments) for segment in described]
    main, own = max(zip(described, parts, strict=True), key=lambda pair: len(pair[0]))
    sample = "indexed points" if recipe.queries is None else "given queries"
    return {
        "norm": space.name,
        "metric": space.metric_name,
        "p": space.p if space.p < math.inf else "inf",
        "weighted": space.column_scales is not None,
        "transform": space.chosen_transform,
        "points": len(snapshot),
        "distinct_points": _count_distinct(segments) if counts_distinct else None,
        "shape": list(space.shape),
        "dtype": snapshot.dtype.name,
        "sparse": space.is_sparse,
        "labels": main.rows.labels is not None,
        "groups": snapshot.has_groups(),
        "seed": recipe.seed,
        "segments": len(segments),
        **{key: value for key, value in own.items() if key != "guarantee"},
        "bytes": summed(part["bytes"] for part in parts),
        "neighbour_distances": _typical_distances(main),
        "calibration": {
            "sample": "none" if space.is_sparse else sample,
            **{f"k={k}": {"queries": count} | _plans(main, k) for k, count, _ in main.distances},
        },
        "guarantee": weakest([part.get("guarantee") for part in parts]),
    }


def summed(sizes: Iterable[dict[str, int]]) -> dict[str, int]:
    total = Counter[str]()
    for each in sizes:
        total.update(each)
    return dict(total)


def weakest(guarantees: list[dict[str, Any] | None]) -> dict[str, Any] | None:
    """A part with no trees never fails, but the near point may lie in one that has them."""
    return max(filter(None, guarantees), key=lambda each: "regions" in each, default=None)


def _describe_methods(segment: Segment, is_stored: bool) -> dict[str, Any]:
    """A union of segments stores nothing but its own method."""
    collection, given = segment.collection, segment.rows.points
    built = {type(method): method for method in segment.methods.built}
    size = given.nbytes + (0 if collection.points is given else collection.points.nbytes)
    parts = [
        {"method": segment.method, "reason": segment.reason, "bytes": {"points": size}},
        segment.model.describe() if segment.model else describe_no_model(len(given)),
        *(kind.describe(built.get(kind), collection) for kind in REGISTRY),
    ]
    facts = {key: value for part in parts for key, value in part.items()}
    sizes = (part.get("bytes", {}) for part in (parts if is_stored else parts[2:]))
    return facts | {"bytes": summed(sizes)}


def _typical_distances(segment: Segment) -> dict[str, float]:
    """Under a metric, the methods have measured them between the points' images."""
    distances = np.array([each.distance for each in segment.distances])
    if metric := segment.space.metric:
        distances = metric.distances_at(distances)
    ranks = (f"k={each.k}" for each in segment.distances)
    return dict(zip(ranks, distances.tolist(), strict=True))


def _count_distinct(segments: tuple[Segment, ...]) -> int:
    first, *later = segments
    if not (later or first.live is not None or first.collection.space.is_sparse):
        return first.collection.vertices
    return count_distinct(
        [(each.collection.points, each.of_live(np.arange(len(each.rows)))) for each in segments]
    )


def _plans(segment: Segment, k: int) -> dict[str, str]:
    return {
        f"recall {recall}": segment.methods.plan(Request(k, recall)).name
        for recall in _COMMON_RECALLS
    }
