"""What `nnsembed info` says of an index."""

import math
from typing import Any

from nnsembed.index.contents import Contents
from nnsembed.index.sparse import SparseContents
from nnsembed.methods.forest.hash_forest import tree_of_splits
from nnsembed.methods.forest.structure import describe_guarantee
from nnsembed.methods.forest.trees import Forest
from nnsembed.methods.postings.search import Postings
from nnsembed.methods.protocol import Request
from nnsembed.planning.methods import Methods
from nnsembed.spaces.coordinates import Coordinates


def describe(contents: Contents | SparseContents) -> dict[str, Any]:
    space, is_sparse = contents.space, isinstance(contents, SparseContents)
    facts = {
        "norm": space.name,
        "p": space.p if space.p < math.inf else "inf",
        "weighted": space.column_scales is not None,
        "transform": space.transform.kind if space.transform and space.name != "riemann" else None,
        "points": len(contents.points),
        "distinct_points": None,  # holds its place in the order
        "shape": list(space.shape),
        "dtype": contents.points.dtype.name,
        "sparse": is_sparse,
        "labels": contents.names.labels is not None,
    }
    return facts | (_sparse(contents) if isinstance(contents, SparseContents) else _dense(contents))


def _sparse(contents: SparseContents) -> dict[str, Any]:
    """With the keys of a dense index."""
    rows = contents.points
    share = len(rows.values) / (len(rows) * rows.width)
    return {
        "distinct_points": rows.count_distinct(),
        "seed": contents.seed,
        "method": Postings.name,
        "reason": f"the rows came sparse, and {100 * share:.2g}% of their entries are filled",
        "bytes": {"points": rows.nbytes} | dict.fromkeys(("codes", "graph", "boxes", "forest"), 0),
        "embedding": dict.fromkeys(("exponent", "stretch", "snowflake", "shift_residual")),
        "forest": Forest.of([tree_of_splits(len(rows), [])]).describe(),
        "graph": {"codes": "none", "hermitian": False, "mean_degree": 0.0},
        "neighbour_distances": {},
        "calibration": {"sample": "none"},
        "guarantee": None,
    }


def _dense(contents: Contents) -> dict[str, Any]:
    methods, guarantee = contents.methods, contents.recipe.guarantee
    embedding, trees = contents.forest.embedding, contents.forest.trees
    graph = methods.graph and methods.graph.graph
    file = methods.graph and methods.graph.inverted_file
    transformed = methods.collection.points.nbytes if contents.space.transform else 0
    return {
        "distinct_points": methods.collection.vertices,
        "seed": contents.recipe.seed,
        "method": (methods.graph or methods.boxes or methods.scan).name,
        "reason": contents.reason,
        "bytes": {
            "points": contents.points.nbytes + transformed,
            "codes": methods.scan.nbytes + (graph.codes.nbytes if graph else 0),
            "graph": graph.edges.nbytes + (file.nbytes if file else 0) if graph else 0,
            "boxes": methods.boxes.nbytes if methods.boxes else 0,
            "forest": sum(array.nbytes for array in trees),
        },
        "embedding": {
            "exponent": embedding.exponent,
            "stretch": embedding.stretch,
            "snowflake": embedding.snowflake,
            "shift_residual": embedding.residual,
        },
        "forest": trees.describe(),
        "graph": _graph(methods),
        "neighbour_distances": {f"k={each.k}": each.distance for each in contents.distances},
        "calibration": {
            "sample": "indexed points" if contents.recipe.queries is None else "given queries",
            **{
                f"k={each.k}": {"queries": each.queries} | _ways(methods, each.k)
                for each in contents.distances
            },
        },
        "guarantee": guarantee
        and describe_guarantee(guarantee, contents.near, len(contents.points)),
    }


def _graph(methods: Methods) -> dict[str, Any]:
    collection = methods.collection
    if methods.graph is None:
        bounds = methods.scan.bounds
        coordinates = (
            bounds.coordinates
            if bounds
            else Coordinates.fit(collection.space, collection.points[:256])
        )
        return {"codes": "none", "hermitian": coordinates.is_hermitian, "mean_degree": 0.0}
    quantizer, edges = methods.graph.quantizer, methods.graph.graph.edges
    return {
        "codes": quantizer.kind,
        "hermitian": quantizer.coordinates.is_hermitian,
        "mean_degree": float((edges >= 0).sum() / collection.vertices),
    }


def _ways(methods: Methods, k: int) -> dict[str, str]:
    """How some common requests are met."""

    def way(request: Request) -> str:
        _, setting, exact = methods.plan(request)
        return f"{setting.route}, effort {math.ceil(setting.effort)}" if setting else exact.name

    return {f"recall {recall}": way(Request(k, recall)) for recall in (0.9, 0.95, 0.99)}
