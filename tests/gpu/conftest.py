import pytest
from pretend_gpu import PretendCuda


@pytest.fixture
def cards():
    """Two pretend cards, also where there is a real one."""
    with PretendCuda(cards=2) as pretended:
        yield pretended
