"""Nearest-neighbour search under any l_p norm and any Schatten-p matrix norm."""

from importlib import import_module as _import_module
from pkgutil import extend_path as _extend_path
from typing import TYPE_CHECKING

from nnsembed._version import __version__ as __version__
from nnsembed.errors import DataError, NnsembedError, NnsembedWarning, UsageError

# Inside a checkout this folder shadows the installed package, which has the compiled modules.
__path__ = _extend_path(__path__, __name__)

if TYPE_CHECKING:
    from nnsembed.api import build, load, nearest
    from nnsembed.embeddings.embedding import Embedding, fit_embedding, load_embedding
    from nnsembed.embeddings.radial import RadialEmbedding, radial_embedding
    from nnsembed.embeddings.report import DistortionReport
    from nnsembed.index import Index
    from nnsembed.methods.forest.general import Metric, MetricIndex
    from nnsembed.neighbours import Neighbours, Pairs

# Modules load on first use, so that each command pays only for its own.
_HOMES = {
    "api": ("build", "load", "nearest"),
    "embeddings.embedding": ("Embedding", "fit_embedding", "load_embedding"),
    "embeddings.radial": ("RadialEmbedding", "radial_embedding"),
    "embeddings.report": ("DistortionReport",),
    "methods.forest.general": ("Metric", "MetricIndex"),
    "index": ("Index",),
    "neighbours": ("Neighbours", "Pairs"),
}

__all__ = [
    "DataError",
    "DistortionReport",
    "Embedding",
    "Index",
    "Metric",
    "MetricIndex",
    "Neighbours",
    "NnsembedError",
    "NnsembedWarning",
    "Pairs",
    "RadialEmbedding",
    "UsageError",
    "build",
    "fit_embedding",
    "load",
    "load_embedding",
    "nearest",
    "radial_embedding",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(_import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
