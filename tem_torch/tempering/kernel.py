"""`ParallelTempering`."""

import dataclasses
from typing import Any, Literal

from torch.distributions import Distribution

from tem_torch._util.checks import whole_number
from tem_torch._util.keywords import with_keyword_advice
from tem_torch.kernels.base import Kernel, checked_kernel, filled_in, settings_of
from tem_torch.state import ChainState
from tem_torch.tempering.ladder import MOST_RUNGS
from tem_torch.tempering.reference import GivenReference, Reference
from tem_torch.tempering.settings import TemperedSettings

_OWN_ARGUMENTS = ("kernel", "reference", "num_rungs")


class ParallelTempering(Kernel):
    """Samples a target with many wells, in their true weights, and estimates its `log Z`.

    Each chain is a whole ladder of laws, `reference^(1 − β) · exp(−β·U/T)` for `β` from 0 to 1.
    Neighbouring rungs swap their states, so that a state which crosses the barriers on a hot rung
    comes down to the target. The draws are those of the rung with `β = 1`. Warm-up places the
    rungs, and tunes a step and a preconditioner for each.

    Args:
        kernel: any kernel with a potential and a constant temperature. The hot rungs are moved
            exactly, by MALT if it is `MALT` and otherwise by MALA. An unadjusted kernel leaves
            its step's bias on the target's rung alone.
        reference: a normalised torch distribution that covers all of the target. "auto" is a wide
            Gaussian round the wells that heating the target finds.
        num_rungs: at most 256. "auto" has about half of all swaps refused.

    Examples:
        >>> wells = tt.targets.GaussianMixture([[-20.0], [20.0]], weights=[0.2, 0.8])
        >>> run = tt.sample(tt.ParallelTempering(tt.MALA(wells)), wells.start(64), 200, seed=0)
        >>> round((run.samples > 0).float().mean().item(), 1), round(run.report.log_normalizer, 1)
        (0.8, 0.9)
    """

    _kept: dict[str, Any] | None = None

    @with_keyword_advice
    def __init__(
        self,
        kernel: Kernel,
        reference: Distribution | Reference | Literal["auto"] = "auto",
        num_rungs: int | Literal["auto"] = "auto",
    ) -> None:
        self.kernel, self.reference, self.num_rungs = _checked_inner(kernel), reference, num_rungs
        if not (isinstance(num_rungs, str) and num_rungs == "auto"):
            self.num_rungs = whole_number("num_rungs", num_rungs, 2)
            if self.num_rungs > MOST_RUNGS:
                raise ValueError(f"num_rungs must be at most {MOST_RUNGS}, got {num_rungs}.")
        self._reference = _checked_reference(reference)
        self._frozen = True

    def replace(self, **changes: Any) -> "ParallelTempering":
        """A kernel like this one. Arguments that are not its own go to its `kernel`."""
        own = {name: changes.pop(name, getattr(self, name)) for name in _OWN_ARGUMENTS}
        if changes:
            own["kernel"] = own["kernel"].replace(**changes)
        return type(self)(**own)

    def __getattr__(self, name: str) -> Any:
        if name == "scheme":
            return self._settings().scheme
        if name.startswith("_") or name in _OWN_ARGUMENTS:
            raise AttributeError(name)
        return getattr(self.kernel, name)

    def _settings(self) -> TemperedSettings:
        settings = TemperedSettings.of(settings_of(self.kernel), self._reference, self.num_rungs)
        return dataclasses.replace(settings, kept=self._kept)

    def _filled_in(self, state: ChainState) -> "ParallelTempering":
        settings = self._settings()
        kernel = filled_in(self.kernel, state) if settings.scheme.finisher else self.kernel
        filled = self.replace(kernel=kernel, num_rungs=len(settings.ladder_in(state).betas))
        vars(filled)["_kept"] = {"learnt": state.learnt, "step_size": state.step_size}
        return filled


def _checked_inner(kernel: Any) -> Kernel:
    checked: Kernel = checked_kernel(kernel)
    if isinstance(checked, ParallelTempering):
        raise TypeError("kernel is tempered already. Give ParallelTempering its .kernel.")
    if checked.potential is None:
        raise ValueError(
            "ParallelTempering swaps states by their energies, so its kernel needs potential=, "
            "not drift=."
        )
    steady = isinstance(checked.temperature, float) and checked.temperature > 0
    if not steady or checked.time_dependent or callable(checked.step_size):
        raise ValueError(
            "ParallelTempering needs one fixed target: give its kernel one positive temperature, "
            "no schedule, and no time_dependent=True."
        )
    return checked


def _checked_reference(reference: Any) -> Reference | None:
    if isinstance(reference, str) and reference == "auto":
        return None
    if isinstance(reference, Reference):
        return reference
    if not isinstance(reference, Distribution):
        raise (ValueError if isinstance(reference, str) else TypeError)(
            'reference must be "auto" or a torch distribution, such as '
            f"Normal(torch.zeros(d), 10.0), got {reference!r}."
        )
    return GivenReference(reference)
