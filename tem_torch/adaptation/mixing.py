"""When windows may stop growing: once the chains agree, and the settings have settled."""

import abc
import math
from dataclasses import dataclass

from tem_torch.adaptation import estimators
from tem_torch.adaptation.audit import fault_of_function
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.equilibrium import Mixing
from tem_torch.adaptation.tuning import Tuning
from tem_torch.adaptation.windows import Stage, growing

# The first window, in single steps. Fewer chains than this get a longer one.
_FIRST_WINDOW, _ENOUGH_CHAINS = 40, 16
# Until this many steps, any doubt is a reason to go on. After them, only disagreement is.
_PATIENCE = 600
# A setting has settled if a window changes it by less than this factor.
_SETTLED = 1.4
# A force that is often this many times its median has steep places, which take long to find. In
# few dimensions a Gaussian's is too, so the second number, over d, is added.
_STEEP_FORCE, _STEEP_IN_ONE_DIMENSION = 3, 2


@dataclass
class MixingStage(Stage[PilotDraws]):
    """It ends by the pilot's step `end`, and sooner if it `stops_early`."""

    tuning: Tuning
    end: int
    stops_early: bool

    first_window = _FIRST_WINDOW

    def length(self, window: int) -> int:
        pilot, scalars = self.tuning.pilot, self.tuning.scalars
        if not window:
            wanted = self.first_window * max(1, math.sqrt(_ENOUGH_CHAINS / len(pilot.living)))
            scalars["began"] = pilot.steps_taken
            scalars["first_window"] = max(2, min(wanted, (self.end - pilot.steps_taken) / 10))
        return growing(round(scalars["first_window"]), window, self.end - pilot.steps_taken)

    def update(self, draws: PilotDraws, window: int) -> bool:
        tuning = self.tuning
        others = tuning.restart_stranded(draws)
        typical = tuning.typical(others)
        is_settled = self._adapt(typical) and others is draws and window > 0
        if not self.stops_early and self.length(window + 1):
            return False
        tuning.mixing = mixing = self._mixing(others)
        if tuning.pilot.steps_taken - tuning.scalars["began"] < _PATIENCE:
            is_sure = mixing.is_clear and is_settled and not tuning.is_random
            steep = _STEEP_FORCE + _STEEP_IN_ONE_DIMENSION / tuning.layout.size
            return is_sure and estimators.force_tail(others, tuning.pilot.geometry) < steep
        if not mixing.has_fault:
            return others is draws
        if tuning.equilibrium.angle is not None:
            tuning.mixing = Mixing(mixed=False, has_fault=True)
            return True
        # No number of steps mends the function, and the audit that follows names its fault.
        return mixing.is_lasting or bool(fault_of_function(tuning.settings, tuning.pilot, draws))

    @abc.abstractmethod
    def _adapt(self, typical: PilotDraws) -> bool:
        """Whether the settings have settled."""

    def _mixing(self, draws: PilotDraws) -> Mixing:
        return self.tuning.equilibrium.mixing(draws)

    def _refit(self, typical: PilotDraws) -> bool:
        # Chains may sit in different modes, so each has its own mean.
        x, force = map(estimators.about_chain_means, typical[:2])
        return self.tuning.refit(PilotDraws(x, force, typical.temperature))


def is_near(old: float, new: float) -> bool:
    return old / _SETTLED <= new <= old * _SETTLED
