import os
import subprocess
import sys

import pytest

from nnsembed import UsageError, _native


def test_the_environment_chooses_the_instruction_set(kernels):
    name = kernels.__name__.rpartition(".")[2]
    script = "from nnsembed._native import kernels; print(kernels.__name__)"
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", script], env=os.environ | {"NNSEMBED_SIMD": name}, text=True
    )
    assert printed.strip() == kernels.__name__


def test_the_best_instruction_set_is_the_default():
    assert _native.load_kernels(None).__name__.endswith(_native.instruction_sets()[-1])


def test_an_unknown_instruction_set_is_refused_with_those_there_are():
    with pytest.raises(UsageError, match=r"NNSEMBED_SIMD.*portable"):
        _native.load_kernels("mmx")


def test_a_build_with_the_portable_kernels_alone_uses_them(monkeypatch):
    monkeypatch.setattr(_native, "find_spec", lambda name: name.endswith("portable"))
    assert _native.load_kernels(None).__name__.endswith("portable")
