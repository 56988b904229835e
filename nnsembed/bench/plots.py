"""Small charts, drawn by matplotlib."""

import importlib.util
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
                axes.plot(*zip(*curve, strict=True), label=name, **_style(name, names))
            lowest = min(row["recall"] for row in rows)
            has_high_curve = any(_LOWEST_RECALL < row["recall"] < 1 for row in rows)
            left = max(lowest, _LOWEST_RECALL) if has_high_curve else lowest
            axes.set(xlabel="recall", ylabel="queries/s", yscale="log", xlim=(left - 0.01, 1.005))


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
