"""What a build was asked for. It is kept, so that later segments are built alike."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from nnsembed.planning.job import DEFAULT_EXPECT, Guarantee, Job
from nnsembed.spaces import Space, space_from_document
from nnsembed.spaces.values import STORED_DTYPES
from nnsembed.storage.container import array_field, number_field


@dataclass(frozen=True, eq=False)
class Recipe:
    space: Space
    columns: list[str] | None = None
    seed: int = 0
    method: str | None = None
    expect: int = DEFAULT_EXPECT
    guarantee: Guarantee | None = None
    queries: np.ndarray | None = None  # Recall is calibrated on these.
    group_column: str | None = None  # Queries and new points have their groups there too.

    @cached_property
    def job(self) -> Job:
        sample = None if self.queries is None else self.space.prepare_queries(self.queries)
        return Job(
            self.expect, sample=sample, method=self.method, guarantee=self.guarantee, seed=self.seed
        )

    def to_document(self) -> dict[str, Any]:
        return {
            "norm": self.space.to_document(),
            "column_names": self.columns,
            "group_column": self.group_column,
            "seed": self.seed,
            "planning": {"method": self.method, "expect": self.expect, "queries": self.queries},
            "guarantee": self.guarantee and asdict(self.guarantee),
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Self:
        space, planning = space_from_document(document["norm"]), document["planning"]
        columns, guarantee = document["column_names"], document["guarantee"]
        group_column = document.get("group_column")
        return cls(
            space,
            columns=None if columns is None else [str(name) for name in columns],
            seed=abs(int(document["seed"])),
            method=None if planning["method"] is None else str(planning["method"]),
            expect=max(1, int(number_field(planning, "expect"))),
            guarantee=None if guarantee is None else Guarantee.of(**guarantee),
            queries=None
            if planning["queries"] is None
            else dense_field(planning, "queries", space),
            group_column=None if group_column is None else str(group_column),
        )


def dense_field(document: dict[str, Any], key: str, space: Space) -> np.ndarray:
    """Return `document[key]`, if it holds points of the space."""
    points = array_field(document, key, STORED_DTYPES, (None, *space.shape))
    space.check(points[:1])
    return points
