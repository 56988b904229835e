"""`nnsembed info`."""

import json
import math
from collections.abc import Iterator
from typing import Any

import click

import nnsembed
from nnsembed.cli import logs
from nnsembed.limits import readable_size

_INDENT = "  "
_SECTIONS = "bytes", "guarantee"  # Any other group of facts is internal, and gets a single line.


@click.command("info")
@click.argument("path", metavar="INDEX")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@logs.options
def command(path: str, as_json: bool) -> None:
    """Verify INDEX and describe it.

    Shows its norm, sizes, forest, typical neighbour distances, calibration and guarantee. For a
    manifest, it lists the shards.

    \b
    Examples:
      nnsembed build sample_data/fashion.npy --p 4
      nnsembed info index.msgpack
      nnsembed info index.msgpack --json
    """
    facts = nnsembed.load(path).info()
    print(
        json.dumps(_strict(facts), indent=2) if as_json else "\n".join(_outline(_for_people(facts)))
    )


def _strict(value: Any) -> Any:
    """JSON has no infinity, so it becomes the text "inf", which `--p` accepts."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _for_people(facts: dict[str, Any]) -> dict[str, Any]:
    """The neighbours' distances and the calibration as one table, and then the internals."""
    if (distances := facts.get("neighbour_distances")) is None:
        return facts
    groups = [key for key in facts if isinstance(facts[key], dict) and key not in _SECTIONS]
    first = {key: value for key, value in facts.items() if key not in groups}
    calibration = facts["calibration"]
    table = [
        {"k": rank.removeprefix("k="), "distance": distance, **calibration[rank]}
        for rank, distance in distances.items()
    ]
    internals = {
        key: ", ".join(
            f"{_heading(name)} {_text(name, value)}" for name, value in facts[key].items()
        )
        for key in reversed(groups)
        if key not in ("neighbour_distances", "calibration")
    }
    return first | {"calibrated_on": calibration["sample"], "neighbours": table} | internals


def _outline(facts: dict[str, Any], indent: str = "") -> Iterator[str]:
    """A line for each fact, an indented section for each dict, a table for each list of dicts."""
    width = max((len(_heading(key)) for key in facts), default=0)
    for key, value in facts.items():
        if isinstance(value, dict) and value:
            sizes = {name: _text(key, size) for name, size in value.items() if key == "bytes"}
            yield indent + _heading(key)
            yield from _outline(value | sizes, indent + _INDENT)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield indent + _heading(key)
            yield from _table(value, indent + _INDENT)
        else:
            yield f"{indent}{_heading(key):{width}}  {_text(key, value)}"


def _table(rows: list[dict[str, Any]], indent: str) -> Iterator[str]:
    columns = [[_heading(key), *(_text(key, row.get(key)) for row in rows)] for key in rows[0]]
    aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return (indent + "  ".join(cells) for cells in zip(*aligned, strict=True))


def _heading(key: object) -> str:
    return str(key).replace("bytes", "size").replace("_", " ")


def _text(key: object, value: Any) -> str:
    match value:
        case None | [] | {} if not value:
            return "none"
        case bool():
            return "yes" if value else "no"
        case int() if str(key).endswith("bytes"):
            return readable_size(value)
        case float():
            return f"{value:.6g}"
        case list() | tuple():
            return (" x " if key == "shape" else ", ").join(_text(key, item) for item in value)
    return str(value)
