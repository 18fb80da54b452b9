"""The first stage: pilot steps bring the chains in, under a metric that follows the curvature."""

import math
from dataclasses import dataclass

import torch

from tem_torch.adaptation import estimators
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.exploration import EXPLORING_H_NOISE
from tem_torch.adaptation.scout import lowest_points
from tem_torch.adaptation.stranded import NEGLIGIBLE, LogMass
from tem_torch.adaptation.tuning import Tuning
from tem_torch.adaptation.windows import Place, Stage, growing, run_windows
from tem_torch.diffusion import Geometry
from tem_torch.maps import transform
from tem_torch.truncation.projections import safe_norm

_FIRST_WINDOW = 12
# The energy has stopped falling once it falls by under this many T·√d from half to half a window.
_LEVEL = 0.5
# After so many steps, a slow fall is left to L-BFGS and to later stages.
_LONG_DESCENT = 300
# L-BFGS may take so many evaluations for each step of the descent. It keeps dozens of batches.
_SCOUTED_PER_STEP, _LARGEST_SCOUTED = 3, 2**17


@dataclass
class Descent(Stage[PilotDraws]):
    """It ends by the pilot's step `end`. If it `scouts`, it looks past any plateau."""

    tuning: Tuning
    end: int
    scouts: bool = False

    def length(self, window: int) -> int:
        return growing(_FIRST_WINDOW, window, self.end - self.tuning.pilot.steps_taken)

    def run(self, steps: int) -> PilotDraws:
        tuning, pilot = self.tuning, self.tuning.pilot
        self._sizes, self._steps = pilot.size, steps
        step = tuning.support_step()
        # Most minibatches may miss the rows that bind a coordinate, and so show no curvature.
        if (noise := tuning.gradient_noise()) and pilot.is_mostly_noise:
            step = min(step, EXPLORING_H_NOISE / noise)
        return pilot.survey(tuning.temperature(), step, steps)

    def update(self, draws: PilotDraws, window: int) -> bool:
        tuning, pilot, size = self.tuning, self.tuning.pilot, self.tuning.layout.size
        if tuning.has_run_off:
            return True
        is_done = pilot.has_arrived(tuning.temperature(), self._sizes, self._steps)
        if is_done and draws.energies is not None and not tuning.is_random:
            is_level = bool(LogMass.of(draws).fall.median() < _LEVEL * math.sqrt(size))
            is_done = is_level or pilot.steps_taken > _LONG_DESCENT
        if tuning.form is None or tuning.is_random or len(draws.positions) < 2:
            return is_done
        if tuning.refit(_differences(tuning.equilibrium.centred(draws), pilot.geometry)):
            pilot.rescale_steps()
        has_rows = draws.positions.shape[:2].numel() >= tuning.form.rows_wanted(size)
        return is_done and has_rows and window > 0

    def final(self, draws: PilotDraws) -> PilotDraws:
        tuning = self.tuning
        scouts = self.scouts and tuning.pilot.x.numel() <= _LARGEST_SCOUTED
        if scouts and tuning.compares_basins(draws) and not tuning.has_run_off:
            return self._past_any_plateau(draws)
        return draws

    def _past_any_plateau(self, draws: PilotDraws) -> PilotDraws:
        """Each chain moves only to its own lowest point, and only if that has far more mass."""
        tuning, pilot = self.tuning, self.tuning.pilot
        most = _SCOUTED_PER_STEP * min(pilot.steps_taken, _LONG_DESCENT)
        depth = tuning.layout.size + NEGLIGIBLE  # A Gaussian's bulk is d/2 above its lowest point.
        points, promising = lowest_points(pilot, draws.temperature[0, 0], most, depth)
        if not promising.any():
            return draws
        before, x, sizes = tuning.encode(), pilot.x, pilot.size
        pilot.move_to(points.where(promising[:, None], x))
        again = Descent(tuning, pilot.steps_taken + _LONG_DESCENT)
        later: PilotDraws = run_windows([again], Place(), lambda _place: None)
        gained = LogMass.of(later, pilot).at_least > LogMass.of(draws).at_most + NEGLIGIBLE
        if not gained.any():  # As in a funnel's neck, whose energy is low and whose volume is too.
            taken = pilot.steps_taken
            tuning.restore(before)
            pilot.steps_taken = taken
            return draws
        stays = ~promising.index_put((pilot.living,), promising[pilot.living] & ~gained)
        pilot.move_to(pilot.x.where(stays[:, None], x))
        pilot.size = pilot.size.where(stays, sizes)
        return later.of_chains(stays[pilot.living])


def _differences(draws: PilotDraws, geometry: Geometry) -> PilotDraws:
    """From step to step, which shows the curvature wherever a chain is.

    Its shape is wanted, and each chain's own step follows its size. So all get the median size.
    """
    moves, changes = draws.positions.diff(dim=0), draws.forces.diff(dim=0)
    whitened = transform(geometry.whiten, moves), geometry.whiten_force(changes)
    sizes = torch.stack([safe_norm(each).mean(0) for each in whitened])
    weights = sizes.where(sizes > 0, math.nan).nanmedian(1, keepdim=True).values / sizes
    # A chain that met no curvature, as on a slope, still shows how far it went.
    weights = weights.nan_to_num(1, 1)[..., None]
    scaled = PilotDraws(moves * weights[0], changes * weights[1], draws.temperature)
    return estimators.without_strays(scaled)
