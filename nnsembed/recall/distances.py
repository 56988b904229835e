"""How far a typical query's neighbours lie, which helps a user to choose a radius."""

from itertools import chain

import numpy as np

from nnsembed.planning.method import Builder, TypicalDistance
from nnsembed.planning.plans import Batch, Request
from nnsembed.planning.probes import affordable_probes
from nnsembed.recall.calibration import RANKS, usable_ranks


def typical_distances(builder: Builder) -> list[TypicalDistance]:
    """Take them from a method's calibration, or else from a few exact answers."""
    methods, collection, given = builder.methods, builder.collection, builder.job.sample
    if known := next(filter(None, (each.typical_distances() for each in methods.built)), None):
        return known
    ranks = usable_ranks(chain(*RANKS), collection.vertices)
    if not ranks or collection.space.gives_lower_bounds:
        return []
    own = given is None  # A point finds itself first.
    request = Request(ranks[-1] + own)
    probes = affordable_probes(collection, given, methods.plan(request).cost)
    found = methods.without_copies().search(request, Batch(probes, builder.threads))
    medians = np.sort(found.distances, axis=0)[len(probes) // 2]
    return [TypicalDistance(k, len(probes), float(medians[k - 1 + own])) for k in ranks]
