"""A segment's methods under another p than they were built for."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from nnsembed.planning.choice import build_methods
from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Methods
from nnsembed.planning.plans import Request
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection

_EXPECTED_QUERIES = 1000  # A user who tries several p asks a batch under each.


def moved_to(built: Methods, space: Space, job: Job, threads: int) -> Methods:
    """Keep those of some methods that serve a space with another p."""
    builder = Builder(Methods(replace(built.collection, space=space)), job, threads)
    for method in built.built:
        if moved := method.under_another_p(builder):
            builder.methods = builder.methods.followed_by(moved)
    return replace(builder.methods, forced=built.forced)


@dataclass(frozen=True, eq=False)
class OtherExponent:
    """Codes and edges serve any p. What was measured on them is measured again on first use."""

    methods: Methods
    job: Job
    _by_k: dict[int, Methods] = field(default_factory=dict)

    @classmethod
    def of(cls, built: Methods, points: np.ndarray, p: float, job: Job, threads: int) -> Self:
        """Carry over what serves the new p. The `points` are as they were given."""
        space = built.collection.space.with_p(p)
        job = Job(_EXPECTED_QUERIES, sample=job.sample, seed=job.seed, is_kept=False)
        if space.transform and space.transform.depends_on_p:
            collection = Collection.of(space, space.prepare(points, threads))
            builder = Builder(Methods(collection), job._replace(sample=None), threads)
            build_methods([type(each) for each in built.exact.built], builder)
            return cls(builder.methods, builder.job)
        return cls(moved_to(built, space, job, threads), job)

    def methods_for(self, request: Request, threads: int) -> Methods:
        """Only a plain request for a recall gets a calibration. Filters and ranges are exact."""
        k = request.k
        is_plain = request.allow is None and request.radius == np.inf and request.effort is None
        if not (k and is_plain and not request.rule and 0 < request.recall < 1):
            return self.methods
        if k not in self._by_k:
            job = self.job._replace(request=Request(k), method=self.methods.forced)
            builder = Builder(replace(self.methods, built=()), job, threads)
            for method in self.methods.built:
                builder.methods = builder.methods.followed_by(method.calibrated_for(k, builder))
            self._by_k[k] = builder.methods
        return self._by_k[k]
