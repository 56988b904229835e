"""What `nnsembed info` says of an index."""

import math
from typing import Any

from nnsembed.index.contents import Contents
from nnsembed.methods.forest.structure import describe_guarantee
from nnsembed.methods.protocol import Request
from nnsembed.planning.methods import Methods
from nnsembed.spaces.coordinates import Coordinates


def describe(contents: Contents) -> dict[str, Any]:
    space, methods, guarantee = contents.space, contents.methods, contents.recipe.guarantee
    embedding, trees = contents.forest.embedding, contents.forest.trees
    graph = methods.graph and methods.graph.graph
    file = methods.graph and methods.graph.inverted_file
    return {
        "norm": space.name,
        "p": space.p if space.p < math.inf else "inf",
        "weighted": space.to_document().get("weights") is not None,
        "points": len(contents.points),
        "distinct_points": methods.collection.vertices,
        "shape": list(space.shape),
        "dtype": contents.points.dtype.name,
        "labels": contents.names.labels is not None,
        "seed": contents.recipe.seed,
        "method": (methods.graph or methods.boxes or methods.scan).name,
        "reason": contents.reason,
        "bytes": {
            "points": contents.points.nbytes,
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
