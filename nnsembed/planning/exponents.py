"""The methods of an index under another p than it was built for."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nnsembed.methods.graph.building import under_another_p
from nnsembed.methods.protocol import USUAL_K, Request
from nnsembed.planning.calibration import calibrated_for
from nnsembed.planning.methods import Methods
from nnsembed.planning.probes import affordable_points
from nnsembed.spaces import Space


@dataclass(frozen=True, eq=False)
class OtherExponent:
    """Codes and edges serve any p. What was measured on them is measured again on first use."""

    built: Methods
    space: Space
    sample: np.ndarray | None  # of the queries
    _by_k: dict[int, Methods] = field(default_factory=dict)

    def methods_for(self, request: Request, threads: int) -> Methods:
        """Only a plain request for a recall gets a calibration. Filters and ranges are exact."""
        methods, k = self._uncalibrated, request.k
        is_plain = request.allowed is None and request.radius == np.inf and request.effort is None
        if not (methods.graph and k and is_plain and 0 < request.recall < 1):
            return methods
        if k not in self._by_k:
            assert self.built.graph
            route = self.built.graph.calibration.for_effort(k, 1).route
            graph = calibrated_for(k, route, methods, self.sample, threads)
            self._by_k[k] = replace(methods, graph=graph)
        return self._by_k[k]

    @cached_property
    def _uncalibrated(self) -> Methods:
        built, space = self.built, self.space
        collection = replace(built.collection, space=space)
        scan = built.scan.under(collection)
        if scan.bounds:
            work = scan.work(Request(USUAL_K))
            scan = scan.counted_on(affordable_points(collection, self.sample, work))
        if space.column_scales is not None:  # keys and codes hold the weights' roots
            return Methods(scan)
        boxes = (
            replace(built.boxes, collection=collection) if built.boxes and space.p >= 1 else None
        )
        return Methods(scan, boxes, built.graph and under_another_p(built.graph, collection))
