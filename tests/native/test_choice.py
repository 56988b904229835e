import os
import subprocess
import sys

import numpy as np
import pytest
from support.layouts import LAYOUTS
from support.samples import gaussian

from nnsembed import UsageError, _native

PLAINEST = _native.instruction_sets()[0]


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
    with pytest.raises(UsageError, match=f"NNSEMBED_SIMD.*{PLAINEST}"):
        _native.load_kernels("mmx")


def test_a_build_of_one_instruction_set_uses_that(kernels, monkeypatch):
    monkeypatch.setattr(_native, "find_spec", lambda name: name == kernels.__name__)
    assert _native.load_kernels(None) is kernels


def test_a_cpu_that_runs_no_built_kernels_is_told_the_cure(monkeypatch):
    monkeypatch.setattr(_native.load_kernels(PLAINEST), "instruction_sets", list)
    with pytest.raises(UsageError, match="install from source"):
        _native.load_kernels(None)


def test_an_output_of_another_kind_is_refused_and_never_copied(kernels):
    points, images = np.ones((2, 4)), np.zeros((2, 4))
    frozen = np.frombuffer(images.tobytes()).reshape(2, 4)
    for unfit in (images.astype("f4"), images.ravel(), np.zeros((4, 2)).T, frozen, None):
        with pytest.raises(TypeError):
            kernels.mazur_vectors(points, 4.0, 2.0, unfit)
    kernels.mazur_vectors(frozen, 4.0, 2.0, points)
    assert not points.any()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_input_may_have_any_layout(kernels, layout):
    left, right = gaussian(9, 5).astype("f4"), gaussian(5, 16, seed=1).astype("f4")
    product = np.empty((9, 16), "f4")
    kernels.project(LAYOUTS[layout](left), LAYOUTS[layout](right), product)
    np.testing.assert_allclose(product, left @ right, atol=1e-5)


def test_an_input_of_another_dtype_is_refused(kernels):
    with pytest.raises(TypeError):
        kernels.mazur_vectors(np.ones((4, 2), "f4").T, 4.0, 2.0, np.zeros((2, 4)))
