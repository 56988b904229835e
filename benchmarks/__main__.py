"""`python -m benchmarks`."""

from collections.abc import Callable, Iterator
from pathlib import Path

import click

from benchmarks import (
    audits,
    baseline,
    building,
    costs,
    distances,
    drop_in,
    duplicates,
    files,
    groups,
    inner_product,
    job_costs,
    jobs,
    large,
    planner,
    queries,
    requests,
    scaling,
    tables,
    theory,
    updates,
    whole_jobs,
)
from benchmarks.rows import HEADER, Row
from benchmarks.workbench import Workbench
from nnsembed.bench.machine import describe_machine, limit_library_threads
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.report import write_json
from nnsembed.errors import NnsembedError
from nnsembed.storage.atomic import atomic_write

Section = Callable[[Workbench], Iterator[Row]]

_ORDER: list[Section] = [
    whole_jobs.whole_jobs,
    whole_jobs.joins,
    inner_product.inner_product,
    drop_in.drop_in,
    job_costs.job_builds,
    job_costs.job_baseline,
    job_costs.job_threads,
    queries.vectors,
    queries.spikes,
    queries.descriptors,
    queries.matrices,
    queries.exact,
    queries.recall,
    audits.audit,
    audits.hard_cases,
    jobs.nearest,
    jobs.few_matrices,
    jobs.sides,
    jobs.low_dimension,
    requests.filters,
    requests.calls,
    duplicates.duplicates,
    groups.groups,
    tables.tables,
    distances.sparse,
    distances.other_p,
    distances.below_one,
    distances.riemann,
    building.builds,
    files.files,
    scaling.threads,
    theory.guarantee,
    theory.near,
    theory.embeddings,
    large.ten_million,
    large.shards,
    large.cluster,
    updates.updates,
    planner.planner,
    costs.costs,
    baseline.baseline,
]
SECTIONS = {section.__name__: section for section in _ORDER}
_LISTING = "\n".join(f"  {name:15}{section.__doc__}" for name, section in SECTIONS.items())


@click.command(epilog=f"\b\nSections:\n{_LISTING}")
@click.argument("data_dir", type=click.Path(file_okay=False, path_type=Path))
@click.argument("out_dir", type=click.Path(file_okay=False, path_type=Path))
@click.argument("sections", metavar="[SECTION]...", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option(
    "--peer-time-limit",
    metavar="SECONDS",
    type=click.IntRange(0, 10**6),
    default=1800,
    show_default=True,
    help="Leave out a peer whose build takes longer. At 0, use the cached builds only.",
)
@click.option(
    "--baseline",
    "earlier_python",
    metavar="PYTHON",
    help="An interpreter that has an earlier nnsembed, to compare with.",
)
def main(
    data_dir: Path,
    out_dir: Path,
    sections: tuple[str, ...],
    peer_time_limit: int,
    earlier_python: str | None,
) -> None:
    """Measure the published figures: the named sections, or all of them.

    DATA_DIR keeps the data sets and the peers' builds, and those missing are made. Each section
    prints a Markdown table, and saves it in OUT_DIR with its JSON and plots.
    """
    import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be held to one thread)

    out_dir.mkdir(parents=True, exist_ok=True)
    store = BuildStore(data_dir / "peers", peer_time_limit)
    bench = Workbench(data_dir, out_dir, store, earlier_python)
    try:
        with limit_library_threads(1):
            for name in sections or SECTIONS:
                _run(name, bench)
    except NnsembedError as error:
        raise click.ClickException(str(error)) from None


def _run(name: str, bench: Workbench) -> None:
    lines: list[str] = []

    def show(text: str) -> None:
        click.echo(text)
        lines.append(text)

    show(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n\n{HEADER}")
    bench.notes.clear()
    rows = []
    for row in SECTIONS[name](bench):
        show(row.to_markdown())
        rows.append(row.to_document())
    for note in bench.notes:
        show(f"\n{note}")
    document = {"machine": describe_machine(), "rows": rows, "notes": bench.notes}
    write_json(bench.output_folder / f"{name}.json", document)
    with atomic_write(bench.output_folder / f"{name}.md") as file:
        file.write("\n".join(lines).lstrip().encode() + b"\n")


if __name__ == "__main__":
    main()
