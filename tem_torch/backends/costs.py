"""What the backends price a job by, in nanoseconds."""

from typing import NamedTuple

import torch

from tem_torch.compiler.costs import Size

# What a step adds to the user's function, as operations on the state.
_STEP_OPERATIONS = 18
# On a GPU, a step cannot look at values to skip any of its work.
_STEP_LAUNCHES = 30
# Recording is itself worth a few milliseconds only to a job that surely costs this much.
WORTH_RECORDING = 1e7


class Price(NamedTuple):
    """Of a step of all chains; of getting ready, at each call; and of compiling, once."""

    step: float
    setting_up: float = 0
    compiling: float = 0

    def of(self, steps: float, calls: int = 1) -> float:
        """Of one call, among so many."""
        return steps * self.step + self.setting_up + self.compiling / calls


def least_step_cost(device: torch.device, elements: int) -> float:
    """Of an eager step, without the user's function."""
    operations = _STEP_OPERATIONS if device.type == "cpu" else _STEP_LAUNCHES
    return operations * Size("step", elements).eager(device)
