"""`nnsembed bench`."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from nnsembed.bench import plots, report
from nnsembed.bench.peers import Peers, open_peers, peer_kinds
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.scoring import Problem
from nnsembed.bench.subject import Subject
from nnsembed.bench.survey import hold_out, sample_rows, survey, survey_job
from nnsembed.bench.whole_job import WholeJob
from nnsembed.cli import logs, options, planning_options
from nnsembed.cli.inputs import read_data, read_sample_queries
from nnsembed.errors import UsageError
from nnsembed.formats.parts import files_of
from nnsembed.index.inputs import points_for
from nnsembed.spaces import space_for
from nnsembed.storage.atomic import check_writable

_DISTANCE = "norm", "p", "metric", "metric_params", "shape", "transform"


@click.command("bench", cls=options.GroupedCommand)
@click.argument("data")
@click.argument("queries", required=False)
@options.norm
@options.p
@options.metric
@options.transform
@options.shape
@click.option(
    "-k",
    metavar="K",
    type=click.IntRange(min=1),
    default=10,
    show_default=True,
    help="How many neighbours to find.",
)
@planning_options.method
@planning_options.expect
@click.option("--calibrate", metavar="QUERIES", help="Other queries, to calibrate recall on.")
@click.option("--peers", is_flag=True, help="Also measure the other libraries that are installed.")
@click.option(
    "--peer-time-limit",
    metavar="SECONDS",
    type=click.IntRange(1, 10**6),
    default=600,
    show_default=True,
    help="With --peers: leave out a library whose build takes longer.",
)
@click.option(
    "--json", "json_path", metavar="FILE", help="Save the figures, hardware and versions."
)
@click.option("--plot", metavar="FILE", help="Draw recall against queries/s: .png, .svg or .pdf.")
@options.seed
@click.option(
    "--threads",
    metavar="N",
    type=click.IntRange(min=1),
    default=1,
    show_default=True,
    help="How many threads every build and search uses.",
)
@options.reading
@logs.options
def command(
    data: str,
    queries: str | None,
    covariance: str | None,
    calibrate: str | None,
    json_path: str | None,
    plot: str | None,
    **settings: Any,
) -> None:
    """Measure recall and speed on the points in DATA.

    Builds an index, finds the true neighbours of QUERIES (or of some points held out of DATA), and
    searches at rising effort. Recall is the share of answers that are as near as the true k-th
    neighbour. The worst ratio is that of an answer's distance to the true distance of its rank.
    Queries/s is for the whole batch, and latency for queries asked one at a time.

    It then times the whole job, as `nearest` does it: from the points in memory to the answers to
    all the queries. With --peers, inverted files and a scan stand beside that, at their best
    settings for a recall of 0.95 and with their builds counted.

    \b
    Examples:
      nnsembed bench sample_data/fashion.npy sample_data/fashion_queries.npy --p 4
      nnsembed bench sample_data/covariances.npy --norm schatten --p 1 --json nuclear.json
    """
    if options.was_given("peer_time_limit") and not settings["peers"]:
        raise UsageError("--peer-time-limit applies with --peers only")
    options.check_one_stdin(data, queries, covariance, calibrate)
    if plot is not None:
        plots.check_can_plot(plot)
    for output in (json_path, plot):
        if output is not None:
            check_writable(output, [*files_of(data), queries, covariance, calibrate])
    settings["metric_params"] = options.metric_params(settings, covariance)
    given = _read(data, queries, calibrate, settings)
    with options.blaming(data):
        figures = _measure(given, settings)
    click.echo("\n".join(report.survey_lines(figures)), err=json_path == "-")
    if json_path is not None:
        report.write_json(json_path, figures)
    if plot is not None:
        title = report.problem_title(figures["problem"])
        plots.plot_recall_against_speed(plot, {title: figures["results"]})


class _Given(NamedTuple):
    """What the files hold. The problem's queries are the `rows` of all the `queries`."""

    problem: Problem
    queries: np.ndarray
    rows: np.ndarray
    calibrate: np.ndarray | None


def _read(
    data: str, queries: str | None, calibrate: str | None, settings: dict[str, Any]
) -> _Given:
    reading, seed = settings["reading"], settings["seed"]
    table = read_data(data, reading, settings)
    with options.blaming(data):
        norm = {name: settings[name] for name in _DISTANCE}
        given = points_for(table.values, norm["norm"], settings["method"], metric=norm["metric"])
        space, points = space_for(given, **norm)

    read_queries = partial(read_sample_queries, reading=reading, data=table, space=space)
    if queries is None:
        with options.blaming(data):
            points, asked = hold_out(points, seed)
    else:
        asked = read_queries(queries)
    rows, k = sample_rows(len(asked), seed), min(settings["k"], len(points))
    with options.blaming(data):
        space = space.centred_on(points).covering([points])
    problem = Problem(space, points, asked[rows], k, settings["metric_params"])
    return _Given(problem, asked, rows, None if calibrate is None else read_queries(calibrate))


def _measure(given: _Given, settings: dict[str, Any]) -> dict[str, Any]:
    problem, threads, progress = given.problem, settings["threads"], logs.shows_bars()
    planning = {"method": settings["method"], "seed": settings["seed"], "progress": progress}
    subject = Subject.build(
        problem, threads, expect=settings["expect"], calibrate=given.calibrate, **planning
    )
    with tempfile.TemporaryDirectory() as folder:
        peers, store = Peers(), None
        if settings["peers"]:
            logs.tell_terminal("Building the peers' indexes, which may take minutes each.")
            store = BuildStore(Path(folder), settings["peer_time_limit"])
            peers = open_peers(peer_kinds(problem.space), problem, threads, store)
        logs.tell_terminal("Timing the searches.")
        figures = survey(subject, peers)
        logs.tell_terminal("Timing the whole job.")
        job = WholeJob(subject.judge, given.queries, given.rows)
        return figures | {"whole_job": survey_job(job, threads, store, **planning)}
