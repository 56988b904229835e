"""Encoding and linking a graph, and mending it after removals or under another p."""

from dataclasses import replace

import numpy as np

from nnsembed.arrays import NONE
from nnsembed.limits import require_memory
from nnsembed.methods.graph.inverted_file_fitting import fit_inverted_file, suits_inverted_file
from nnsembed.methods.graph.joining import join_lists
from nnsembed.methods.graph.linking import DEGREE, TREES, build_graph, shrink_graph
from nnsembed.methods.graph.novelty import Novelty
from nnsembed.methods.graph.quantizer import Quantizer
from nnsembed.methods.graph.quantizer_fitting import fit_quantizer, remeasured, suits
from nnsembed.methods.graph.walker import Walker
from nnsembed.model.model import Model
from nnsembed.planning.method import Builder
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.coordinates import Coordinates

_BYTES_PER_VERTEX = 900  # A build needs this much at its peak, besides the codes.


def build_walker(builder: Builder) -> Walker:
    builder.sort()
    collection, rng, threads = builder.collection, builder.rng, builder.threads
    points, rows, model = collection.points, collection.rows, builder.grow_model(TREES)
    require_memory(len(rows) * (_BYTES_PER_VERTEX + points[0].size), "the index")
    with builder.progress.stage("encoding the points"):
        quantizer = _fit_quantizer(collection, model, rng)
        codes = quantizer.encode_rows(points, rows, threads)
    file, neighbours = None, None
    # A join gives no long edges, so it only suits a graph whose walks start from the lists.
    if suits_inverted_file(codes):
        lists, neighbours = join_lists(builder)
        with builder.progress.stage("filling the lists"):
            file = fit_inverted_file(codes, lists, threads).under(quantizer.coordinates.p)
    graph = build_graph(codes, quantizer.norm, model.trees, neighbours, builder)
    novelty = Novelty.fit(quantizer.coordinates, collection.sample(), rng)
    return Walker(collection, model, quantizer, graph, novelty, file)


def purged_walker(old: Walker, builder: Builder, numbers: np.ndarray) -> Walker | None:
    """Give the vertices their new `numbers`. None if a file's edges are not safe to edit."""
    graph, model, threads, edges = old.graph, builder.model, builder.threads, old.graph.edges
    if not model or edges.shape[1] != DEGREE or not NONE <= edges.min() <= edges.max() < len(edges):
        return None
    if (numbers == NONE).any():
        graph = shrink_graph(graph, numbers, model.trees, threads)
    file = old.inverted_file
    if file and not (file := file.purged(graph.codes, numbers, threads)):
        return None
    return replace(old, collection=builder.collection, model=model, graph=graph, inverted_file=file)


def walker_under_another_p(old: Walker, collection: Collection) -> Walker | None:
    """Return None if the codes cannot be scored under that p, or hold the roots of weights."""
    coordinates = replace(old.quantizer.coordinates, space=collection.space)
    if collection.space.column_scales is not None or not suits(old.quantizer, coordinates.p):
        return None
    neighbourhoods = _neighbourhoods(collection, old.model, np.random.default_rng(0))
    quantizer = remeasured(old.quantizer, coordinates, neighbourhoods)
    return replace(
        old,
        collection=collection,
        quantizer=quantizer,
        graph=replace(old.graph, norm=quantizer.norm),
        inverted_file=old.inverted_file and old.inverted_file.under(coordinates.p),
    )


def _fit_quantizer(collection: Collection, model: Model, rng: "np.random.Generator") -> Quantizer:
    spread = collection.points[_some_rows(collection, 1 << 21, 64, 16384, rng)]
    neighbourhoods = _neighbourhoods(collection, model, rng)
    return fit_quantizer(Coordinates.fit(collection.space, spread), spread, neighbourhoods)


def _neighbourhoods(
    collection: Collection, model: Model, rng: "np.random.Generator"
) -> list[np.ndarray]:
    """Random points, each followed by its leaf-mates."""
    points, rows = collection.points, collection.rows
    pilots = _some_rows(collection, 1 << 16, 16, 256, rng)
    mates = model.trees.probe(model.values(points[pilots]), TREES, 48)
    pairs = zip(pilots, mates, strict=True)
    return [points[[own, *rows[near[near != NONE]]]] for own, near in pairs]


def _some_rows(
    collection: Collection, values: int, fewest: int, most: int, rng: "np.random.Generator"
) -> np.ndarray:
    count = max(fewest, min(most, values // collection.points[0].size))
    return rng.choice(collection.rows, min(collection.vertices, count), replace=False)
