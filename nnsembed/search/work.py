"""The cost of a search, counted from what it does and never timed, so that builds reproduce.

A unit is roughly a nanosecond on a server core. Only ratios matter.
"""

from nnsembed.search.engine import Engine
from nnsembed.search.plans import Plan

_DESCENT = 150


def search_work(engine: Engine, plan: Plan, evaluations: float) -> float:
    """For one query that follows `plan` and scores `evaluations` codes."""
    distance = engine.ruler.space.distance_work
    entering = 6 * distance + _DESCENT * min(plan.trees, engine.guide.forest.trees)
    # Keeping a wide walk's candidates in order comes to cost as much as scoring them.
    each = 15 + engine.graph.codes[0].nbytes / 10 + plan.breadth.most / 300
    return entering + evaluations * each + plan.shortlist * distance


def scan_work(engine: Engine, measured: float) -> float:
    """For one query whose scan leaves `measured` points to the true norm."""
    ruling_out = engine.vertices * (2 + engine.codes[0].nbytes / 50)
    return ruling_out + measured * engine.ruler.space.distance_work
