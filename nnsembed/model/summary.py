"""What `info` tells a reader of an index's embedding and trees."""

from collections.abc import Iterator
from typing import Any

Facts = dict[str, Any]
Line = tuple[str, str]  # It holds a heading, and the text beside it.


def model_lines(facts: Facts) -> Iterator[Line]:
    is_searched = _descends_trees(facts.get("calibration", {}))
    if is_searched:
        yield "forest", trees_text(facts["forest"])
    if is_searched or "trees" in (facts["guarantee"] or ()):
        yield from _embedding(facts["norm"], facts["embedding"])


def norm_name(name: str, p: float) -> str:
    spellings = {"lp": "l_{:g}", "schatten": "Schatten-{:g}", "riemann": "riemann, with p={:g}"}
    return spellings[name].format(p)


def _descends_trees(calibration: Facts) -> bool:
    """Every dense index stores a forest, but most never search it."""
    plans = (each.values() for each in calibration.values() if isinstance(each, dict))
    return any(str(plan).startswith("forest") for each in plans for plan in each)


def trees_text(forest: Facts) -> str:
    trees = f"{forest['trees']:,} tree{'s' * (forest['trees'] != 1)}"
    return f"{trees}, with {forest['mean_leaf_size']:.1f} points in the average leaf"


def _embedding(norm: str, embedding: Facts) -> Iterator[Line]:
    power = embedding["snowflake"]
    bound = f"{embedding['stretch']:.3g} d" + (f"^{power:g}" if power != 1 else "")
    source = norm_name(norm, embedding["exponent"])
    yield "embedding", f"the Mazur map from {source}, which takes a distance d to at most {bound}"
    if norm != "lp" and (residual := embedding["shift_residual"]) is not None:
        yield "", f"its shift has a residual of {residual:.2g}"
