"""An index's contents as the document of its file. See docs/file-format.md."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from nnsembed.embeddings.mazur import MazurMap
from nnsembed.index.contents import Contents, Recipe
from nnsembed.index.labels import Labels
from nnsembed.index.migration import from_version_1
from nnsembed.index.names import Names
from nnsembed.index.sparse import SparseContents
from nnsembed.methods.forest.guarantee import Guarantee
from nnsembed.methods.forest.hash_forest import HashForest
from nnsembed.methods.forest.structure import NearStructure
from nnsembed.planning.distances import TypicalDistance
from nnsembed.planning.methods import Methods
from nnsembed.spaces import Space, SparseSpace, space_from_document
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.spaces.values import STORED_DTYPES
from nnsembed.storage.container import array_field, check_features

FORMAT = "nnsembed-index"
VERSION = 2
# The additions to this version that can be read.
_FEATURES = frozenset(
    {"inverted file", "table powers", "regions", "transform", "p below 1", "sparse rows"}
)


def to_document(contents: Contents | SparseContents) -> dict[str, Any]:
    names = contents.names
    common = {
        "features": _features(contents),
        "norm": contents.space.to_document(),
        "seed": contents.seed if isinstance(contents, SparseContents) else contents.recipe.seed,
        "points": points_document(contents.points),
        "ids": names.ids,
        "next_id": names.next_id,
        "labels": names.labels and names.labels.to_document(),
        "column_names": names.columns,
    }
    if isinstance(contents, SparseContents):
        return common | dict.fromkeys(("embedding", "hash", "forest"))
    recipe, near = contents.recipe, contents.near
    if contents.space.transform:
        common["transformed"] = contents.methods.collection.points
    return common | {
        "vertices": contents.methods.collection.to_document(),
        **contents.forest.to_document(),
        "methods": contents.methods.to_document(),
        "planning": {
            "reason": contents.reason,
            "queries": recipe.queries,
            "changes": contents.changes,
            "distances": [each._asdict() for each in contents.distances],
        },
        "guarantee": recipe.guarantee and asdict(recipe.guarantee),
        "near": near and near.to_document(MazurMap.to_document),
    }


def from_document(document: dict[str, Any], version: int) -> Contents | SparseContents:
    """Shapes are checked here; the native code checks each id and offset as it meets them."""
    if version > 1:
        check_features(document["features"], _FEATURES)
    space = space_from_document(document["norm"])
    if isinstance(space, SparseSpace):
        rows = SparseRows.from_document(document["points"], space.shape[0])
        return SparseContents(_names(document, len(rows)), space, rows, int(document["seed"]))
    given = points = _points_field(document, "points", space)
    if space.transform:
        points = array_field(
            document, "transformed", (np.dtype("f8"), np.dtype("c16")), given.shape
        )
    if version == 1:
        document = from_version_1(document, space, points)
    planning, guarantee, near = (document[key] for key in ("planning", "guarantee", "near"))
    recipe = Recipe(
        seed=abs(int(document["seed"])),
        guarantee=None if guarantee is None else Guarantee.of(**guarantee),
        queries=None if planning["queries"] is None else _points_field(planning, "queries", space),
    )
    if near is not None:
        near = NearStructure.from_document(
            near, len(points), partial(MazurMap.from_document, space)
        )
    collection = Collection.from_document(space, points, document["vertices"])
    forest = HashForest.from_document(collection, document)
    return Contents(
        recipe=recipe,
        points=given,
        names=_names(document, len(points)),
        methods=Methods.from_document(collection, forest, document["methods"]),
        forest=forest,
        reason=str(planning["reason"]),
        distances=[_distance(**fields) for fields in planning["distances"]],
        changes=int(planning["changes"]),
        near=near,
    )


def points_document(points: np.ndarray | SparseRows) -> object:
    return points.to_document() if isinstance(points, SparseRows) else points


def _features(contents: Contents | SparseContents) -> list[str]:
    used: dict[str, object] = {
        "transform": contents.space.transform,
        "p below 1": contents.space.p < 1,
    }
    if isinstance(contents, SparseContents):
        used["sparse rows"] = True
    else:
        graph, near = contents.methods.graph, contents.near
        file = graph and graph.inverted_file
        used |= {"inverted file": file, "table powers": file, "regions": near and near.splits}
    return [name for name, part in used.items() if part]


def _distance(k: int, queries: int, distance: float) -> TypicalDistance:
    return TypicalDistance(max(1, int(k)), int(queries), float(distance))


def _points_field(document: dict[str, Any], key: str, space: Space) -> np.ndarray:
    points = array_field(document, key, STORED_DTYPES, (None, *space.shape))
    space.check(points[:1])
    return points


def _names(document: dict[str, Any], count: int) -> Names:
    labels, columns = document["labels"], document["column_names"]
    return Names(
        ids=array_field(document, "ids", np.int64, (count,)),
        next_id=int(document["next_id"]),
        labels=None if labels is None else Labels.from_document(labels, count),
        columns=None if columns is None else [str(name) for name in columns],
    )
