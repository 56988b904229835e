"""The graph's part of an index of format version 1 or 2, as version 3 stores it."""

from typing import Any

import numpy as np

from nnsembed.methods.graph.novelty import Novelty
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_RENAMED = {"works": "costs", "shortlists": "candidates"}
_DROPPED = "scan_work", "usual_distance"


def from_version_1(old: dict[str, Any], collection: Collection) -> dict[str, Any]:
    """The edges and the calibration stay. Only the principal axes have to be fitted."""
    codes = old["codes"]
    has_nibbles = codes["nibbles"] is not None
    coordinates = Coordinates.from_document(collection.space, codes)
    novelty = Novelty.fit(coordinates, collection.sample(), np.random.default_rng(0))
    return from_version_2(
        {
            "quantizer": codes | {"kind": "4-bit" if has_nibbles else codes["values"].dtype.name},
            "codes": codes["nibbles" if has_nibbles else "values"],
            "edges": old["graph"],
            "novelty": novelty.to_document(),
            "calibration": old["calibration"],
        }
    )


def from_version_2(graph: dict[str, Any]) -> dict[str, Any]:
    file, coverage = graph.get("inverted_file"), graph.get("coverage")
    return graph | {
        "calibration": _calibration(graph["calibration"]),
        "coverage": coverage and _calibration(coverage),
        # The first inverted files were calibrated with tables of squared gaps.
        "inverted_file": file and {"power": 2.0} | file,
    }


def _calibration(old: dict[str, Any]) -> dict[str, Any]:
    curves = [
        {_RENAMED.get(key, key): value for key, value in curve.items() if key not in _DROPPED}
        for curve in old["curves"]
    ]
    return {"growth": old["growth"], "curves": curves}
