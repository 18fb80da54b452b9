"""The step of `step_size="auto"` in a training loop, which follows the energy as it sharpens."""

import math
from typing import NamedTuple

import torch

from tem_torch.adaptation.acceptance import step_ratio
from tem_torch.scheme.base import Scheme
from tem_torch.scheme.settings import Settings
from tem_torch.training.readings import Readings
from tem_torch.truncation.growth import GrowthBound

# A call has few steps, and they must travel. So it aims at this many times the kernel's tolerance.
_TOLERANCES, _LARGEST_TOLERANCE = 15, 0.5
# Chains on their way in take steps up to this many times as long. A step's own bias heats less.
_MOST_HASTE, _HOTTEST = 3, 1.5
# After a call, the step's logarithm goes this share of the way to its aim, which is noisy.
_RATE = 0.2
# It is never left this many times above its aim.
_MOST_EXCESS = 3
# What one step has shown says little of one that is this many times larger or smaller.
_TRUSTED = 100
# Where the energy is flat, noise or drift moves a coordinate by this share of the starts' spread.
_LONGEST_MOVE = 0.5
# From this correlation of place and gradient, the energy is a bowl, which needs no such limit.
_PLAIN_BOWL = 0.9
_FIRST, _SMALLEST, _LARGEST = 1e-4, 1e-30, 1e30


class AutoStep(NamedTuple):
    """The next `size`, which `is_found` once it has first come near its aim.

    `spread` is the standard deviation of a coordinate of the first chains, or 0 until it is known.
    It may stand in for a `given` step that became unstable, and then never exceeds that.
    The names of the fields are part of the format of a state dict.
    """

    size: float = 0.0
    is_found: bool = False
    spread: float = 0.0
    given: float | None = None

    @classmethod
    def first(cls, scheme: Scheme) -> "AutoStep":
        return cls(_step_as_stable_as(_FIRST, scheme))

    def after(self, readings: Readings, settings: Settings, shape: tuple[int, ...]) -> "AutoStep":
        """For the steps that follow those of `readings`, of a batch of that `shape`."""
        aim = self._aim(readings, settings, shape)
        ratio = min(max(aim / self.size, 1 / _TRUSTED), _TRUSTED)
        change = min(ratio**_RATE, _MOST_EXCESS * ratio) if self.is_found else ratio
        largest = self.given or (1.0 if isinstance(settings.truncation, GrowthBound) else _LARGEST)
        size = min(max(change * self.size, _SMALLEST), largest)
        # Proposals that are all accepted do not show how much longer they could be.
        most = _MOST_EXCESS if readings.acceptance < 1 else 1.01
        is_near = 1 / _MOST_EXCESS < size / self.size < most
        return self._replace(size=size, is_found=self.is_found or is_near)

    def after_instability(self) -> "AutoStep":
        """An unstable run shows the curvature only of wherever it was thrown, so search anew."""
        return self._replace(size=max(self.size / _TRUSTED, _SMALLEST), is_found=False)

    def _aim(self, readings: Readings, settings: Settings, shape: tuple[int, ...]) -> float:
        scheme, (proposals, coordinates) = settings.scheme, shape
        if settings.is_exact:
            target = settings.acceptance_aim
            # One more proposal, at the target, keeps the rate off 0 and 1.
            rate = (readings.acceptance * proposals + target) / (proposals + 1)
            pooled = torch.tensor(rate, dtype=torch.float64, device="cpu")
            ratio = step_ratio(pooled, target, Scheme.acceptance_power).item()
            aim = _step_as_stable_as(scheme.euler_step(self.size) * ratio, scheme)
        elif readings.stiffness:
            tolerance = min(_TOLERANCES * settings.tolerance, _LARGEST_TOLERANCE)
            aim = scheme.step_size_for(tolerance, readings.stiffness, readings.drift_size)
            hasty = _haste(readings, coordinates) * scheme.euler_step(aim)
            aim = _step_as_stable_as(min(hasty, 1 / readings.stiffness), scheme)
        else:
            aim = math.inf
        if readings.bowl > _PLAIN_BOWL and aim < math.inf:
            return aim
        move, drift = _LONGEST_MOVE * self.spread, readings.drift_size / math.sqrt(coordinates)
        speed = max(2 * readings.temperature / move**2, drift / move)
        return min(aim, _step_as_stable_as(1 / speed, scheme)) if speed else self.size


def _haste(readings: Readings, coordinates: int) -> float:
    """At equilibrium `|b|²` is at most `d·T·λ`. Beyond that, travel matters more than bias.

    Restarted chains that never arrive would let training steepen the energy without end.
    """
    thermal = _HOTTEST * coordinates * readings.temperature * readings.stiffness
    excess = readings.drift_size * readings.drift_size / thermal if thermal else math.inf
    return min(max(excess, 1), _MOST_HASTE)


def _step_as_stable_as(euler_step: float, scheme: Scheme) -> float:
    """The inverse of `scheme.euler_step`, which is a power."""
    unit = scheme.euler_step(1.0)
    return math.pow(euler_step / unit, 1 / math.log2(scheme.euler_step(2.0) / unit))
