"""Whether a stretch of warm-up shows chains in equilibrium, or should be followed by another."""

import functools
from typing import NamedTuple

from tem_torch._util.generators import borrowed_generators
from tem_torch.adaptation import estimators
from tem_torch.adaptation.audit import follows_its_gradient
from tem_torch.adaptation.draws import PilotDraws
from tem_torch.adaptation.pilot import Pilot
from tem_torch.adaptation.region.probe import BulkProbe
from tem_torch.convergence.advice import fix_for
from tem_torch.convergence.chain_statistics import Energies, Features, of_snapshots
from tem_torch.convergence.faults import GROSS_R_HAT, Cause, Thresholds, first_fault
from tem_torch.convergence.monitor import FEWEST_LOOKS
from tem_torch.convergence.symmetry import first_angle, symmetry_of
from tem_torch.diffusion import is_degenerate
from tem_torch.errors import ConvergenceWarning, Note
from tem_torch.scheme.settings import Settings

# A stretch with this R-hat lasts twice the time in which a chain forgets its start, and it is under
# a third of the warm-up so far.
_LARGEST_R_HAT = 2.0


class Mixing(NamedTuple):
    """What a window shows. The fields' order is the file format.

    Attributes:
        mixed: the chains have crossed the target; None if it cannot tell.
        has_fault: they fail a check, and `is_lasting` if more steps show no sign of helping.
        obstacle: the name of a `Cause` that lies in the target's shape.
    """

    mixed: bool | None = None
    has_fault: bool = False
    is_lasting: bool = False
    obstacle: str | None = None

    @property
    def is_clear(self) -> bool:
        return bool(self.mixed) and not self.has_fault


class Equilibrium:
    def __init__(self, settings: Settings, pilot: Pilot) -> None:
        self.settings, self.pilot, self.layout = settings, pilot, pilot.drift_fn.layout
        self.comparable = settings.has_one_law(pilot.drift_fn) and pilot.has_one_target
        with borrowed_generators():
            found = symmetry_of(pilot.drift_fn, pilot.x)
        self.symmetry = found.within(settings)
        self.periods = settings.periods(self.layout, pilot.x)
        self.features = Features(self.layout, self.symmetry, self.periods)

    def centred(self, draws: PilotDraws) -> PilotDraws:
        """Without a free centre or a period's edge, which would pass for the target's width."""
        positions = self.periods.unwrapped(draws.positions) if self.periods else draws.positions
        return draws._replace(positions=self.symmetry.centred(positions))

    def mixing(self, draws: PilotDraws) -> Mixing:
        """Of a window that has ended where the pilot is."""
        if not self.comparable or len(draws.positions) < FEWEST_LOOKS:
            return Mixing()
        found = of_snapshots(draws.positions, self.features, draws.energies)
        if self.pilot.has_energy:
            energy = (self.pilot.energy[self.pilot.living] / draws.temperature[0]).cpu()
            found = found._replace(energies=Energies(energy[energy.isfinite()], energy, 1))
        if (fault := first_fault(found, Thresholds(_LARGEST_R_HAT))) is None:
            return Mixing(mixed=True)
        slow = fault.cause in (Cause.SLOW, Cause.MODES)
        mixed = slow and first_fault(found, Thresholds(GROSS_R_HAT)) is None
        obstacle = Cause.MODES.name if fault.cause is Cause.MODES and not mixed else None
        return Mixing(mixed, True, fault.lasting, obstacle)

    def check(self, draws: PilotDraws, probe: BulkProbe, note: Note, is_random: bool) -> None:
        """Warn of what the drift shows, and the chains alone may not."""
        pilot = self.pilot
        if pilot.touched or pilot.walled or self.settings.is_bounded or probe.meets_a_wall():
            return  # A boundary does part of the confining, which these checks do not count.
        if (diffusion := self.settings.diffusion) is not None and is_degenerate(diffusion):
            return  # They weigh each coordinate's drift against its noise.
        if (heavy := probe.heavy_tailed_coordinate()) is not None:
            message = (
                f"The target is heavy-tailed or improper in {self.layout.name_coordinate(heavy)}: "
                "far out, the drift fades like 1/|x| or faster. Langevin chains reach such tails "
                "very slowly, so variances come out too small. Trust central quantiles only, or "
                "sample a variable with lighter tails, such as asinh(x)."
            )
        elif (
            not self.symmetry.free
            and (unsettled := estimators.least_settled(draws, pilot.geometry))
            and (not self.settings.is_exact or follows_its_gradient(self.settings, pilot, draws))
        ):
            message = (
                f"Warm-up did not reach equilibrium: {self.layout.name_coordinate(unsettled[0])} "
                f"shows {max(unsettled[1], 0):.0%} of the spread that its drift calls for. The "
                "target is badly scaled, far away or improper. "
                + fix_for(Cause.ON_THE_WAY, self.settings, is_random)
            )
        else:
            return
        if self.angle is None:  # The run's own check names that.
            note(message, ConvergenceWarning)

    @functools.cached_property
    def angle(self) -> int | None:
        """A coordinate that is periodic, though no box says so."""
        if self.pilot.walled:  # Walls that the force does not show.
            return None
        with borrowed_generators():
            x = self.pilot.x
            return first_angle(self.pilot.drift_fn, x, self.settings.bounds(self.layout, x))
