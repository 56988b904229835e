"""The paper's claims, measured: the (c, r) structure and the embeddings."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import datasets
from benchmarks.rows import Row, at_least, at_most, time_row
from benchmarks.workbench import Case, Workbench
from nnsembed.bench.plots import chart
from nnsembed.bench.report import figure
from nnsembed.bench.scoring import Problem
from nnsembed.bench.subject import build_index
from nnsembed.bench.timing import interleaved
from nnsembed.embeddings.embedding import fit_embedding
from nnsembed.embeddings.mazur import MazurMap
from nnsembed.embeddings.report import DistortionReport

_PLANTED = Case("planted", 4)
_RADIUS, _C = 1.4, 2
_SCALES = (0.1, 0.3, 1, 3, 10)

_EMBEDDED_SETS = ("fashion", "rootsift", "spikes")
_EMBEDDED_EXPONENTS = (2, 3, 4, 6, 8, 12, 16)
_EMBEDDED_POINTS = 10_000
_CENTRED_EXPONENTS = (1, 1.5, 2, 3, 4, 8, 16)


class NearCost(NamedTuple):
    """Near queries on one planted instance.

    Attributes:
        near_queries: how many queries have a point within the radius.
        answered: how many of those got a point within c times the radius.
        work: a query's distance evaluations, projections and one embedding. Each is a pass over
            a point's coordinates.
    """

    points: int
    near_queries: int
    answered: int
    distance_evaluations: float
    work: float


def guarantee(bench: Workbench) -> Iterator[Row]:
    """Near queries on planted instances, and how their work grows with n."""
    standard = bench.problem(_PLANTED)
    costs = []
    for scale in _SCALES:
        points, queries = datasets.planted(round(scale * len(standard.points)))
        costs.append(_near_cost(replace(standard, points=points, queries=queries)))
    cost, what = costs[_SCALES.index(1)], f"{_PLANTED}, `--radius {_RADIUS} --c {_C}`"
    yield Row(
        f"{what}, answered",
        f"{cost.answered:,}",
        f"{cost.near_queries:,} with a point within the radius",
        cost.answered / cost.near_queries,
        at_least(0.95),
    )
    yield Row(
        f"{what}, distance evaluations",
        figure(cost.distance_evaluations),
        f"n = {cost.points:,}",
        cost.distance_evaluations / cost.points,
        at_most(0.05),
    )
    yield _growth(costs, bench.output_folder / "planted.png")


def near(bench: Workbench) -> Iterator[Row]:
    """`--near` against an exact search within the radius."""
    for data in ("fashion", "rootsift", "planted"):
        problem = bench.problem(case := Case(data, 4))
        usual = np.median(bench.subject(case).index.query(problem.queries, 1).distances)
        for radius in [_RADIUS] if data == "planted" else [usual, usual / 2, usual / 5]:
            query = partial(
                build_index(problem, None, radius=radius).query, problem.queries, threads=1
            )
            ways = [partial(query, near=True), partial(query, 1, exact=True, within=radius)]
            ours, exact = interleaved(ways, 7)
            yield time_row(f"{case}, `--near` at {radius:.3g}", ours, "exact", exact, at_most(1))


def _near_cost(problem: Problem) -> NearCost:
    index = build_index(problem, None, radius=_RADIUS, c=_C)
    is_near = index.query(problem.queries, 1, exact=True).distances[:, 0] <= _RADIUS
    found = index.query(problem.queries, near=True)
    rows = np.flatnonzero(is_near & (found.ids[:, 0] >= 0))
    answered = int((problem.distances(rows, found.ids[rows, 0]) <= _C * _RADIUS).sum())
    evaluations = float(found.distance_evaluations.mean())
    forest = index.info()["guarantee"]
    hashing = 1 + forest["trees"] * forest["hashes_per_tree"] if "trees" in forest else 0
    return NearCost(len(index), int(is_near.sum()), answered, evaluations, evaluations + hashing)


def _growth(costs: list[NearCost], path: Path) -> Row:
    sizes, work = np.array([(cost.points, cost.work) for cost in costs]).T
    exponent, offset = np.polyfit(np.log(sizes), np.log(work), 1)
    with chart(path, [f"Near queries on planted instances, p={_PLANTED.p:g}"]) as (axes,):
        axes.loglog(sizes, sizes, ":", color="grey", label="a scan")
        axes.loglog(sizes, work, "o", color="black", label="nnsembed, in all")
        fit = np.exp(offset) * sizes**exponent
        axes.loglog(sizes, fit, color="black", linewidth=1, label=f"fit: $n^{{{exponent:.2f}}}$")
        evaluations = [cost.distance_evaluations for cost in costs]
        axes.loglog(sizes, evaluations, "v-", markersize=4, label="its distances alone")
        axes.set(xlabel="points, n", ylabel="distances, projections and embeddings")
    return Row(
        f"{_PLANTED}, fitted exponent of query work",
        f"{figure(work[0])} to {figure(work[-1])}",
        f"n = {sizes[0]:,.0f} to {sizes[-1]:,.0f}",
        float(exponent),
        at_most(0.5),
        {"instances": [cost._asdict() for cost in costs]},
    )


def embeddings(bench: Workbench) -> Iterator[Row]:
    """Measured distortion against its proved bound, and how well matrices are centred."""
    reports = {
        data: [_distortion(bench.problem(Case(data, p))) for p in _EMBEDDED_EXPONENTS]
        for data in _EMBEDDED_SETS
    }
    _plot_distortion(reports, bench.output_folder / "distortion.png")
    for data, series in reports.items():
        last = series[-1]
        assert last.average_bound is not None
        yield Row(
            f"`{data}`, p={_EMBEDDED_EXPONENTS[-1]}, average distortion",
            figure(last.average_distortion),
            f"proved bound: {figure(last.average_bound)}",
            last.average_distortion / last.average_bound,
            at_most(1),
            {"p": _EMBEDDED_EXPONENTS, "reports": [asdict(report) for report in series]},
        )
    for p in _CENTRED_EXPONENTS:
        case = Case("cov12", p, "schatten")
        problem = bench.problem(case)
        residual = MazurMap.fit(problem.space, problem.points, cap_exponent=False).residual
        assert residual is not None
        yield Row(f"{case}, shift", "mean of the images", "their spread", residual, at_most(1e-3))


def _distortion(problem: Problem) -> DistortionReport:
    points = problem.points[:_EMBEDDED_POINTS]
    return fit_embedding(points, p=problem.space.p).report(points)


def _plot_distortion(reports: dict[str, list[DistortionReport]], path: Path) -> None:
    panels = {
        "Average distortion into $\\ell_2$": ("average_distortion", "average_bound"),
        "Largest sampled stretch": ("largest_stretch", "stretch_bound"),
    }
    with chart(path, list(panels)) as all_axes:
        for axes, (measured, bound) in zip(all_axes, panels.values(), strict=True):
            for data, series in reports.items():
                values = [getattr(report, measured) for report in series]
                axes.plot(_EMBEDDED_EXPONENTS, values, "o-", markersize=4, label=data)
            bounds = [getattr(report, bound) for report in reports[_EMBEDDED_SETS[0]]]
            axes.plot(_EMBEDDED_EXPONENTS, bounds, "--", color="black", label="proved bound")
            axes.set(xlabel="p", ylim=(0, None))
