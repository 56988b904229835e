"""The ways to search. Each lives in a folder, and is known to the engine by its line here."""

from nnsembed.methods.boxes.search import Boxes
from nnsembed.methods.forest.near_search import NearSearch
from nnsembed.methods.forest.search import ForestSearch
from nnsembed.methods.graph.search import GraphSearch
from nnsembed.methods.ivf.search import IvfSearch
from nnsembed.methods.ivf.shared import SharedLists
from nnsembed.methods.join.search import Join
from nnsembed.methods.postings.search import Postings
from nnsembed.methods.scan.search import Scan
from nnsembed.planning.method import Method
from nnsembed.planning.shared import SharedModel

# They are built in this order, so the cheap ones come first, and each can lean on those before it.
REGISTRY: list[type[Method]] = [
    Postings,
    Boxes,
    Scan,
    Join,
    IvfSearch,
    GraphSearch,
    NearSearch,
    ForestSearch,
]
SHARED_MODELS: dict[str, type[SharedModel]] = {SharedLists.name: SharedLists}


def choosable() -> dict[str, type[Method]]:
    """Return the methods that `--method` may name."""
    return {kind.name: kind for kind in REGISTRY if kind.can_be_forced}
