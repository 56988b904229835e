"""An index of format version 1 or 2, as a document of the current version with one segment."""

from typing import Any

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.index.rows import Rows
from nnsembed.methods import REGISTRY
from nnsembed.model.model import MODEL_KEYS
from nnsembed.planning.job import DEFAULT_EXPECT, Job
from nnsembed.spaces import space_from_document
from nnsembed.spaces.collection import Collection
from nnsembed.storage.container import array_field, check_features

_FEATURES_OF_VERSION_2 = frozenset(
    {"inverted file", "table powers", "regions", "transform", "p below 1", "sparse rows"}
)
# Version 2 left these keys out for sparse rows.
_SPARSE: dict[str, Any] = {
    "vertices": {"rows": None, "next_copy": None},
    "planning": {"reason": "", "queries": None, "changes": 0, "distances": []},
    "guarantee": None,
}


def migrated(old: dict[str, Any]) -> dict[str, Any]:
    """Each method finds its own part in the old document."""
    if old["version"] > 1:
        check_features(old["features"], _FEATURES_OF_VERSION_2)
    space = space_from_document(old["norm"])
    points = Rows.from_document(old, space).points
    if old["version"] == 1:
        old = old | {
            "vertices": _vertices(old["vertices"], len(points)),
            "planning": _planning(old),
        }
    old = {"transformed": None} | (_SPARSE if space.is_sparse else {}) | old
    collection, planning = Collection.from_document(space, points, old), old["planning"]
    parts = {kind: kind.migrated(old, collection) for kind in REGISTRY}
    kinds = [kind for kind, part in parts.items() if part is not None]
    # The main method is the last that the planner chose to build, or else the one it had to.
    chosen = [kind for kind in kinds if not (kind.answers_near or kind.is_required(Job()))]
    segment = {
        **{key: old[key] for key in ("points", "ids", "labels", "transformed", "vertices")},
        **{key: planning[key] for key in ("reason", "distances", "changes")},
        "model": None if space.is_sparse else "index",
        "method": (chosen[-1] if chosen else kinds[0]).name,
        "methods": {kind.name: parts[kind] for kind in kinds},
    }
    kept = "norm", "column_names", "seed", "guarantee", "next_id", *MODEL_KEYS
    return {key: old[key] for key in kept} | {
        "features": [],
        "planning": {"method": None, "expect": DEFAULT_EXPECT, "queries": planning["queries"]},
        "segments": [segment],
    }


def _planning(old: dict[str, Any]) -> dict[str, Any]:
    calibration = old["calibration"]
    return {
        "reason": "the file comes from a release that gave every index the same method",
        "queries": calibration["queries"],
        "changes": calibration["changes"],
        "distances": [
            {key: curve[key] for key in ("k", "queries", "distance")}
            for curve in calibration["curves"]
        ],
    }


def _vertices(old: dict[str, Any], count: int) -> dict[str, Any]:
    """Version 1 lists each vertex's rows."""
    starts = array_field(old, "starts", np.int64, (None,))
    rows = array_field(old, "rows", np.int32, (count,))
    if starts[0] != 0 or starts[-1] != count or (starts[1:] <= starts[:-1]).any():
        raise ValueError("a vertex has no rows")
    next_copy = np.full(count, NONE, np.int32)
    next_copy[rows[:-1]] = rows[1:]
    next_copy[rows[starts[1:] - 1]] = NONE
    return {"rows": rows[starts[:-1]], "next_copy": next_copy if len(starts) <= count else None}
