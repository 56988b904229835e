"""Options and habits that several commands share."""

import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import MappingProxyType
from typing import Any

import click

from nnsembed.errors import DataError, UsageError
from nnsembed.formats import INPUT_FORMATS, PACKINGS, ReadOptions, read_points
from nnsembed.formats.parts import Inputs, name_of
from nnsembed.spaces import NORMS
from nnsembed.spaces.base import check_exponent
from nnsembed.spaces.metrics import METRICS, Mahalanobis, exponent_of, metric_name
from nnsembed.spaces.transforms import KINDS

Callback = Callable[..., Any]


def together(*options: Callable[[Callback], Callback]) -> Callable[[Callback], Callback]:
    def decorate(callback: Callback) -> Callback:
        for option in reversed(options):
            callback = option(callback)
        return callback

    return decorate


norm = click.option(
    "--norm",
    type=click.Choice(list(NORMS)),
    default="lp",
    show_default=True,
    help="lp compares vectors; schatten, matrices by their singular values; and riemann, positive "
    "definite matrices by the logarithms of the eigenvalues of A^-1 B.",
)
metric = together(
    click.option(
        "--metric",
        metavar="NAME",
        callback=lambda _context, _option, text: text if text is None else metric_name(text),
        help=f"A distance between vectors, by name: {', '.join(METRICS)}, or an alias of SciPy's "
        "or scikit-learn's. The inner product is negated, and haversine takes radians.",
    ),
    click.option(
        "--covariance",
        metavar="FILE",
        help="With --metric mahalanobis: the covariance matrix.  [default: the data's]",
    ),
)
transform = click.option(
    "--transform",
    type=click.Choice(KINDS),
    help="First give each point length 1, or take its square root, or a positive definite "
    "matrix's logarithm: plain, or at the data's mean (tangent).",
)
exponent = partial(
    click.option,
    "--p",
    metavar="P",
    default="2",
    show_default=True,
    callback=lambda _context, _option, text: check_exponent(text),
)
p = exponent(help="The norm's exponent: any number from 1, or inf. For vectors, any above 0.")
shape = click.option("--shape", metavar="RxC", help="Read flat rows as matrices, such as 28x28.")
weights = click.option("--weights", metavar="FILE", help="A weight for each column of an l_p norm.")
labels = click.option("--labels", metavar="FILE", help="A name for each point, one a line.")
groups = together(
    click.option("--groups", metavar="FILE", help="A group for each point, one a line."),
    click.option("--group-column", metavar="COLUMN", help="The column that holds the groups."),
)
seed = click.option(
    "--seed",
    metavar="N",
    type=click.IntRange(0, 2**63 - 1),
    default=0,
    show_default=True,
    help="Fixes every random choice.",
)
threads = click.option(
    "--threads",
    metavar="N",
    type=click.IntRange(min=1),
    help="How many threads to use.  [default: one for each CPU available]",
)
scheduler = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Leave the shards to the Dask cluster at this address. It must share your files.",
)

_READING: dict[str, dict[str, Any]] = {
    "columns": {
        "metavar": "LIST",
        "help": "The columns that hold coordinates: names, or numbers from 1, as in x,y or 1-128.",
    },
    "label_column": {
        "metavar": "COLUMN",
        "help": "The column that names the points: a name, a number from 1, or -1 for the last.",
    },
    "stack_axis": {
        "type": click.Choice(["first", "last"]),
        "help": "The axis of an array that counts the points.",
    },
    "packed": {
        "type": click.Choice(PACKINGS),
        "metavar": "TRIANGLE",
        "help": "Each row is a triangle of a symmetric matrix, row by row: upper or lower, or "
        "without the diagonal, upper-strict or lower-strict.",
    },
    "first_row": {
        "type": click.Choice(["header", "data"]),
        "help": "What the first row of a text table is.",
    },
    "decimal": {"type": click.Choice(["point", "comma"]), "help": "A text table's decimal mark."},
    "encoding": {"metavar": "NAME", "help": "A text file's encoding, such as cp1252."},
    "input_format": {
        "type": click.Choice(INPUT_FORMATS),
        "metavar": "FORMAT",
        "help": f"For input that its name and content leave open: {', '.join(INPUT_FORMATS)}.",
    },
}


def reading(callback: Callback) -> Callback:
    """The flags that say how to read points. They arrive as one argument: `reading`."""

    @functools.wraps(callback)
    def bundled(**arguments: Any) -> Any:
        flags = {name: arguments.pop(name) for name in _READING}
        if (column := arguments.pop("group_column", None)) and arguments["groups"] is not None:
            raise UsageError("choose one of --groups and --group-column")
        return callback(reading=ReadOptions(**flags, group_column=column), **arguments)

    for name, settings in reversed(_READING.items()):
        click.option(f"--{name.replace('_', '-')}", **settings)(bundled)
    return bundled


class GroupedCommand(click.Command):
    """Its help lists the options under those headings that have several."""

    _HEADINGS = MappingProxyType(
        {
            "The distance": ("norm", "p", "metric", "covariance", "transform", "weights"),
            "The input": ("shape", "labels", *_READING),
            "Groups": ("groups", "group_column", "query_groups", "group", "one_per_group"),
            "The points themselves": ("own_points", "gap", "pairs", "components"),
            "The plan": ("method", "expect", "calibrate"),
            "The guarantee": ("radius", "c", "success", "hash"),
            "The output": (
                "output",
                "output_format",
                "no_header",
                "with_query_labels",
                "stats",
                "check",
            ),
            "Scale": ("shards", "scheduler", "threads"),
            "Logs": ("progress", "quiet"),
        }
    )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (each for each in self.get_params(ctx) if isinstance(each, click.Option))
        records = {option.name: option.get_help_record(ctx) for option in options}
        groups = {
            heading: [records.pop(name) for name in names if name in records]
            for heading, names in self._HEADINGS.items()
            if len(records.keys() & names) > 1
        }
        for heading, own in {"Options": list(records.values()), **groups}.items():
            with formatter.section(heading):
                formatter.write_dl(list(filter(None, own)))


def was_given(name: str) -> bool:
    """Whether the running command's option comes from the command line, not from its default."""
    source = click.get_current_context().get_parameter_source(name)
    return source is click.core.ParameterSource.COMMANDLINE


def metric_params(settings: Mapping[str, Any], covariance: str | None) -> dict[str, Any] | None:
    """Refuse the flags that contradict the metric in `settings`, and read any covariance."""
    if was_given("p"):
        exponent_of(settings["metric"], settings["p"])
    if covariance is None:
        return None
    if settings["metric"] != Mahalanobis.name:
        raise UsageError("--covariance applies with --metric mahalanobis only")
    matrix = read_points(covariance, ReadOptions()).values
    with blaming(covariance):
        Mahalanobis.of(matrix.shape[0], {"V": matrix})
    return {"V": matrix}


def check_one_stdin(*sources: str | None) -> None:
    """Refuse to read standard input twice."""
    if sources.count("-") > 1:
        raise UsageError("only one input can be - (standard input): put the others in files")


@contextmanager
def blaming(source: Inputs) -> Iterator[None]:
    """Lead a DataError with the name of the file whose contents caused it."""
    try:
        yield
    except DataError as error:
        name = name_of(source)
        if str(error).startswith(name):
            raise
        raise DataError(f"{name}: {error}") from error
