"""Checks on what callers ask of an index."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real

import numpy as np

from nnsembed.errors import DataError, UsageError, warn_caller
from nnsembed.planning.plans import DEFAULT_K, DEFAULT_RECALL, Askers, Chosen, Request
from nnsembed.spaces.groups import group_keys
from nnsembed.spaces.rules import Rule

Selection = Iterable[int] | Iterable[str] | int | str

# Abstract types are slow to test for, so the usual ones come first.
_WHOLE, _REAL = (int, Integral), (float, Real)
_WIDEST_GAP = 1 << 61  # It is more than any id, and adding it to one cannot overflow.


def whole_number(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, _WHOLE) or isinstance(value, bool) or int(value) < least:
        raise UsageError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) >= 2**63:
        raise UsageError(f"{name} must be below 2^63, not {value}")
    return int(value)


def make_request(
    k: int | None,
    recall: float | None,
    effort: int | None,
    exact: bool,
    within: float | None,
    c: float | None = None,
) -> Request:
    if (recall is not None) + (effort is not None) + bool(exact) > 1:
        raise UsageError("choose one of --recall, --effort and --exact")
    if recall is not None and not (isinstance(recall, _REAL) and 0 < float(recall) <= 1):
        raise UsageError(f"recall must be above 0 and at most 1, not {recall!r}")
    if within is not None and not (isinstance(within, _REAL) and float(within) >= 0):
        raise UsageError(f"within must be a distance of 0 or more, not {within!r}")
    if c is not None and not (isinstance(c, _REAL) and 1 <= float(c) < math.inf):
        raise UsageError(f"c must be a finite number of at least 1, not {c!r}")
    if exact and c not in (None, 1):
        raise UsageError("choose one of --c and --exact, which is --c 1")
    effort = None if effort is None else whole_number("effort", effort)
    return Request(
        k=(DEFAULT_K if within is None else None) if k is None else whole_number("k", k),
        recall=1.0 if exact or c == 1 else float(recall or (0 if c else DEFAULT_RECALL)),
        effort=None if c == 1 else effort,
        radius=math.inf if within is None else float(within),
        c=float(c or 1),
    )


def make_rule(
    group: str | None, one_per_group: bool, gap: int | None, has_groups: Callable[[], bool]
) -> Rule | None:
    if group not in (None, "same", "other"):
        raise UsageError(f"group must be 'same' or 'other', not {group!r}")
    gap = None if gap is None else min(whole_number("gap", gap, least=0), _WIDEST_GAP)
    rule = Rule(group, bool(one_per_group), gap or None)
    if rule.needs_groups and not has_groups():
        raise UsageError(
            f"{'--group' if group else '--one-per-group'} needs points that have groups: "
            "give them with --groups or --group-column"
        )
    return None if rule == Rule() else rule


def with_query_groups(request: Request, groups: Iterable[object] | None, count: int) -> Request:
    is_needed = bool(request.rule and request.rule.group)
    if is_needed and groups is None:
        raise UsageError("--group needs the queries' own groups: give one for each query")
    if groups is None:
        return request
    if not is_needed:
        raise UsageError("the queries' groups apply with --group same or --group other only")
    if count == 1 and np.ndim(groups) == 0 and not isinstance(groups, Iterator):  # type: ignore[arg-type]
        groups = [groups]
    return request._replace(askers=request.askers._replace(groups=group_keys(groups, count)))


def with_radii(request: Request, within: object, count: int) -> Request:
    """Give each of so many queries a radius of its own."""
    radii = np.asarray(within)
    if radii.dtype.kind not in "iuf" or radii.shape != (count,) or not (radii >= 0).all():
        raise UsageError(
            f"within must be a distance of 0 or more, or one for each of the {count} queries"
        )
    # A finite radius keeps the request a range, whose plans heed each query's own.
    radii = np.minimum(radii.astype(np.float64), sys.float_info.max)
    return request._replace(radius=float(radii.max(initial=0)), askers=Askers(radii=radii))


def check_symmetric(request: Request) -> None:
    """Pairs and components need neighbours that find each other."""
    if request.k is not None:
        raise UsageError("pairs and components need --within, and take no -k")
    if request.rule and request.rule.one_per_group:
        raise UsageError("--one-per-group does not apply to pairs and components: leave it out")


def check_near_alone(k: int | None, exact: bool, **others: object) -> None:
    """A near query's answer and its chance of success were fixed by the build."""
    given = [name for name, value in others.items() if value is not None] + ["exact"] * bool(exact)
    if given:
        raise UsageError(f"--near cannot be combined with --{given[0]}")
    if k not in (None, 1):
        raise UsageError("--near returns one point for each query: leave out -k")


def check_selection(selection: Selection, by: str | None = None) -> Chosen:
    """Read a selection as labels if it holds text, and otherwise as ids, unless `by` says which."""
    if by not in (None, "ids", "labels"):
        raise UsageError(f"by must be 'ids' or 'labels', not {by!r}")
    if hasattr(selection, "__array__"):
        items = np.asarray(selection).ravel()
    elif isinstance(selection, Iterable) and not isinstance(selection, str | bytes):
        items = np.array(list(selection), object).ravel()
    else:
        items = np.array([selection], object)
    is_text = items.size and all(isinstance(item, str) for item in items)
    if by == "labels" or (by is None and is_text):
        return {item.decode() if isinstance(item, bytes) else str(item) for item in items.tolist()}
    ids = np.array(items.tolist()) if items.dtype == object else items
    if ids.size and ids.dtype.kind not in "iu":
        raise DataError(
            "points are named by whole-number ids or by text labels, one kind at a time"
        )
    return ids.astype(np.int64).ravel()


def check_allowed(selection: Selection | None, by: str | None, count: int) -> Chosen | None:
    """Read a filter, which is a selection or a mask over `count` points."""
    if selection is None:
        if by is not None:
            raise UsageError("by applies with allow only")
        return None
    if isinstance(selection, Iterator):
        selection = list(selection)
    if by == "labels" or not _holds_bools(selection):
        return check_selection(selection, by)
    mask = np.asarray(selection, bool)
    if mask.shape != (count,):
        raise DataError(
            f"a mask needs one bool for each of the {count} ids, but its shape is {mask.shape}"
        )
    return mask


def doubt_ids(
    chosen: Chosen | None, by: str | None, could_be_labels: Callable[[np.ndarray], bool]
) -> None:
    """Warn if whole numbers were taken as ids, though they name other points as labels."""
    are_ids = isinstance(chosen, np.ndarray) and chosen.dtype != bool
    if by is None and are_ids and could_be_labels(np.asarray(chosen)):
        warn_caller(
            'whole numbers were taken as ids, but could be labels: pass by="ids" or by="labels"'
        )


def _holds_bools(selection: object) -> bool:
    if hasattr(selection, "__array__"):
        return np.asarray(selection).dtype == bool
    if not isinstance(selection, list | tuple) or not selection:
        return False
    return all(isinstance(item, bool | np.bool_) for item in selection)
