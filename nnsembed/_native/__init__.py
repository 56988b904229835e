"""The C++ inner loops, as compiled for the best instruction set that this CPU has.

`NNSEMBED_SIMD=portable|avx2|avx512` overrides the choice.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from pkgutil import extend_path
from types import ModuleType
from typing import TYPE_CHECKING

from nnsembed.errors import UsageError

__path__ = extend_path(__path__, __name__)  # see nnsembed/__init__.py


def instruction_sets() -> list[str]:
    """Those that were built and that this CPU can run, the best last."""
    built = [name for name in ("portable", "avx2", "avx512") if find_spec(f"{__name__}.{name}")]
    # The plainest module is asked, since importing a better one could crash this CPU.
    runnable = import_module(f"{__name__}.{built[0] if built else 'portable'}").instruction_sets()
    return [name for name in runnable if name in built]


def load_kernels(name: str | None) -> ModuleType:
    """The module for one instruction set, by default the best."""
    available = instruction_sets()
    if not available:
        raise UsageError("this CPU lacks SSSE3, which this build needs: install from source on it")
    if name and name not in available:
        raise UsageError(
            f"NNSEMBED_SIMD is {name!r}, but this CPU and build run {', '.join(available)}"
        )
    return import_module(f"{__name__}.{name or available[-1]}")


if TYPE_CHECKING:
    from nnsembed._native import portable as kernels
else:
    kernels = load_kernels(os.environ.get("NNSEMBED_SIMD"))

__all__ = ["instruction_sets", "kernels", "load_kernels"]
