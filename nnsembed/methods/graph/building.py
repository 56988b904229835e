"""From a forest to the codes and edges of a graph, and from those to a mended graph."""

from dataclasses import replace

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.limits import require_memory
from nnsembed.methods.forest.hash_forest import HashForest
from nnsembed.methods.graph.curves import Calibration
from nnsembed.methods.graph.inverted_file_fitting import fit_inverted_file, suits_inverted_file
from nnsembed.methods.graph.linking import (
    DEGREE,
    ROUNDS,
    TREES,
    build_graph,
    extend_graph,
    shrink_graph,
)
from nnsembed.methods.graph.novelty import Novelty
from nnsembed.methods.graph.quantizer import Quantizer
from nnsembed.methods.graph.quantizer_fitting import fit_quantizer, remeasured, suits
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.progress import Progress
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_BYTES_PER_VERTEX = 600  # at the peak of a build, besides the codes
_MOST_MISFITS = 0.005  # of new points beyond the codes' range, as a share of the index


def build(
    collection: Collection,
    forest: HashForest,
    rng: "np.random.Generator",
    threads: int,
    progress: Progress,
) -> GraphSearch:
    """Not yet calibrated."""
    points, rows = collection.points, collection.rows
    require_memory(len(rows) * (_BYTES_PER_VERTEX + points[0].size), "the index")
    with progress.stage("linking the graph", ROUNDS * len(rows)):
        quantizer = _fit_quantizer(collection, forest, rng)
        codes = quantizer.encode_rows(points, rows, threads)
        file = None
        if suits_inverted_file(codes):
            file = fit_inverted_file(codes, threads).under(quantizer.coordinates.p)
        graph = build_graph(codes, quantizer.norm, forest.trees, file, threads, progress)
    novelty = Novelty.fit(quantizer.coordinates, collection.sample(), rng)
    return GraphSearch(collection, forest, quantizer, graph, novelty, Calibration(0.0, []), file)


def updated(
    old: GraphSearch, collection: Collection, forest: HashForest, numbers: np.ndarray, threads: int
) -> GraphSearch | None:
    """With the old vertices given their `numbers`, and any new ones after them.

    None if the codes do not suit the new points, or a file's edges are not safe to edit.
    """
    graph, quantizer = old.graph, old.quantizer
    edges = graph.edges
    if edges.shape[1] != DEGREE or not NONE <= edges.min() <= edges.max() < len(edges):
        return None
    if (numbers == NONE).any():
        graph = shrink_graph(graph, numbers, forest.trees, threads)
    elif len(fresh := collection.rows[len(numbers) :]):
        codes, lost = quantizer.encode(collection.points[fresh])
        if (lost > quantizer.typical_distance / 4).sum() > _MOST_MISFITS * len(numbers):
            return None
        graph = extend_graph(graph, codes, forest.trees, threads)
    file = old.inverted_file
    if file and not (file := file.updated(graph.codes, numbers, threads)):
        return None
    return replace(old, collection=collection, forest=forest, graph=graph, inverted_file=file)


def under_another_p(old: GraphSearch, collection: Collection) -> GraphSearch | None:
    """With no calibration. None if the codes cannot be scored under that p."""
    coordinates = replace(old.quantizer.coordinates, space=collection.space)
    if not suits(old.quantizer, coordinates.p):
        return None
    neighbourhoods = _neighbourhoods(collection, old.forest, np.random.default_rng(0))
    quantizer = remeasured(old.quantizer, coordinates, neighbourhoods)
    return replace(
        old,
        collection=collection,
        quantizer=quantizer,
        graph=replace(old.graph, norm=quantizer.norm),
        calibration=replace(old.calibration, curves=[]),
        inverted_file=old.inverted_file and old.inverted_file.under(coordinates.p),
        coverage=None,
    )


def _fit_quantizer(
    collection: Collection, forest: HashForest, rng: "np.random.Generator"
) -> Quantizer:
    spread = collection.points[_some_rows(collection, 1 << 21, 64, 16384, rng)]
    neighbourhoods = _neighbourhoods(collection, forest, rng)
    return fit_quantizer(Coordinates.fit(collection.space, spread), spread, neighbourhoods)


def _neighbourhoods(
    collection: Collection, forest: HashForest, rng: "np.random.Generator"
) -> list[np.ndarray]:
    """Random points, each followed by its leaf-mates."""
    points, rows = collection.points, collection.rows
    pilots = _some_rows(collection, 1 << 16, 16, 256, rng)
    mates = forest.trees.probe(forest.values(points[pilots]), TREES, 48)
    pairs = zip(pilots, mates, strict=True)
    return [points[[own, *rows[near[near != NONE]]]] for own, near in pairs]


def _some_rows(
    collection: Collection, values: int, fewest: int, most: int, rng: "np.random.Generator"
) -> np.ndarray:
    count = max(fewest, min(most, values // collection.points[0].size))
    return rng.choice(collection.rows, min(collection.vertices, count), replace=False)
