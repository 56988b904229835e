"""Small charts, drawn by matplotlib."""

import importlib.util
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nnsembed.errors import UsageError, how_to_install
from nnsembed.storage.atomic import FilePath, atomic_write

_FORMATS = ("png", "svg", "pdf")
_PANEL_INCHES = 4.4
_LEGEND_INCHES = 2.2
_LOWEST_RECALL = 0.8
_MARKERS = "v^D<>PXd"
_EFFORT = "--effort "
_LABEL_GAP = 0.06  # Two labels lie at least this share of a panel apart.


def check_can_plot(path: FilePath) -> None:
    """Refuse, before anything is measured, a chart that could not be drawn."""
    if importlib.util.find_spec("matplotlib") is None:
        raise UsageError(f"plots need matplotlib: {how_to_install('plot')}")
    if _format(path) not in _FORMATS:
        raise UsageError(f"{path}: a plot's name must end in .png, .svg or .pdf")


def _format(path: FilePath) -> str:
    return Path(path).suffix[1:].lower()


@contextmanager
def chart(path: FilePath, titles: Sequence[str]) -> Iterator[list[Any]]:
    """Axes side by side, one for each title. They are saved on leaving, with a shared legend."""
    from matplotlib.figure import Figure

    size = (_PANEL_INCHES * len(titles) + _LEGEND_INCHES, 3.8)
    figure = Figure(figsize=size, dpi=90, layout="constrained")
    panels = list(figure.subplots(1, len(titles), squeeze=False)[0])
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, fontsize=11)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    yield panels
    lines = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(handles=lines.values(), loc="outside right center", frameon=False, fontsize=9)
    with atomic_write(path) as file:
        figure.savefig(file, format=_format(path))


def plot_recall_against_speed(path: FilePath, results: Mapping[str, list[dict[str, Any]]]) -> None:
    """A panel for each title in `results`, with a curve for each method among its trials."""
    names = list(dict.fromkeys(row["method"] for rows in results.values() for row in rows))
    with chart(path, list(results)) as panels:
        for axes, rows in zip(panels, results.values(), strict=True):
            for name in dict.fromkeys(row["method"] for row in rows):
                own = [row for row in rows if row["method"] == name]
                curve = sorted((row["recall"], row["queries_per_second"]) for row in own)
                label = f"{name}, by --effort" if _efforts(own) else name
                axes.plot(*zip(*curve, strict=True), label=label, **_style(name, names))
            lowest = min(row["recall"] for row in rows)
            has_high_curve = any(_LOWEST_RECALL < row["recall"] < 1 for row in rows)
            left = max(lowest, _LOWEST_RECALL) if has_high_curve else lowest
            axes.set(xlabel="recall", ylabel="queries/s", yscale="log", xlim=(left - 0.01, 1))
            axes.locator_params("x", nbins=5, steps=[1, 2, 5, 10])
            _show_markers_on_the_right_edge(axes)
            _label_efforts(axes, rows)


def _efforts(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [row for row in rows if row["setting"].startswith(_EFFORT)]


def _show_markers_on_the_right_edge(axes: Any) -> None:
    """Exact methods lie at a recall of 1, where the axes would cut their markers in half."""
    from matplotlib.transforms import Bbox, TransformedBbox

    for line in axes.lines:
        line.set_clip_box(TransformedBbox(Bbox.from_extents(0, 0, 1.1, 1), axes.transAxes))


def _label_efforts(axes: Any, rows: list[dict[str, Any]]) -> None:
    """Write each effort beside its marker, unless that is off the panel or too near another."""
    axes.autoscale_view(scalex=False)
    to_panel, taken = axes.transData + axes.transAxes.inverted(), list[Any]()
    for row in _efforts(rows):
        point = row["recall"], row["queries_per_second"]
        place = to_panel.transform(point)
        if place[0] >= 0 and all(math.dist(place, other) >= _LABEL_GAP for other in taken):
            effort = row["setting"].removeprefix(_EFFORT)
            axes.annotate(effort, point, (4, 4), textcoords="offset points", fontsize=8)
            taken.append(place)


def plot_time_against_queries(
    path: FilePath, curves: Mapping[str, Mapping[str, Mapping[int, float]]]
) -> None:
    """Draw a panel for each title in `curves`, with each method's seconds by number of queries."""
    from matplotlib.ticker import LogLocator

    names = list(dict.fromkeys(name for methods in curves.values() for name in methods))
    with chart(path, list(curves)) as panels:
        for axes, methods in zip(panels, curves.values(), strict=True):
            for name, seconds in methods.items():
                axes.plot(list(seconds), list(seconds.values()), label=name, **_style(name, names))
            axes.set(xlabel="queries", ylabel="total seconds", xscale="log", yscale="log")
            axes.minorticks_off()
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter("{x:,g}")


def _style(name: str, names: list[str]) -> dict[str, Any]:
    """nnsembed in black, and each peer in the same colour on every panel."""
    ours = [other for other in names if other.startswith("nnsembed")]
    if name in ours:
        marker = "s" if "scan" in name else "*" if "request" in name else "o"
        return {"color": "black", "marker": marker, "markersize": 11 if marker == "*" else 4}
    place = [other for other in names if other not in ours].index(name)
    marker = _MARKERS[place % len(_MARKERS)]
    return {"color": f"C{place}", "marker": marker, "markersize": 4, "linewidth": 1.2}
