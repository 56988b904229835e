"""A survey as text for people, and any figures as JSON."""

import json
from collections.abc import Callable, Iterator
from typing import Any

from nnsembed.limits import readable_size
from nnsembed.storage.atomic import FilePath, atomic_write


def figure(value: float) -> str:
    """Three significant digits, or the whole number where that is longer."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "recall": ("recall", "{:.3f}".format),
    "queries_per_second": ("queries/s", figure),
    "speed_up_over_scan": ("x scan", figure),
    "worst_ratio": ("worst ratio", "{:.3f}".format),
    "distance_evaluations": ("evaluations", "{:,.0f}".format),
    "latency_median_ms": ("median ms", "{:.3f}".format),
    "latency_p99_ms": ("p99 ms", "{:.3f}".format),
}


def write_json(path: FilePath, document: object) -> None:
    """JSON has no infinity, so it becomes the text "inf"."""
    strict = json.loads(json.dumps(document), parse_constant=lambda word: str(float(word)))
    with atomic_write(path) as file:
        file.write(json.dumps(strict, indent=1).encode() + b"\n")


def problem_title(problem: dict[str, Any]) -> str:
    """The data and the norm, in a line."""
    norm = {"lp": "l_", "schatten": "Schatten-", "riemann": "riemann, p="}[problem["norm"]]
    shape = " x ".join(map(str, problem["shape"]))
    distance = problem.get("metric") or f"{norm}{problem['p']:g}"
    return f"{problem['points']:,} points of {shape} {problem['dtype']}, {distance}"


def survey_lines(survey: dict[str, Any]) -> Iterator[str]:
    """What `nnsembed bench` prints."""
    problem = survey["problem"]
    counts = ", ".join(f"{key} {problem[key]:,}" for key in ("queries", "k", "threads"))
    yield f"{problem_title(problem)}; {counts}"
    yield ""
    yield from _aligned(_build_cells(survey["builds"]), text_columns=1)
    yield ""
    yield from _aligned(_result_cells(survey["results"]), text_columns=2)
    if survey["against_best_peer"] or survey["left_out"]:
        yield ""
    for row in survey["against_best_peer"]:
        ratio = figure(row["speed_ratio"])
        yield f"At recall {row['recall']}: {ratio} x the speed of the best peer ({row['peer']})."
    for name, reason in survey["left_out"].items():
        yield f"Left out: {name} {reason}."
    yield from _job_lines(survey["whole_job"])


def _job_lines(job: dict[str, Any]) -> Iterator[str]:
    yield ""
    yield f"The whole job, with any build counted; queries {job['queries']:,}"
    yield ""
    cells = [["method", "setting", "recall", "of it building", "total time"]]
    for row in job["results"]:
        building = f"{figure(row['build_seconds'])} s" if row.get("build_seconds") else "-"
        total = f"{figure(row['seconds'])} s"
        cells.append([row["method"], row["setting"], f"{row['recall']:.3f}", building, total])
    yield from _aligned(cells, text_columns=2)
    if job["against_best_peer"] or job["left_out"]:
        yield ""
    if best := job["against_best_peer"]:
        ratio = figure(best["speed_ratio"])
        yield f"For the whole job: {ratio} x the speed of the best peer ({best['peer']})."
    for name, reason in job["left_out"].items():
        yield f"Left out of the whole job: {name} {reason}."


def _build_cells(builds: dict[str, dict[str, Any]]) -> list[list[str]]:
    return [["index", "build time", "file size"]] + [
        [name, f"{figure(cost['seconds'])} s", readable_size(cost["file_bytes"])]
        for name, cost in builds.items()
    ]


def _result_cells(results: list[dict[str, Any]]) -> list[list[str]]:
    return [["method", "setting", *(heading for heading, _ in _COLUMNS.values())]] + [
        [row["method"], row["setting"]]
        + ["-" if row.get(key) is None else show(row[key]) for key, (_, show) in _COLUMNS.items()]
        for row in results
    ]


def _aligned(rows: list[list[str]], text_columns: int) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(
            cell.ljust(width) if place < text_columns else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
