"""The segments that share a model, searched as if they were one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows
from nnsembed.index.segment import Segment
from nnsembed.methods import SHARED_MODELS
from nnsembed.planning.in_turn import InTurn
from nnsembed.planning.method import Builder, Method, Methods
from nnsembed.planning.shared import SharedModel
from nnsembed.progress import Progress
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.stacked_points import StackedPoints
from nnsembed.storage.container import check_features


class Shared(NamedTuple):
    """A shared model, and the state of the index that it was fitted on."""

    model: SharedModel
    points: int
    next_id: int

    def to_document(self) -> dict[str, Any]:
        facts = {"method": self.model.name, "points": self.points, "next_id": self.next_id}
        return facts | self.model.to_document()

    @classmethod
    def from_document(cls, document: dict[str, Any], space: Space) -> Self:
        check_features([document["method"]], frozenset(SHARED_MODELS))
        model = SHARED_MODELS[document["method"]].from_document(document, space)
        return cls(model, int(document["points"]), int(document["next_id"]))


@dataclass(frozen=True, eq=False)
class Union:
    """Joining takes a pass over the codes. So it waits for a query, and outlasts a removal."""

    recipe: Recipe
    shared: Shared
    members: tuple[Segment, ...] = ()  # Their masks play no part.

    def over(self, segments: Sequence[Segment]) -> Self:
        members = tuple(segment for segment in segments if segment.is_encoded)
        is_same = [each.rows for each in members] == [each.rows for each in self.members]
        return self if is_same else replace(self, members=members)

    def masked_as(self, segments: Sequence[Segment]) -> Segment:
        """Return one segment, with the masks that its members have among these."""
        members = [segment for segment in segments if segment.is_encoded]
        if all(member.live is None for member in members):
            return self._segment
        return replace(self._segment, live=np.concatenate([each.flags() for each in members]))

    def calibrated(self, threads: int, progress: Progress) -> Self:
        builder = Builder(self._exact, self.recipe.job, threads, progress)
        model, method = self.shared.model.calibrated(self._method, builder)
        union = replace(self, shared=self.shared._replace(model=model))
        vars(union).update(_exact=self._exact, _method=method)
        return union

    @cached_property
    def _exact(self) -> Methods:
        whole = Collection.joined([member.collection for member in self.members])
        in_turn = InTurn(whole, tuple(member.methods for member in self.members))
        return Methods(whole, (in_turn,), self.recipe.method)

    @cached_property
    def _method(self) -> Method:
        parts: list[Any] = [(each.rows.codes, each.collection.rows) for each in self.members]
        return self.shared.model.method(self._exact.collection, parts)

    @cached_property
    def _segment(self) -> Segment:
        parts, method = [member.rows for member in self.members], self._method
        return Segment(
            Rows.around(StackedPoints([part.points for part in parts]), parts),
            self._exact.followed_by(method),
            self.recipe.job,
            self.members[0].model,
            method.name,
            f"its {len(parts):,} segments share one model, and are searched as one",
            method.typical_distances() or [],
        )
