"""Where chains are after so many steps, with no claim that they have reached equilibrium."""

from typing import Any

from tem_torch.backends.stepper import Watch
from tem_torch.kernels.base import Kernel
from tem_torch.layout import Position
from tem_torch.sampling.driver import Driver
from tem_torch.sampling.plan import planning
from tem_torch.sampling.stopping import StoppingRule


def position_after(
    kernel: Kernel, init: Position, steps: int, args: tuple[Any, ...], chain_args: tuple[Any, ...]
) -> Position:
    """With the errors and warnings of `sample`, but for those on convergence."""
    with planning(
        kernel,
        init,
        1,
        thin=steps,
        warmup_steps=0,
        seed=None,
        args=args,
        chain_args=chain_args,
        compile="auto",
        progress=False,
        nonfinite="raise",
        distributed=False,
    ) as [(plan, start)]:
        watch = Watch(plan.observer("observe", None, start))
        ended = Driver(plan, start, claims=False).run(watch, lambda *draws: None, StoppingRule(1))
        ended.report()
    return ended.state.position
