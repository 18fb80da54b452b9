"""The defaults that `sample_posterior` and `PyroKernel` share."""

import inspect
import math
from typing import Any

import torch

from tem_torch._util.checks import whole_number
from tem_torch._util.keywords import unknown_keyword
from tem_torch.adaptation.thinning import AutoThin
from tem_torch.adaptation.warmup import SHORTEST_WARMUP
from tem_torch.kernels.base import Kernel
from tem_torch.pyro.minibatches import refusal
from tem_torch.pyro.model import ModelDensity
from tem_torch.pyro.potential import Posterior
from tem_torch.tempering.kernel import ParallelTempering
from tem_torch.truncation.regions import Box

# Eager steps are dear, so several draws make an effective one. Compiled steps cost less than the
# draws' memory.
_AUTO_THIN = AutoThin(largest=32, eager_draws=4)


def check_settings(call: Any, kernel: Any, thin: Any, arguments: dict[str, Any]) -> None:
    """Refuse bad settings before the model is run. `arguments` are those that `call` passes on."""
    if not (isinstance(kernel, type) and issubclass(kernel, Kernel)):
        raise TypeError(
            f"kernel must be a kernel class such as tt.MALA or tt.TEM, got {kernel!r}. Pass its "
            "settings, such as step_size, as further keyword arguments."
        )
    if kernel is ParallelTempering:
        raise TypeError("To temper a model, give sample_posterior tempering=True.")
    if taken := sorted({"potential", "drift", "gradient", "batched"} & set(arguments)):
        raise TypeError(f"{taken[0]}= comes from the model, and cannot be given.")
    *own, _ = inspect.signature(call).parameters
    known = [*own, *inspect.signature(kernel).parameters]
    if unknown := sorted(set(arguments) - set(known)):
        raise unknown_keyword(call.__name__, unknown[0], known)
    if thin != "auto":
        whole_number("thin", thin, 1)
    kernel(torch.sum, **arguments)


def make_kernel(
    scheme: type[Kernel],
    posterior: Posterior,
    arguments: dict[str, Any],
    density: ModelDensity | None,
) -> Kernel:
    """A given step means that step, so only an automatic one brings a preconditioner with it."""
    if density and density.subsampled and scheme.scheme.needs_energy:
        raise refusal(density, scheme.__name__)
    if density and density.angles and arguments.get("truncation", "auto") == "auto":
        arguments = arguments | {"truncation": _box_of_angles(density)}
    if arguments.get("step_size", "auto") == "auto":
        arguments = {"preconditioner": "auto"} | arguments
    return scheme(posterior, gradient=posterior.gradient, **arguments)


def _box_of_angles(density: ModelDensity) -> Box:
    periodic = {name: name in density.angles for name in density.example}
    high = {name: math.pi if wraps else math.inf for name, wraps in periodic.items()}
    return Box({name: -each for name, each in high.items()}, high, periodic=periodic)


def thinning(kernel: Kernel, thin: int | str, warmup_steps: int | str) -> Any:
    """For `sample`. "auto" is 1, unless the step is automatic and there is a warm-up."""
    if not isinstance(thin, str):
        return thin
    long_enough = isinstance(warmup_steps, str) or warmup_steps >= SHORTEST_WARMUP
    return _AUTO_THIN if kernel.step_size == "auto" and long_enough else 1
