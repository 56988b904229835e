"""What the graph's steps cost, from timing the kernels on the benchmark's sets."""

import numpy as np

from nnsembed.methods.protocol import USUAL_K
from nnsembed.spaces.collection import Collection

A_MEMBER = 0.3  # of a list, to see whether it is allowed
CODES_A_STEP = 8  # that a walk scores, for each step that it may take
_A_DESCENT = 250  # of one tree
_A_CODE, _A_CODE_BYTE = 13, 0.09  # to fetch and score
_A_LISTED_CODE = 2  # in place of _A_CODE, with no walk to keep track of
_CODES_TO_LINK, _CODES_TO_FIND = 2000, 400  # for a vertex, and for a query on easy data


def scoring(code_bytes: float) -> float:
    return _A_CODE + _A_CODE_BYTE * code_bytes


def listing(code_bytes: float) -> float:
    return _A_LISTED_CODE + _A_CODE_BYTE * code_bytes


def encoding(collection: Collection) -> float:
    return 1500 + 3 * collection.points[0].size


def descending(collection: Collection, trees: int) -> float:
    """With embedding, projecting and encoding the query."""
    return collection.space.embedding_work + encoding(collection) + _A_DESCENT * trees


def building(collection: Collection) -> float:
    linking = _CODES_TO_LINK * scoring(collection.points[0].size)
    return collection.vertices * (linking + descending(collection, 8))


def easy_query(collection: Collection, k: int) -> float:
    space = collection.space
    # A few coordinates decide a distance under a high p, so a neighbour's neighbours say less.
    hardness = float(np.clip(space.p / 4, 1, 10)) if len(space.shape) == 1 else 1
    codes = hardness * _CODES_TO_FIND * max(1, k / USUAL_K) ** 0.6
    walking = codes * scoring(collection.points[0].size / 2)
    return descending(collection, 4) + walking + 2 * k * space.distance_work
