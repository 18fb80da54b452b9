import contextlib
import gc
import itertools
import os
import warnings

import pytest
import torch
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers that each spin a thread a core slow one another down many times over.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ's first import of a day writes a file, and fails if two workers do so at once."""
    with warnings.catch_warnings(), contextlib.suppress(ImportError):
        warnings.simplefilter("ignore")
        import arviz  # noqa: F401


@pytest.fixture(autouse=True, scope="session")
def _collect_garbage_less_often():
    """Imports leave a million objects, and looking through them would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _seed_the_global_generator():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _validate_distributions():
    """The first `torch.compile` of a process turns this off for good."""
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which each look takes a second. With up to 50 allowed, each step gets a look."""
    ticks = itertools.count()
    monkeypatch.setattr("tem_torch.runtime.pace.monotonic", lambda: next(ticks))


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)
