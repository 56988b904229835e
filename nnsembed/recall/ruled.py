"""Serving rules by a method that knows nothing of them.

A query asks for more neighbours than it needs, and keeps those that pass. If too few do, it asks
for many more. The queries of a large group share a mask instead, which the method does know.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnsembed.arrays import NONE, Answers
from nnsembed.planning.method import Methods
from nnsembed.planning.plans import Batch, Request
from nnsembed.planning.rules import in_large_groups
from nnsembed.recall.exact import settled
from nnsembed.recall.top_k import Tentative, TopK

_UNMEASURED_DEPTH, _WIDENING = 2, 4
_MASKED_DEPTH = 3  # Beyond so many times k, a mask is cheaper than a longer list.
_MOST_CELLS = 1 << 22

Offer = Callable[[Request], TopK | None]


def ruled_search(offer: Offer, exact: Methods, request: Request) -> TopK | None:
    """Wrap the searches that a method can `offer` for requests with no rule."""
    assert request.rule
    rule, k = request.rule, request.k
    ruled = _Ruled(offer, exact, request._replace(rule=None))
    depth = k and (rule.depth or _UNMEASURED_DEPTH * k)
    prefers_masks = bool(k and rule.group) and (rule.depth or np.inf) > _MASKED_DEPTH * (k or 0)
    # Every query that stays within its group has a large one, and the request has its share.
    is_masked = prefers_masks and rule.group == "same"
    share = 1.0 if rule.group == "same" and not is_masked else request.share
    if not (first := ruled.search_for(k if is_masked else depth, share)):
        return None

    def run(batch: Batch) -> Tentative:
        found = ruled.run(batch, depth, prefers_masks)
        if request.radius == np.inf:
            return found
        return Tentative(settled(exact, request, batch, found), None)

    return TopK(first.name, first.cost, run)


@dataclass(frozen=True)
class _Ruled:
    offer: Offer
    exact: Methods
    request: Request

    def search_for(self, depth: int | None, share: float) -> TopK | None:
        eligible = max(1, round(share * len(self.exact.collection.points)))
        return self.offer(self.request._replace(k=depth and min(depth, eligible), share=share))

    def run(self, batch: Batch, depth: int | None, prefers_masks: bool = False) -> Tentative:
        count, share = len(batch.queries), 1.0 if batch.allowed is None else _share(batch.allowed)
        found, doubtful = Answers.none(count, self.request.k or 0), np.ones(count, bool)
        has_mask = np.zeros(count, bool)
        if batch.rules and batch.rules.rule.group:
            has_mask = in_large_groups(batch.rules.own_shares())
        for_masks = has_mask & prefers_masks
        waiting, is_first = np.flatnonzero(~for_masks), True
        while len(waiting) and (search := self.search_for(depth, share)):
            if not is_first and not self._is_worth_it(search, len(waiting) * (depth or 0), share):
                break
            better, doubtful[waiting], is_short = self._filtered(search, batch.only(waiting), depth)
            found, waiting, is_first = found.replaced(waiting, better), waiting[is_short], False
            for_masks[waiting] = has_mask[waiting]
            if not depth or depth >= share * len(self.exact.collection.points):
                break
            waiting, depth = waiting[~has_mask[waiting]], _WIDENING * depth
        if for_masks.any():
            better, doubtful[for_masks] = self._masked(batch.only(for_masks))
            found = found.replaced(for_masks, better)
        return Tentative(found, doubtful)

    def _is_worth_it(self, search: TopK, cells: int, share: float) -> bool:
        """A wider search may still fall short, so it must promise a good saving."""
        rival = self.exact.plan(self.request.exactly._replace(share=share))
        return cells <= _MOST_CELLS and (bool(self.exact.forced) or search.cost < rival.cost / 2)

    def _filtered(
        self, search: TopK, batch: Batch, depth: int | None
    ) -> tuple[Answers, np.ndarray, np.ndarray]:
        """Return the answers, which are doubtful, and which of those need a longer list."""
        listed, doubtful = search.run(batch._replace(rules=None)).flagged()
        passed = batch.rules.passes(listed.rows) if batch.rules else listed.rows != NONE
        k, longest = self.request.k, depth or self.request.cap or np.inf
        is_short = passed.sum(axis=1) < (k or longest)
        if self.request.radius < np.inf:  # A list that ends early holds all there is in range.
            is_short &= (listed.rows != NONE).sum(axis=1) >= longest
        return listed.keep(passed, k), doubtful | is_short, is_short

    def _masked(self, batch: Batch) -> tuple[Answers, np.ndarray]:
        assert batch.rules
        rules, k, found = batch.rules, self.request.k, []
        doubtful = np.ones(len(batch.queries), bool)
        for group in np.unique(rules.own_groups):
            places, mask = rules.own_groups == group, rules.row_groups == group
            mask = mask if rules.rule.group == "same" else ~mask
            mask = mask if batch.allowed is None else mask & batch.allowed
            if mask.any():
                rest = rules.only(places).without_group()
                part = batch.only(places)._replace(allowed=mask, rules=rest)
                depth = k and (_UNMEASURED_DEPTH * k if rest else k)
                answers, doubtful[places] = self.run(part, depth).flagged()
                found.append((places, answers))
        whole = Answers.gathered(len(doubtful), found)
        return whole.padded(k) if k else whole, doubtful


def _share(mask: np.ndarray) -> float:
    return int(np.count_nonzero(mask)) / len(mask)
