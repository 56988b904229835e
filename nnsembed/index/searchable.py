"""The part of a dense index that a query needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnsembed.arrays import Answers
from nnsembed.errors import UsageError
from nnsembed.index.names import Names
from nnsembed.index.shortcut import Shortcut
from nnsembed.methods.protocol import Request
from nnsembed.methods.scan.search import Scan
from nnsembed.planning.exponents import OtherExponent
from nnsembed.planning.methods import Methods
from nnsembed.planning.riemann import search_riemann
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.riemann import RiemannSpace

_MOST_EXPONENTS = 16


@dataclass(frozen=True, eq=False)
class Searchable:
    names: Names
    points: np.ndarray  # as they were given; the methods hold them after any transform
    methods: Methods

    @cached_property
    def space(self) -> Space:
        return self.methods.collection.space

    @cached_property
    def shortcut(self) -> Shortcut:
        return Shortcut(self.names, self.methods)

    def search(
        self, queries: np.ndarray, request: Request, p: float | None, threads: int
    ) -> Answers:
        methods = self.methods if p is None else self._methods_under(p, request, threads)
        space = methods.collection.space
        if space.transform is None:
            return methods.search(queries, request, threads)
        prepared = space.prepare(queries, threads)
        if isinstance(space, RiemannSpace):
            return search_riemann(methods, self.points, queries, prepared, request, threads)
        return methods.search(prepared, request, threads)

    def search_own(self, request: Request, p: float | None, threads: int) -> Answers:
        methods = self.methods if p is None else self._methods_under(p, request, threads)
        if isinstance(self.space, RiemannSpace):
            tangents = methods.collection.points
            return search_riemann(methods, self.points, self.points, tangents, request, threads)
        return methods.search_own(request, threads)

    def search_near(self, queries: np.ndarray, threads: int) -> Answers:
        raise UsageError("--near needs an index with a radius: build it again with --radius R")

    def only(self, kept: np.ndarray) -> "Searchable":
        """With nothing built."""
        prepared = self.methods.collection.points[kept]
        points = self.points[kept] if self.space.transform else prepared
        return Searchable(
            self.names.only(kept), points, Methods(Scan(Collection.of(self.space, prepared)))
        )

    @property
    def sample(self) -> np.ndarray | None:
        """Of the queries, as the methods see them, if they will not resemble the points."""
        return None

    def _methods_under(self, p: float, request: Request, threads: int) -> Methods:
        if p == self.space.p:
            return self.methods
        if (other := self._exponents.get(p)) is None:
            space, built = self.space.with_p(p), self.methods
            if space.transform and space.transform.kind == "unit":  # the points themselves change
                built = Methods(
                    Scan.build(Collection.of(space, space.prepare(self.points, threads)), threads)
                )
            if len(self._exponents) >= _MOST_EXPONENTS:
                self._exponents.clear()
            other = self._exponents[p] = OtherExponent(built, space, self.sample)
        return other.methods_for(request, threads)

    @cached_property
    def _exponents(self) -> dict[float, OtherExponent]:
        return {}
