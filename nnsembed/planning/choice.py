"""Choosing what to build. A method is tried only if the job's queries would repay its cost."""

from collections.abc import Sequence
from dataclasses import replace

from nnsembed import costs
from nnsembed.errors import UsageError, option
from nnsembed.planning.method import Builder, Estimate, Method
from nnsembed.planning.plans import DEFAULT_K, Request
from nnsembed.spaces import Space
from nnsembed.spaces.copies import may_have_many_copies

Kinds = Sequence[type[Method]]

_COPIES_SHARE = 1 / 8  # Merging equal points is expected to save this much of a query.
# A superseded method still gets the probes of a calibration, and this share of the queries.
_FALLBACK_QUERIES, _FALLBACK_SHARE = 256, 0.0005
_ESTIMATE_ERROR = 2  # A method may prove this much dearer than its estimate.
# A kept index keeps a method that is the cheapest way to any of these.
_COMMON_REQUESTS = [Request(k, recall) for recall in (0.95, 0.8) for k in (DEFAULT_K, 1, 100)]


def refusal(kind: type[Method], space: Space) -> str | None:
    """Say why a method cannot search a space, in words that follow its name."""
    if kind.takes_sparse_rows != space.is_sparse:
        return f"takes {'sparse' if kind.takes_sparse_rows else 'dense'} vectors only"
    return kind.refusal(space)


def build_methods(kinds: Kinds, builder: Builder) -> tuple[str, str]:
    """Add methods to the builder. Return the name of the main one, and the reason for it."""
    job, space = builder.job, builder.collection.space
    is_trivial = _is_trivial(builder)
    is_open = job.method is None and not is_trivial
    kinds = [
        kind
        for kind in kinds
        if (is_open or kind.is_required(job) or kind.name == job.method)
        and not refusal(kind, space)
    ]
    if not (space.is_sparse or is_trivial):
        _merge_copies(kinds, builder)
    main, reason, thrifty = None, "", None
    for place, kind in enumerate(kinds):
        later = kinds[place + 1 :]
        if kind.name == job.forced or kind.is_required(job):
            if kind.name != job.forced and _will_be_superseded(kind, later, builder):
                fallbacks = _FALLBACK_QUERIES + _FALLBACK_SHARE * job.queries
                builder.job, thrifty = job._replace(queries=fallbacks), kind
            method, builder.job = kind.build(builder), job
            if method:
                builder.methods, main = builder.methods.followed_by(method), main or method
            elif kind.name == job.forced:
                raise UsageError(
                    f"{option('method', kind.name)} does not suit these points: leave it out"
                )
            continue
        if (estimate := kind.estimate(builder)) is None:
            continue
        rival = _cost_with_required(later, builder)
        if _promises_to_pay(estimate, rival, builder):
            if (method := kind.build(builder)) and _gains(method, rival, builder):
                builder.methods, main, reason = builder.methods.followed_by(method), method, ""
            elif main:
                reason = f"the {kind.name} was tried, and saved nothing"
    assert main, "some method is required for every space"
    if job.forced:
        return job.forced, "it was asked for"
    if type(main) is thrifty:  # Nothing took its queries after all.
        _rebuild(main, builder)
    return main.name, reason or main.explain(builder)


def _is_trivial(builder: Builder) -> bool:
    """Whether brute force would be done before any other method had even been set up."""
    job, collection = builder.job, builder.collection
    if job.is_kept or collection.space.is_sparse:
        return False
    pairs = job.queries * collection.vertices
    return pairs * collection.space.streaming_cost < costs.NS_PER_TREE_SETUP


def _promises_to_pay(estimate: Estimate | None, rival: float, builder: Builder) -> bool:
    return estimate is not None and builder.repays(rival - estimate.query, estimate.build)


def _will_be_superseded(kind: type[Method], later: Kinds, builder: Builder) -> bool:
    """Whether the job's queries are likely to go to a later method, and few to this one.

    An index that expects a query for each point may get many requests for exact answers too.
    """
    job = builder.job
    if job.queries <= _FALLBACK_QUERIES or (
        job.is_kept and job.queries >= builder.collection.vertices
    ):
        return False
    rival = _ESTIMATE_ERROR * _cost_with_required([kind], builder)
    return any(
        each.name == job.forced or _promises_to_pay(each.estimate(builder), rival, builder)
        for each in later
    )


def _rebuild(method: Method, builder: Builder) -> None:
    """Build a method again in its place, for all the job's queries."""
    built = builder.methods.built
    place = [type(each) for each in built].index(type(method))
    builder.methods = replace(builder.methods, built=built[:place])
    again = method.build(builder) or method
    builder.methods = builder.methods.followed_by(again)
    for each in built[place + 1 :]:
        builder.methods = builder.methods.followed_by(each.on(builder.collection))


def _merge_copies(kinds: Kinds, builder: Builder) -> None:
    collection = builder.collection
    digesting = costs.NS_PER_DIGESTED_COORDINATE * collection.points.size
    if builder.job.is_kept or (
        builder.repays(_COPIES_SHARE * _cost_with_required(kinds, builder), digesting)
        and may_have_many_copies(collection.points)
    ):
        builder.methods = builder.methods.on(collection.with_copies_merged(builder.threads))


def _cost_with_required(later: Kinds, builder: Builder) -> float:
    """Estimate what a query will cost once the `later` methods that are required are built too."""
    estimates = [kind.estimate(builder) for kind in later if kind.is_required(builder.job)]
    return min([builder.query_cost, *(each.query for each in estimates if each)])


def _gains(method: Method, rival: float, builder: Builder) -> bool:
    """Whether a method that has been built is worth keeping."""
    earlier, job = builder.methods, builder.job
    methods = earlier.followed_by(method)
    if methods.plan(job.request).cost < rival:
        return True
    if not earlier.built:
        return False
    # An effort takes its plan whatever that costs.
    requests = [job.request, *(_COMMON_REQUESTS if job.is_kept else ())]
    return any(methods.plan(each).name != earlier.plan(each).name for each in requests)
