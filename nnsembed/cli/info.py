"""`nnsembed info`."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import click

import nnsembed
from nnsembed.cli import logs
from nnsembed.limits import readable_size
from nnsembed.methods import REGISTRY
from nnsembed.model.summary import Facts, Line, model_lines, norm_name, trees_text
from nnsembed.spaces.metrics import map_kind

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
    if map_kind(facts.get("metric")):
        return facts["metric"]
    name = norm_name(facts["norm"], float(facts["p"]))
    return f"weighted {name}" if facts["weighted"] else name


def _methods(facts: Facts) -> Iterator[Line]:
    yield "method", facts["method"]
    if reason := facts.get("reason"):
        yield "reason", reason
    yield from ((kind.name, text) for kind in REGISTRY if (text := kind.summary(facts)))
    yield from model_lines(facts)


def _guarantee(guarantee: Facts | None) -> Iterator[Line]:
    if not guarantee:
        return
    yield "guarantee", guarantee["promise"]
    if "method" in guarantee and "trees" not in guarantee:
        yield "", "an exact search keeps it, as that is cheaper than a forest"
    if "trees" in guarantee:
        yield "", f"it is kept by {trees_text(guarantee)}"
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
