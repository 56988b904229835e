import json
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner
from support.samples import gaussian

from benchmarks import costs, datasets, planner
from benchmarks.__main__ import main
from benchmarks.processes import peak_memory
from benchmarks.rows import Row, at_least, at_most, time_row
from nnsembed import UsageError
from nnsembed import costs as table
from nnsembed.bench.scoring import Problem
from nnsembed.spaces import LpSpace


def run_section(name, folder, **data_sets):
    """The section's saved document, having checked that its table was printed and saved."""
    for data, (points, queries) in data_sets.items():
        np.save(folder / f"{data}.base.npy", points)
        np.save(folder / f"{data}.queries.npy", queries)
    arguments = [str(folder), str(folder / "out"), name, "--peer-time-limit", "0"]
    printed = CliRunner().invoke(main, arguments, catch_exceptions=False).stdout
    assert (folder / "out" / f"{name}.md").read_text().strip() == printed.strip()
    document = json.loads((folder / "out" / f"{name}.json").read_text())
    assert all(f"| {row['what']} | {row['ours']} |" in printed for row in document["rows"])
    return document


@pytest.mark.parametrize(
    ("target", "verdict"),
    [(at_least(2), "yes"), (at_least(2.1), "**no**"), (at_most(2), "yes"), (at_most(1), "**no**")],
)
def test_a_row_says_whether_its_target_is_met(target, verdict):
    expected = f"| build | 3 s | a peer: 1.5 s | 2 | {target} | {verdict} |"
    assert time_row("build", 3, "a peer", 1.5, target).to_markdown() == expected


def test_a_figure_that_is_not_a_number_meets_no_target():
    assert not any(Row("", "", "", np.nan, target).is_met for target in (at_least(1), at_most(1)))


def test_peers_with_no_cached_build_are_named(tmp_path):
    document = run_section("spikes", tmp_path, spikes=datasets.planted(40))
    (note,) = document["notes"]
    assert "usearch" in note
    assert "distance evaluations" in document["rows"][-1]["what"]
    assert not (tmp_path / "peers").exists()


@pytest.mark.filterwarnings("ignore:at radius")
def test_the_exponent_is_fitted_to_work_that_includes_hashing(tmp_path):
    pytest.importorskip("matplotlib")
    growth = run_section("guarantee", tmp_path, planted=datasets.planted(200))["rows"][-1]
    instances = growth["details"]["instances"]
    sizes, work = np.log([[instance["points"], instance["work"]] for instance in instances]).T
    assert growth["ratio"] == pytest.approx(np.cov(sizes, work)[0, 1] / sizes.var(ddof=1))
    assert instances[-1]["work"] > instances[-1]["distance_evaluations"]
    assert (tmp_path / "out" / "planted.png").exists()


def test_peak_memory_is_the_commands_own_and_not_its_callers():
    ballast = np.ones(200 << 20, np.uint8)
    peak = peak_memory([sys.executable, "-c", "b'x' * (60 << 20)"])
    assert 60 << 20 < peak < ballast.nbytes


def test_a_refit_finds_the_entry_that_is_wrong():
    def observed(width):
        space = LpSpace(2.0, width)
        measured = table.NS_PER_VECTOR_DISTANCE + 3 * table.NS_PER_DISTANCE_COORDINATE * width
        return costs.Observation("", lambda: space.distance_cost, measured)

    before = table.NS_PER_DISTANCE_COORDINATE
    refitted = costs.refit([observed(width) for width in (1, 2, 4, 500, 1000, 2000)])
    assert refitted == {"NS_PER_DISTANCE_COORDINATE": pytest.approx(3 * before, rel=0.05)}
    assert before == table.NS_PER_DISTANCE_COORDINATE


@pytest.mark.parametrize(("width", "last"), [(3, "a query on boxes"), (40, "a walk at effort 16")])
def test_every_priced_step_is_predicted_and_timed(width, last):
    points, queries = np.split(gaussian(4200, 3)[:, np.arange(width) % 3].copy(), [4100])
    observations = list(costs.observe(Problem(LpSpace(2.0, width), points, queries, 10)))
    assert observations[-1].what == last
    assert all(each.predict() > 0 and each.measured > 0 for each in observations)


def test_the_planner_is_raced_against_the_methods_that_are_not_refused():
    def job(method="auto"):
        if method != "boxes":
            time.sleep(0.002)
        if method not in ("auto", "boxes"):
            raise UsageError("it is refused")

    assert planner.against_forced("a job", job).other.startswith("`--method boxes`")
