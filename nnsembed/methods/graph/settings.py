"""The walks that a calibration prescribes for a request."""

import math
from typing import NamedTuple

from nnsembed import costs
from nnsembed.methods.graph.walker import Walker
from nnsembed.methods.graph.walks import Attempt, Setting, Walk, listing, sifting, walk_for
from nnsembed.planning.plans import Request
from nnsembed.recall.curves import Calibration
from nnsembed.recall.doubt import NO_REACH, Reach

_CLIPPING = 0.35, 0.7, 1.0  # Each attempt tolerates so much.
_FAR = 1, 1.4, 2  # Each tolerates this many times the farthest neighbours of the calibration.
_DOUBTFUL_COST_FACTOR = 2  # A doubtful query is seldom typical, and walks this much further.
_SIFTING_FACTORS = 1, 2, 6  # Each attempt scans so many times the lists.
_SIFTED = 4  # Product codes pass on so many more points for each neighbour.
_COVERAGE_MARGIN = 0.6  # The choice of lists may cause this share of a request's misses.


class Settings(NamedTuple):
    walker: Walker
    calibration: Calibration
    coverage: Calibration | None  # It gives the share of the neighbours in the nearest lists.

    def for_request(self, request: Request, exact_cost: float) -> Setting | None:
        """Return None if no walk is known to serve it."""
        k, share = request.k or 0, request.share
        # Under a filter, the k-th allowed point is about as far as the (k / share)-th of all.
        rank = math.ceil(k / share)
        if not 0 < rank <= len(self.walker.collection.points):
            return None
        best = self._unfiltered(rank, request)
        if share < 1:
            # A walk gets lost where the allowed points keep away from the query.
            walking = self._sifting(k, rank, request) or (best and self._among(best, k, share))
            rivals = [walking, self._listing(k, rank, request)]
            best = min(filter(None, rivals), key=lambda setting: setting.cost, default=None)
        return best and self._before_exact(best, exact_cost)

    def _unfiltered(self, k: int, request: Request) -> Setting | None:
        if request.effort is not None:
            is_walk = request.effort < self.walker.collection.vertices
            return self._for_effort(k, request.effort) if is_walk else None
        if (effort := self.calibration.effort_for(k, request.recall)) == math.inf:
            return None
        return self._for_effort(k, effort, self.calibration.reach(request.k or 1, request.share))

    def _for_effort(self, k: int, effort: float, reach: Reach = NO_REACH) -> Setting:
        calibration = self.calibration
        route = calibration.route(k) or "graph"

        def walk(added: float, least_spare: float) -> Walk:
            spare = max(calibration.spare_candidates(k, effort + added), least_spare)
            return walk_for(route, k, effort, calibration.growth, k + spare, added)

        walks = (
            walk(0, 0 if calibration.curves else effort),
            walk(24 + effort, 12 + effort),
            walk(128 + 3 * effort, 128 + 4 * effort),
        )
        attempts = map(Attempt, walks, _CLIPPING, map(reach.times, _FAR))
        return Setting(route, effort, calibration.cost(k, effort), tuple(attempts))

    def _among(self, wide: Setting, k: int, share: float) -> Setting:
        """Take the same walks, but keep the allowed points alone."""
        setting = wide.with_walks(lambda walk: walk.among(k, share))
        spared = (wide.candidates - setting.candidates) * self.walker.collection.space.distance_cost
        return setting._replace(cost=max(wide.cost - spared, wide.cost / 4))

    def _lists_for(self, rank: int, request: Request) -> float:
        """Tell how many lists hold enough of so many neighbours, or inf."""
        recall = 1 - _COVERAGE_MARGIN * (1 - request.recall)
        return self.coverage.effort_for(rank, recall) if self.coverage else math.inf

    def _sifting(self, k: int, rank: int, request: Request) -> Setting | None:
        """No build measures how well product codes rank alone, so only an audit can tell."""
        if not request.is_tested:
            return None
        # An audit raises an effort more readily than it lowers one, so this starts low.
        lists = self._lists_for(round(math.sqrt(k * rank)), request)
        if lists == math.inf or (plain := self._unfiltered(k, request)) is None:
            return None
        attempts = []
        for attempt, factor in zip(plain.attempts, _SIFTING_FACTORS, strict=True):
            candidates = 2 * attempt.walk.candidates - k + 2
            entry_points = math.ceil(2 * candidates + factor * (_SIFTED * k + lists))
            attempts.append(
                attempt._replace(walk=sifting(factor * lists, entry_points, candidates))
            )
        walk = attempts[0].walk
        return Setting("lists", lists, self.walker.cost(walk, walk.entry_points), tuple(attempts))

    def _listing(self, k: int, rank: int, request: Request) -> Setting | None:
        """Score every allowed code, or those in the nearest lists, with no walk."""
        walker, share = self.walker, request.share
        if (plain := None if request.effort else self._unfiltered(k, request)) is None:
            return None
        size, vertices = walker.graph.codes[0].nbytes, walker.collection.vertices
        each = share * (costs.NS_PER_LISTED_CODE + costs.NS_PER_CODE_BYTE * size)
        cost, lists = each * vertices, 0.0
        if (file := walker.inverted_file) and self.coverage:
            needed = self._lists_for(rank, request)
            members = file.share_of(needed) * vertices
            nearby = file.routing_cost + members * (each + costs.NS_PER_FILTERED_LIST_MEMBER)
            if nearby < cost:
                cost, lists = nearby, needed
        # Later attempts serve queries of which the calibration says little, and list everything.
        attempts = tuple(
            attempt._replace(
                walk=listing(2 * attempt.walk.candidates - k + 2, share, 0.0 if place else lists)
            )
            for place, attempt in enumerate(plain.attempts)
        )
        return Setting("lists", lists, walker.cost(attempts[0].walk, 0) + cost, attempts)

    def _before_exact(self, setting: Setting, exact_cost: float) -> Setting:
        """Drop the later attempts that would cost about as much as an exact answer."""
        first, *later = setting.attempts
        most = exact_cost / _DOUBTFUL_COST_FACTOR
        cheap = (each for each in later if self.walker.guessed_cost(each.walk) < most)
        return setting._replace(attempts=(first, *cheap))
