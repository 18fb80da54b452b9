"""Checks of a posterior's draws, stricter than those that suit any run of `sample`."""

import math

import torch

from tem_torch._util.isolation import safe_after_fork
from tem_torch.convergence.halves import Halves
from tem_torch.errors import name_chains
from tem_torch.kernels.base import settings_of
from tem_torch.layout import Layout
from tem_torch.results.run import Run

_FEWEST_DRAWS = 20
_LARGEST_R_HAT = 1.05
# Short chains that mix well have R-hat² − 1 of up to about this, over their number of draws.
_SHORT_CHAIN_EXCESS = 30
# A chain that waits this many steps, and this share of its run, weighs on the estimates.
_LONG_WAIT, _LONG_WAIT_SHARE = 100, 0.2
_FUNNEL_ADVICE = (
    "If the model is hierarchical, write it in non-centred form, as "
    "pyro.infer.reparam.LocScaleReparam(0.0) does."
)


@safe_after_fork()
def find_faults(run: Run, thin: int) -> list[str]:
    """What is wrong with a run of unconstrained draws, unless its report already says so."""
    layout = Layout.of(run.state.position)
    draws, failed = layout.flatten(run.samples), run.state.nonfinite
    if draws.shape[1] < _FEWEST_DRAWS or failed.all():
        return []
    values = draws[~failed]
    if periods := settings_of(run.kernel).periods(layout, draws):
        values = periods.embedded(values)
    faults = [] if run.report.warnings else _disagreement(values, layout)
    if run.report.acceptance_rate is not None:
        faults += _long_waits(draws, thin)
    return faults


def _disagreement(draws: torch.Tensor, layout: Layout) -> list[str]:
    chains, count = draws.shape[:2]
    r_hat = Halves.of(draws - draws[0, -1]).r_hat().nan_to_num(1.0, math.inf)
    allowed = max(_LARGEST_R_HAT**2 - 1, _SHORT_CHAIN_EXCESS / count)
    # The fewer the chains, the noisier each coordinate's R-hat.
    if r_hat.max() ** 2 - 1 <= allowed * (1 + math.log(layout.size) / chains):
        return []
    return [
        f"The chains have not mixed: split R-hat is {r_hat.max():.2f} for "
        f"{layout.name_coordinate(int(r_hat.argmax()) % layout.size)} in unconstrained space, "
        f"where mixed chains give 1. Raise thin, num_samples or warmup_steps. {_FUNNEL_ADVICE}"
    ]


def _long_waits(draws: torch.Tensor, thin: int) -> list[str]:
    """Where MALA waits long, as in the neck of a funnel, it also rarely arrives."""
    moved = (draws[:, 1:] != draws[:, :-1]).any(-1)
    index = torch.arange(1, draws.shape[1], device=draws.device)
    waits = (index - (index * moved).cummax(1).values).amax(1) * thin
    stuck = waits >= max(_LONG_WAIT, _LONG_WAIT_SHARE * draws.shape[1] * thin)
    if not stuck.any():
        return []
    return [
        f"Stuck for a time: {name_chains(stuck)} rejected up to {int(waits.max())} proposals in a "
        "row. Part of the posterior is too narrow for the step, and is not sampled in proportion. "
        f"{_FUNNEL_ADVICE} Otherwise give a smaller step_size."
    ]
