import pytest

from pretend_gpu import pretend_gpu


@pytest.fixture
def gpu():
    with pretend_gpu() as opened:
        yield opened


@pytest.fixture(autouse=True)
def _registered():
    """Autograd counts the devices at its first backward pass, which may be one on the CPU."""
    with pretend_gpu():
        pass
