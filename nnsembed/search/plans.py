"""From one number, the effort, to everything that a search needs to know."""

import math
from typing import Literal, NamedTuple

from nnsembed.search.graph import Breadth

Route = Literal["graph", "forest"]


class Plan(NamedTuple):
    trees: int  # how many to descend
    seeds: int  # how many of their leaves' points the walk starts from
    breadth: Breadth
    shortlist: int  # how many of the walk's best get their true distance


def make_plan(route: Route, k: int, effort: float, growth: float, shortlist: float) -> Plan:
    """The graph route walks far from a few seeds; the forest route scores many and hardly walks.

    Args:
        effort: about how many vertices a typical query looks at beyond its k best.
        growth: the j-th neighbour's distance grows as j to this power.
    """
    effort = math.ceil(effort)
    keep = max(k, math.ceil(shortlist))
    if route == "forest":
        return Plan(3 + effort, k + 2 * effort, Breadth(k, k, k - 1 + effort // 128, 1.0), keep)
    reach = (1 + (effort - 1) / k) ** growth
    breadth = Breadth(k, k + effort // 4, 4 * (k + effort) + 16, reach)
    return Plan(4 + effort // 16, 12 + effort // 4, breadth, keep)
