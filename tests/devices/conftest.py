import pytest

from pretend_gpu import pretend_gpu


@pytest.fixture
def gpu():
    with pretend_gpu() as opened:
        yield opened
