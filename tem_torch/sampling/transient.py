"""Where chains are after so many steps, with no claim that they have reached equilibrium."""

from typing import Any

from tem_torch.kernels.base import Kernel
from tem_torch.layout import Position
from tem_torch.sampling.driver import driving
from tem_torch.sampling.scrutiny import Verdict


def position_after(
    kernel: Kernel, init: Position, steps: int, args: tuple[Any, ...], chain_args: tuple[Any, ...]
) -> Position:
    """With the errors and warnings of `sample`, but for those on convergence."""
    with driving(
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
    ) as driver:
        driver.seeks_equilibrium = False
        result = driver.run(driver.observer("observe", None), lambda *draws: None)
        driver.report(result, Verdict())
    return result.state.position
