"""Checks on what callers ask of an index."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real

import numpy as np

from nnsembed.errors import DataError, UsageError, option, warn_caller, worded
from nnsembed.planning.plans import DEFAULT_K, DEFAULT_RECALL, Askers, Chosen, Request
from nnsembed.spaces import Space
from nnsembed.spaces.groups import group_keys
from nnsembed.spaces.rules import Rule

Selection = Iterable[int] | Iterable[str] | int | str

# Abstract types are slow to test for, so the usual ones come first.
_WHOLE, _REAL = (int, Integral), (float, Real)
_LARGEST_C = 1e6  # Its proof holds for any larger c too, and its powers stay within float64.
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
    space: Space | None = None,
) -> Request:
    """Check the options, and refuse those that have no meaning in the `space`."""
    if (recall is not None) + (effort is not None) + bool(exact) > 1:
        raise UsageError(
            f"choose one of {option('recall')}, {option('effort')} and {option('exact')}"
        )
    if recall is not None and not 0 < _real(recall) <= 1:
        raise UsageError(f"recall must be above 0 and at most 1, not {recall!r:.80}")
    if within is not None and not _real(within) >= _least_distance(space):
        raise UsageError(f"within must be {_any_distance(space)}, not {within!r:.80}")
    if c is not None and not 1 <= _real(c) < math.inf:
        raise UsageError(f"c must be a finite number of at least 1, not {c!r:.80}")
    if exact and c not in (None, 1):
        raise UsageError(
            f"choose one of {option('c')} and {option('exact')}, which is {worded('--c 1', 'c=1')}"
        )
    if space and space.is_similarity and c not in (None, 1):
        raise UsageError(
            f"{option('c')} has no meaning under the inner product, whose distances may be "
            f"negative: use {option('recall')} or {option('exact')}"
        )
    effort = None if effort is None else whole_number("effort", effort)
    return Request(
        k=(DEFAULT_K if within is None else None) if k is None else whole_number("k", k),
        recall=1.0 if exact or c == 1 else float(recall or (0 if c else DEFAULT_RECALL)),
        effort=None if c == 1 else effort,
        radius=math.inf if within is None else _real(within),
        c=min(_real(c or 1), _LARGEST_C),
    )


def _real(value: object) -> float:
    """Give NaN for what is no number, and the largest float for a whole number beyond it."""
    if not isinstance(value, _REAL):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return -sys.float_info.max if value < 0 else sys.float_info.max


def _least_distance(space: Space | None) -> float:
    return -sys.float_info.max if space and space.is_similarity else 0


def _any_distance(space: Space | None) -> str:
    return "a number above -inf" if _least_distance(space) else "a distance of 0 or more"


def make_rule(
    group: str | None, one_per_group: bool, gap: int | None, has_groups: Callable[[], bool]
) -> Rule | None:
    if group not in (None, "same", "other"):
        raise UsageError(f"group must be 'same' or 'other', not {group!r}")
    gap = None if gap is None else min(whole_number("gap", gap, least=0), _WIDEST_GAP)
    rule = Rule(group, bool(one_per_group), gap or None)
    if rule.needs_groups and not has_groups():
        raise UsageError(
            f"{option('group' if group else 'one_per_group')} needs points that have groups: "
            f"give them with {worded('--groups or --group-column', 'groups=')}"
        )
    return None if rule == Rule() else rule


def with_query_groups(request: Request, groups: Iterable[object] | None, count: int) -> Request:
    is_needed = bool(request.rule and request.rule.group)
    if is_needed and groups is None:
        raise UsageError(
            f"{option('group')} needs the queries' own groups: give one for each query"
        )
    if groups is None:
        return request
    if not is_needed:
        raise UsageError(
            f"the queries' groups apply with {option('group', 'same')} "
            f"or {option('group', 'other')} only"
        )
    if count == 1 and np.ndim(groups) == 0 and not isinstance(groups, Iterator):  # type: ignore[arg-type]
        groups = [groups]
    return request._replace(askers=request.askers._replace(groups=group_keys(groups, count)))


def with_radii(
    request: Request, within: object, count: int, space: Space, name: str = "within"
) -> Request:
    """Give each of so many queries a radius of its own."""
    radii = np.asarray(within)
    are_numbers = radii.dtype.kind in "iuf" and radii.shape == (count,)
    if not (are_numbers and (radii.astype(np.float64) >= _least_distance(space)).all()):
        raise UsageError(
            f"{name} must be {_any_distance(space)}, or one for each of the {count} queries"
        )
    # A finite radius keeps the request a range, whose plans heed each query's own.
    radii = np.minimum(radii.astype(np.float64), sys.float_info.max)
    return request._replace(radius=float(radii.max(initial=0)), askers=Askers(radii=radii))


def check_symmetric(request: Request) -> None:
    """Pairs and components need neighbours that find each other."""
    if request.k is not None:
        raise UsageError(f"pairs and components need {option('within')}, and take no {option('k')}")
    if request.rule and request.rule.one_per_group:
        raise UsageError(
            f"{option('one_per_group')} does not apply to pairs and components: leave it out"
        )


def check_near_alone(k: int | None, exact: bool, **others: object) -> None:
    """A near query's answer and its chance of success were fixed by the build."""
    given = [name for name, value in others.items() if value is not None] + ["exact"] * bool(exact)
    if given:
        raise UsageError(f"{option('near')} cannot be combined with {option(given[0])}")
    if k not in (None, 1):
        raise UsageError(
            f"{option('near')} returns one point for each query: leave out {option('k')}"
        )


def one_within() -> str:
    """Name the request that stands in for a near query, where no guarantee can be built."""
    return worded("-k 1 --within R", "k=1, within=R")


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
