"""The defaults and the warm-up that `sample_posterior` and `PyroKernel` share."""

import math
from typing import Any

import torch

from tem_torch._util.checks import whole_number
from tem_torch.adaptation.warmup import SHORTEST_WARMUP
from tem_torch.backends.choice import Compile
from tem_torch.kernels.base import Kernel, settings_of
from tem_torch.layout import Layout
from tem_torch.pyro.potential import Posterior
from tem_torch.sampling.sample import sample
from tem_torch.state import ChainState

# The last steps of warm-up, which show how fast the chains move.
_TRIAL_STEPS = 48
# Eager steps are dear, so several draws make an effective one. Compiled steps cost less than the
# draws' memory.
_EAGER_DRAWS_AN_EFFECTIVE_ONE = 4
_LARGEST_THIN = 32


def check_settings(kernel: Any, thin: Any, arguments: dict[str, Any]) -> None:
    """Refuse bad settings before the model is run."""
    if not (isinstance(kernel, type) and issubclass(kernel, Kernel)):
        raise TypeError(
            f"kernel must be a kernel class such as tt.MALA or tt.TEM, got {kernel!r}. Pass its "
            "settings, such as step_size, as further keyword arguments."
        )
    if taken := sorted({"potential", "drift", "gradient", "batched"} & set(arguments)):
        raise TypeError(f"{taken[0]}= comes from the model, and cannot be given.")
    if thin != "auto":
        whole_number("thin", thin, 1)
    kernel(torch.sum, **arguments)


def make_kernel(scheme: type[Kernel], posterior: Posterior, arguments: dict[str, Any]) -> Kernel:
    """A given step means that step, so only an automatic one brings a preconditioner with it."""
    if arguments.get("step_size", "auto") == "auto":
        arguments = {"preconditioner": "auto"} | arguments
    return scheme(posterior, gradient=posterior.gradient, **arguments)


def warm_up(
    kernel: Kernel,
    state: ChainState,
    steps: int,
    thin: int | str,
    progress: bool | None,
    compile: Compile,
) -> tuple[ChainState, int]:
    """The state after `steps`, and the steps a draw. "auto" is 1 unless the step is automatic."""
    given = 1 if isinstance(thin, str) else int(thin)
    if steps == 0:
        settings_of(kernel).require_learnt(state)
        return state, given
    spare = steps - SHORTEST_WARMUP  # A shorter warm-up is refused if it has anything to learn.
    trial = max(1, min(_TRIAL_STEPS, spare // 4))
    run = sample(
        kernel, state, trial, warmup_steps=steps - trial, compile=compile, progress=progress
    )
    if thin != "auto" or kernel.step_size != "auto" or trial == 1:
        return run.state, given
    path = Layout.of(state.position).flatten(run.samples).cpu().double()
    variance = path.flatten(0, 1).var(0)
    if (learnt := run.state.preconditioner) is not None:
        # A few chains show little of the spread in so few steps, but this is about the covariance.
        variance = variance.maximum(learnt.diagonal() if learnt.ndim == 2 else learnt)
    # The autocorrelation time of an autoregression, from its mean squared jump.
    time = (4 * variance / path.diff(dim=1).square().mean((0, 1))).nan_to_num(math.inf).max().item()
    time /= 1 if run.report.compiler else _EAGER_DRAWS_AN_EFFECTIVE_ONE
    return run.state, math.ceil(min(time, _LARGEST_THIN))
