import pytest


@pytest.fixture(params=["compiled", "pytorch"])
def either_twin(request, monkeypatch):
    """Runs a test on Numba's rounds and on PyTorch's."""
    monkeypatch.setenv("CFBEAM_FUSED", "1" if request.param == "compiled" else "0")
