"""Groups and gaps by brute force."""

import numpy as np


def ruled(table, groups=None, own=None, *, group=None, one_per_group=False, gap=None):
    """Set to inf what a query may not find. With a `gap`, query i is point i."""
    if gap is not None:
        places = np.arange(table.shape[1])
        table = np.where(abs(places[: len(table), None] - places) <= gap, np.inf, table)
    if group:
        table = np.where((own[:, None] == groups) == (group == "same"), table, np.inf)
    if not one_per_group:
        return table
    best = np.full(table.shape, np.inf)
    for name in np.unique(groups):
        members = np.flatnonzero(groups == name)
        places = np.arange(len(table)), members[table[:, members].argmin(axis=1)]
        best[places] = table[places]
    return best


def recall_of(found, table):
    """The share of each query's due neighbours that were found, in a `ruled` table."""
    true = np.sort(table)[:, : found.ids.shape[1]]
    reach = np.where(np.isfinite(true), true, -1).max(axis=1, keepdims=True) * (1 + 1e-6)
    return (found.distances <= reach).sum() / np.isfinite(true).sum()
