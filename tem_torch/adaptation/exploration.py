"""The pilot explores, with steps that are far longer than an unadjusted kernel's final ones."""

import math

from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.mixing import MixingStage, is_near
from tem_torch.adaptation.safeguarded_euler import LARGEST_STEP

# h·λ while exploring: a bias of about 14%, for time passing a dozen times faster than at 1%.
_EXPLORING_H_LAMBDA = 0.25
# h times a minibatch's variance while exploring, which heats the chains by half as much. It heats
# every direction alike, and the slow ones have no time to cool.
EXPLORING_H_NOISE = 0.15


class Exploration(MixingStage):
    def init(self, _earlier: PilotDraws) -> None:
        pilot = self.tuning.pilot
        self.tuning.scalars["exploring_step"] = pilot.size[pilot.living].median().item()

    def run(self, steps: int) -> PilotDraws:
        tuning, scalars = self.tuning, self.tuning.scalars
        if noise := tuning.gradient_noise():
            scalars["exploring_step"] = min(scalars["exploring_step"], EXPLORING_H_NOISE / noise)
        step = min(scalars["exploring_step"], tuning.support_step())
        return tuning.pilot.survey(tuning.temperature(), step, steps)

    def _adapt(self, typical: PilotDraws) -> bool:
        tuning, old = self.tuning, self.tuning.scalars["exploring_step"]
        if not tuning.has_run_off and self._refit(typical):
            tuning.pilot.rescale_steps()
        stiffness = tuning.stiffness(typical, settled=tuning.settings.is_bounded)
        largest = min(LARGEST_STEP, math.inf if tuning.form else 100 * old)
        new = min(largest, _EXPLORING_H_LAMBDA / max(stiffness, 1e-300))
        tuning.scalars["exploring_step"] = new
        return is_near(*(min(each, tuning.support_step()) for each in (old, new)))
