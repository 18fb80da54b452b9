"""The modes of torch and Pyro in which a model is run, and what it may raise there."""

import contextlib
from collections.abc import Iterator

import pyro
import torch
from torch.distributions import Distribution

from tem_torch._util.isolation import plain_torch
from tem_torch._util.overlap import ignoring_warnings, in_turn

# What a model raises at a point where it is not defined, such as a singular covariance.
UNDEFINED = (ValueError, torch.linalg.LinAlgError)  # type: ignore[attr-defined]


def unvalidated() -> contextlib.AbstractContextManager[None]:
    """Validation branches on values, and raises at far points that a sampler merely rejects."""
    return in_turn(Distribution, _without_validation)


@contextlib.contextmanager
def _without_validation() -> Iterator[None]:
    in_torch = Distribution._validate_args
    try:
        with pyro.validation_enabled(False):
            yield
    finally:  # Pyro resets torch's switch to its own, which may have differed.
        Distribution.set_default_validate_args(in_torch)


@contextlib.contextmanager
def outside_callers_modes() -> Iterator[None]:
    """`plain_torch`, before the model has shown which device it uses."""
    with plain_torch(torch.device("cpu")), plain_torch(torch.device("cuda")):
        yield


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """For a model under vmap, which warns of each operation that it has no rule for."""
    with unvalidated(), ignoring_warnings("There is a performance drop"):
        yield
