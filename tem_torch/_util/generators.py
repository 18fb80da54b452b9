"""Torch's global generators, for code that takes no generator of its own."""

import contextlib
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from tem_torch._util.overlap import in_turn


class _ModulesGenerator(NamedTuple):
    """That of a device which offers it only through its module, as MPS does."""

    module: types.ModuleType

    def get_state(self) -> Any:
        return self.module.get_rng_state()

    def set_state(self, state: torch.Tensor) -> None:
        self.module.set_rng_state(state)

    def manual_seed(self, seed: int) -> None:
        self.module.manual_seed(seed)


def _generators() -> list[Any]:
    """CUDA and XPU have none until they are initialised."""
    apples = [_ModulesGenerator(torch.mps)] if torch.backends.mps.is_available() else []
    devices = *torch.cuda.default_generators, *torch.xpu.default_generators
    return [torch.default_generator, *devices, *apples]


def generator_states() -> dict[Any, torch.Tensor]:
    """The global generators that are in use, and where each stands."""
    return {generator: generator.get_state() for generator in _generators()}


def borrowed_generators() -> contextlib.AbstractContextManager[None]:
    """The global generators are put back as they were afterwards."""
    return in_turn(torch.default_generator, _restoring)


@contextlib.contextmanager
def _restoring() -> Iterator[None]:
    states = generator_states()
    try:
        yield
    finally:
        for generator in _generators():
            if generator in states:
                generator.set_state(states[generator])
            else:  # Its device was initialised meanwhile, so it goes back to its first number.
                generator.manual_seed(generator.initial_seed())


@contextlib.contextmanager
def seeded_generators(seed: int) -> Iterator[None]:
    """The caller's own stream is left as it was."""
    if not torch.cuda.is_initialized() and torch.cuda.is_available():
        # The body may be the first to use CUDA. A forked child cannot, and so need not be seeded.
        with contextlib.suppress(RuntimeError):
            torch.cuda.init()
    with borrowed_generators():
        for generator in _generators():
            generator.manual_seed(seed)
        yield
