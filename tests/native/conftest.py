import pytest

from nnsembed import _native


@pytest.fixture(autouse=True, params=_native.instruction_sets())
def kernels(request, monkeypatch):
    """Every test here runs once for each instruction set that the machine has."""
    chosen = _native.load_kernels(request.param)
    monkeypatch.setattr(_native, "kernels", chosen)
    return chosen
