"""What each query may find, by its own group and id. A mask, in contrast, is shared by all."""

from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, first_in_row
from nnsembed.spaces.groups import Groups

_NO_KEYS, _NO_RANGES = np.empty(0, np.int64), np.empty((0, 2), np.int64)


class Rule(NamedTuple):
    """The part of a request's rules that is the same for all its queries."""

    group: str | None = None  # It is "same" or "other", as compared with the query's.
    one_per_group: bool = False
    gap: int | None = None  # The ids within so many of the query's own are left out.
    depth: int = 0  # A pilot has shown that most queries find their k among so many nearest.

    @property
    def needs_groups(self) -> bool:
        return self.group is not None or self.one_per_group


class Rules(NamedTuple):
    """A rule, as it applies to some queries and some rows."""

    rule: Rule
    groups: Groups | None
    own_groups: np.ndarray = _NO_KEYS  # (m,) int64, if the rule compares groups
    barred: np.ndarray = _NO_RANGES  # (m, 2) int64: a range of rows, if the rule has a gap

    def only(self, queries: slice | np.ndarray) -> Self:
        return self._replace(
            own_groups=self.own_groups[queries] if self.rule.group else _NO_KEYS,
            barred=_NO_RANGES if self.rule.gap is None else self.barred[queries],
        )

    def among(self, rows: slice) -> Self:
        """Number the rows from the start of a part."""
        groups = self.groups and self.groups.part(rows)
        return self._replace(groups=groups, barred=self.barred - rows.start)

    def without_group(self) -> Self | None:
        """Return what is left to check once a mask has seen to the query's group."""
        rule = self.rule._replace(group=None, depth=0)
        return None if rule == Rule() else self._replace(rule=rule, own_groups=_NO_KEYS)

    @property
    def row_groups(self) -> np.ndarray:
        return self.groups.keys if self.groups else _NO_KEYS

    def own_shares(self) -> np.ndarray:
        """Tell what share of the rows is in each query's own group."""
        assert self.groups
        return self.groups.shares_of(self.own_groups)

    def passes(self, rows: np.ndarray) -> np.ndarray:
        """Judge each query's padded rows, which run nearest first."""
        rule, passed = self.rule, rows != NONE
        if rule.gap is not None:
            passed &= (rows < self.barred[:, :1]) | (rows >= self.barred[:, 1:])
        if rule.needs_groups:
            groups = self.row_groups[rows]
            if rule.group:
                passed &= (groups == self.own_groups[:, None]) == (rule.group == "same")
            if rule.one_per_group:
                passed = first_in_row(groups, passed)
        return passed

    @property
    def arrays(self) -> Any:
        """They are in the form that the kernels take."""
        flags = self.rule.group == "same", self.rule.one_per_group
        return self.row_groups, self.own_groups, *flags, self.barred
