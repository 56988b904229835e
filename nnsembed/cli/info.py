"""`nnsembed info`."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import click

import nnsembed
from nnsembed.cli import logs
from nnsembed.limits import readable_size

Facts = dict[str, Any]
Line = tuple[str, str]  # It holds a heading, and the text beside it.

_NAMES_OF_NORMS = "euclidean", "manhattan", "chebyshev", "minkowski"
_TRANSFORMS = {
    "unit": "each point is scaled to length 1",
    "sqrt": "each point is replaced by its square root",
    "log": "each matrix is replaced by its logarithm",
    "tangent": "each matrix is mapped to the tangent space at the data's mean",
}


@click.command("info")
@click.argument("path", metavar="INDEX")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with more detail.")
@logs.options
def command(path: str, as_json: bool) -> None:
    """Verify INDEX and describe it.

    Shows its points, distance, search methods and size, any guarantee, and how far neighbours
    typically lie. For a manifest, it lists the shards.

    \b
    Examples:
      nnsembed build sample_data/fashion.npy --p 4
      nnsembed info index.msgpack
      nnsembed info index.msgpack --json
    """
    facts = nnsembed.load(path).info()
    print(json.dumps(_strict(facts), indent=2) if as_json else "\n".join(_text(facts)))


def _strict(value: Any) -> Any:
    """JSON has no infinity, so it becomes the text "inf", which `--p` accepts."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _text(facts: Facts) -> Iterator[str]:
    """The JSON keeps every key for the sake of programs. A reader gets only what applies."""
    lines = [*_contents(facts), *_methods(facts), *_guarantee(facts["guarantee"])]
    sizes = [f"{name} {readable_size(size)}" for name, size in facts["bytes"].items() if size]
    total = readable_size(sum(facts["bytes"].values()))
    lines.append(("size", f"{total} ({', '.join(sizes)})" if len(sizes) > 1 else total))
    lines.append(("seed", str(facts["seed"])))
    width = max(len(heading) for heading, _ in lines)
    yield from (f"{heading:{width}}  {text}" for heading, text in lines)
    if facts.get("neighbour_distances"):
        yield from _neighbours(facts["neighbour_distances"], facts["calibration"])
    if shards := facts.get("shards"):
        yield ""
        rows = [[each["file"], f"{each['first_id']:,}", f"{each['points']:,}"] for each in shards]
        yield from _table(["shard", "first id", "points"], rows)


def _contents(facts: Facts) -> Iterator[Line]:
    count, shape, distinct = facts["points"], facts["shape"], facts.get("distinct_points")
    kind = "matrices" if len(shape) > 1 else "sparse vectors" if facts["sparse"] else "vectors"
    points = f"{count:,} {kind} of {' x '.join(map(str, shape))} {facts['dtype']} values"
    if distinct not in (None, count):
        points += f" ({distinct:,} distinct)"
    if tags := [name for name in ("labels", "groups") if facts[name]]:
        points += f", with {' and '.join(tags)}"
    yield "points", points
    yield "distance", _distance(facts)
    if transform := facts["transform"]:
        yield "transform", f"{transform}: {_TRANSFORMS[transform]}"
    if facts.get("segments", 1) > 1:
        yield "segments", f"{facts['segments']:,}"


def _distance(facts: Facts) -> str:
    if facts.get("metric") not in (None, *_NAMES_OF_NORMS):
        return facts["metric"]
    name = _norm(facts["norm"], float(facts["p"]))
    return f"weighted {name}" if facts["weighted"] else name


def _norm(name: str, p: float) -> str:
    spellings = {"lp": "l_{:g}", "schatten": "Schatten-{:g}", "riemann": "riemann, with p={:g}"}
    return spellings[name].format(p)


def _methods(facts: Facts) -> Iterator[Line]:
    yield "method", facts["method"]
    if reason := facts.get("reason"):
        yield "reason", reason
    if ivf := facts.get("ivf"):
        text = f"{ivf['lists']:,} lists, and product codes of {ivf['subspaces']:,} x 4 bits"
        if ivf["mazur_exponent"] != 2:
            text += f"; the lists are cut on the Mazur map from l_{ivf['mazur_exponent']:g}"
        yield "ivf", text
    if (graph := facts.get("graph")) and graph["codes"] != "none":
        yield "graph", f"{graph['codes']} codes, and a mean degree of {graph['mean_degree']:.1f}"
    is_searched = _descends_trees(facts.get("calibration", {}))
    if is_searched:
        yield "forest", _forest(facts["forest"])
    if is_searched or "trees" in (facts["guarantee"] or ()):
        yield from _embedding(facts["norm"], facts["embedding"])


def _descends_trees(calibration: Facts) -> bool:
    """Every dense index stores a forest, but most never search it."""
    plans = (each.values() for each in calibration.values() if isinstance(each, dict))
    return any(str(plan).startswith("forest") for each in plans for plan in each)


def _forest(forest: Facts) -> str:
    trees = f"{forest['trees']:,} tree{'s' * (forest['trees'] != 1)}"
    return f"{trees}, with {forest['mean_leaf_size']:.1f} points in the average leaf"


def _embedding(norm: str, embedding: Facts) -> Iterator[Line]:
    power = embedding["snowflake"]
    bound = f"{embedding['stretch']:.3g} d" + (f"^{power:g}" if power != 1 else "")
    source = _norm(norm, embedding["exponent"])
    yield "embedding", f"the Mazur map from {source}, which takes a distance d to at most {bound}"
    if norm != "lp" and (residual := embedding["shift_residual"]) is not None:
        yield "", f"its shift has a residual of {residual:.2g}"


def _guarantee(guarantee: Facts | None) -> Iterator[Line]:
    if not guarantee:
        return
    yield "guarantee", guarantee["promise"]
    if guarantee.get("method") == "scan":
        yield "", "an exact search keeps it, as that is cheaper than a forest"
    if "trees" in guarantee:
        yield "", f"it is kept by {_forest(guarantee)}"
    if guarantee.get("regions", 1) > 1:
        yield "", f"the points lie in {guarantee['regions']:,} regions, each with its own embedding"
    if evaluations := guarantee.get("expected_distance_evaluations"):
        yield "", f"a query that finds nothing computes about {evaluations:,.0f} distances"


def _neighbours(distances: dict[str, float], calibration: Facts) -> Iterator[str]:
    recalls = [key for key in calibration[next(iter(distances))] if key.startswith("recall")]
    if all("effort" not in calibration[rank][recall] for rank in distances for recall in recalls):
        recalls = []  # An exact method serves them all, so the columns would say nothing.
    yield ""
    also = ", and the search that each recall gets" if recalls else ""
    yield f"The typical distance to the k-th neighbour{also}, measured on {calibration['sample']}:"
    rows = [
        [rank.removeprefix("k="), f"{distance:.6g}", *(calibration[rank][key] for key in recalls)]
        for rank, distance in distances.items()
    ]
    yield from _table(["k", "distance", *recalls], rows)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    for cells in (headings, *rows):
        yield "  " + "  ".join(map(str.rjust, cells, widths))
