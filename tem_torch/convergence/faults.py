"""The ways in which chains can be out of equilibrium, and the test for each."""

import enum
import math
from typing import NamedTuple

import torch

from tem_torch.convergence.chain_statistics import ChainStatistics
from tem_torch.convergence.halves import is_trend
from tem_torch.drift import DriftFn
from tem_torch.errors import name_chains

MIXED_R_HAT, GROSS_R_HAT = 1.2, 2.5
# The share of the variance that an R-hat of 1.2 stands for, if chains keep it for ever.
_LASTING_MEMORY = 0.3
# Below the first, chains have explored their wells many times over and have stayed in them. If
# most are below the second, wells are still the likelier cause than slowness.
_SETTLED, _CONFINED = 0.15, 0.4
# Between the two halves of a run: in standard deviations, and as a share of the variance.
_TREND_THAT_MATTERS, _GROWTH_THAT_MATTERS = 0.1, 0.1
_VIRIAL_THAT_MATTERS = 0.1
# With an exponential tail, the largest of n values passes log n + this many decay lengths once in
# 20,000 runs.
_TAIL_LENGTHS = 10
# No one law has energies with a gap of this many times the range below it, plus as many T.
_GAP = 10
_MAD_TO_SD = 1.4826
# A chain is apart from the rest at this many standard deviations of the target.
_APART = 3
# Spread that grows by this factor is more than diffusion from a point gives.
_EXPLOSIVE_GROWTH = 4


class Cause(enum.Enum):
    RUNAWAY = enum.auto()
    FREE = enum.auto()
    PERIODIC = enum.auto()
    OUTLYING = enum.auto()
    FAR_START = enum.auto()
    MODES = enum.auto()
    SLOW = enum.auto()
    ON_THE_WAY = enum.auto()
    TOO_HOT = enum.auto()
    SPREADING = enum.auto()
    NECK = enum.auto()
    FEW_EFFECTIVE = enum.auto()
    STUCK = enum.auto()
    FROZEN = enum.auto()
    CUT_OFF = enum.auto()
    UNDEFINED = enum.auto()
    SINGULAR_WALL = enum.auto()
    ROUNDED_NOISE = enum.auto()
    ROUNDED_ENERGY = enum.auto()
    OUTGROWN_STEP = enum.auto()
    STALE_LADDER = enum.auto()
    UNTRAVELLED = enum.auto()
    FEW_RUNGS = enum.auto()


# One cause gets one warning, so each of these hides its effects.
_UNMIXED = {
    *(Cause.PERIODIC, Cause.OUTLYING, Cause.FAR_START, Cause.MODES, Cause.SLOW),
    *(Cause.ON_THE_WAY, Cause.TOO_HOT, Cause.SPREADING, Cause.NECK, Cause.FEW_EFFECTIVE),
}
_EFFECTS = {
    **dict.fromkeys((Cause.FROZEN, Cause.ROUNDED_NOISE, Cause.ROUNDED_ENERGY), _UNMIXED),
    **dict.fromkeys((Cause.OUTGROWN_STEP, Cause.STALE_LADDER), _UNMIXED | {Cause.RUNAWAY}),
    **dict.fromkeys((Cause.UNTRAVELLED, Cause.FEW_RUNGS), _UNMIXED | {Cause.STALE_LADDER}),
}


class Fault(NamedTuple):
    """`what` is wrong, in whole sentences, and the odd `chains` if a few are to blame.

    A fault is `lasting` if more steps show no sign of curing it.
    """

    cause: Cause
    what: str
    chains: tuple[int, ...] = ()
    lasting: bool = False


def unexplained(faults: list[Fault]) -> list[Fault]:
    """Those that are not the effects of others."""
    explained = {effect for each in faults for effect in _EFFECTS.get(each.cause, ())}
    return [each for each in faults if each.cause not in explained]


_NECK = Fault(
    Cause.NECK,
    "The target has places far narrower than its bulk, as a funnel's neck is: chains kept sticking "
    "in them during warm-up, and the narrowest are likely to be missed.",
)


class Thresholds(NamedTuple):
    """How much is asked of a stretch of steps.

    Attributes:
        r_hat: the largest allowed for chains that are still roaming. Those that have settled must
            always agree.
        steady: the mean and the spread must have stopped changing.
        bias: the share by which the step may heat the chains; None leaves the virial unchecked.
    """

    r_hat: float = MIXED_R_HAT
    steady: bool = True
    bias: float | None = None


def first_fault(seen: ChainStatistics, thresholds: Thresholds) -> Fault | None:
    """The gravest one, of which the others are most often effects."""
    seen = seen._replace(halves=seen.halves.above_rounding())
    apart = _disagreement(seen, thresholds.r_hat)
    return (
        outlying_energies(seen)
        or (apart if apart and apart.cause is Cause.MODES else None)
        or (thresholds.steady and (_trend(seen) or _growth(seen)))
        or apart
        or _stragglers(seen)
        or (None if thresholds.bias is None else _virial(seen, thresholds.bias))
    )


def outlying_energies(seen: ChainStatistics) -> Fault | None:
    """The upper tail of a Gibbs measure's energy falls off exponentially, or faster."""
    if (energies := seen.energies) is None or not len(energies.usual):
        return None
    usual = _below_any_gap(energies.usual)
    median, upper = usual.quantile(usual.new_tensor([0.5, 0.9])).tolist()
    # A few values can understate the tail, so it is at least as long as a Gaussian target's.
    decay = max((upper - median) / math.log(5), 1, 0.8 * math.sqrt(seen.dimensions / 2))
    rounding = 64 * torch.finfo(energies.usual.dtype).eps * abs(median)
    reach = decay * (math.log(len(energies.highest) * energies.looks) + _TAIL_LENGTHS) + rounding
    if not (odd := energies.highest > median + reach).any():
        return None
    excess = energies.highest[odd].max().item() - median
    if energies.first is not None and energies.last is not None:
        fallen = (energies.highest <= energies.first) & (energies.last < energies.first - decay)
        if fallen[odd].float().mean() > 0.5:
            what = (
                f"The chains were still on their way in: {name_chains(odd)} began up to "
                f"{excess:.3g}·T above the median energy, and have fallen since."
            )
            return Fault(Cause.FAR_START, what, tuple(odd.nonzero()[:, 0].tolist()))
    what = (
        f"Some chains are at energies that the target all but rules out: {name_chains(odd)} "
        f"reached up to {excess:.3g}·T above the median, where {reach:.3g}·T is the most to expect."
    )
    return Fault(Cause.OUTLYING, what, tuple(odd.nonzero()[:, 0].tolist()))


def _below_any_gap(energies: torch.Tensor) -> torch.Tensor:
    """So many chains may have crossed into a penalty that it would pass for the usual energy."""
    ordered, fewest = energies.sort().values, len(energies) // 10 + 1
    gaps = (ordered.diff() > _GAP * (_GAP + ordered[:-1] - ordered[0]))[fewest:].nonzero()
    return ordered[: fewest + int(gaps[0]) + 1] if len(gaps) else energies


def _disagreement(seen: ChainStatistics, largest_r_hat: float) -> Fault | None:
    halves = seen.halves
    excess, roaming = halves.r_hat().nan_to_num(1, math.inf).square() - 1, halves.roaming()
    # With few chains, the largest of many coordinates' excess is well above their mean.
    chance = 1 + math.sqrt(2 * math.log(len(excess)) / len(halves.means))
    limit = torch.where(roaming < _SETTLED, min(GROSS_R_HAT, largest_r_hat), largest_r_hat)
    # A few chains can look settled by chance.
    limit[roaming * math.exp(3 / math.sqrt(len(halves.means))) < _SETTLED] = MIXED_R_HAT
    remembered = halves.memory() > _LASTING_MEMORY if len(halves.means) > 1 else True
    failing = (excess > (limit**2 - 1) * chance) & remembered
    if not failing.any():
        return None
    worst = int(excess.masked_fill(~failing, -1).argmax())
    what = (
        f"The chains disagree: split R-hat is {(1 + excess[worst]).sqrt():.3g} for "
        f"{seen.name(worst)}, where mixed chains give 1."
    )
    # Among many slow coordinates, some look confined by chance.
    usual = halves.usual_roaming()
    if max(usual[worst].item(), usual[failing].median().item()) >= _CONFINED:
        return Fault(Cause.SLOW, what)
    odd = seen.chains[_far_from_the_rest(seen, 0)[:, worst]]
    return Fault(Cause.MODES, what, tuple(odd.tolist()), bool(roaming[worst] < _SETTLED))


def put_down_to(obstacle: Cause, fault: Fault | None) -> Fault | None:
    """A fault in the light of what warm-up, which looks for longer, has found in the target."""
    if obstacle is Cause.NECK:
        return _NECK._replace(chains=fault.chains if fault else ())
    if fault and fault.cause in (Cause.SLOW, Cause.ON_THE_WAY, Cause.SPREADING):
        return fault._replace(cause=obstacle)
    return fault


def _far_from_the_rest(seen: ChainStatistics, chance_lengths: float) -> torch.Tensor:
    """For each chain and value, whether both halves lie far out, on the same side."""
    means, variances, _ = seen.halves
    offsets = means - means.flatten(0, 1).median(0).values
    scatter = _MAD_TO_SD * offsets.abs().flatten(0, 1).median(0).values
    # Not the median: a rare event's indicator has none in most chains.
    spread = (variances.mean((0, 1)) + scatter.square()).sqrt()
    limit = torch.maximum(_APART * spread, chance_lengths * scatter)
    return (offsets > limit).all(1) | (offsets < -limit).all(1)


def _stragglers(seen: ChainStatistics) -> Fault | None:
    """Too few chains in a mode of their own to move R-hat."""
    chains, _, values = seen.halves.means.shape
    if chains < 8 or (roaming := seen.halves.usual_roaming()).min() >= _CONFINED:
        return None
    far = _far_from_the_rest(seen, math.log(chains * values) + _TAIL_LENGTHS)
    if not (far := far & (roaming < _CONFINED)).any():
        return None
    odd = seen.chains[far.any(1)]
    what = (
        f"The chains disagree: {name_chains(odd.tolist())} stayed far from the rest in "
        f"{seen.name(int(far.sum(0).argmax()))}."
    )
    return Fault(Cause.MODES, what, tuple(odd.tolist()), lasting=True)


def _largest_trend(changes: torch.Tensor, unit: torch.Tensor, matters: float) -> int | None:
    size = (changes.mean(0).abs() / unit).nan_to_num(0)
    if size.max() <= matters:
        return None
    size *= is_trend(changes)
    return int(size.argmax()) if size.max() > matters else None


def _on_the_way(cause: Cause, statistic: str, first: float, second: float) -> Fault:
    return Fault(
        cause,
        f"The chains are still on their way: the {statistic} is {first:.4g} over the first half "
        f"of the run and {second:.4g} over the second.",
    )


def _trend(seen: ChainStatistics) -> Fault | None:
    halves = seen.halves
    spread = torch.add(*halves.spreads()).sqrt()
    if (worst := _largest_trend(halves.changes(), spread, _TREND_THAT_MATTERS)) is None:
        return None
    return _on_the_way(
        Cause.ON_THE_WAY,
        f"mean of {seen.name(worst)}",
        *halves.means[..., worst].mean(0).tolist(),
    )


def _growth(seen: ChainStatistics) -> Fault | None:
    squares = seen.halves.squared_deviations()
    changes = squares.diff(dim=1)[:, 0]
    if (worst := _largest_trend(changes, squares.mean((0, 1)), _GROWTH_THAT_MATTERS)) is None:
        return None
    return _on_the_way(
        Cause.SPREADING,
        f"variance of {seen.name(worst)}",
        *squares[..., worst].mean(0).tolist(),
    )


def _virial(seen: ChainStatistics, bias: float) -> Fault | None:
    if (virial := seen.virial) is None:
        return None
    virial = torch.cat([virial, virial.mean(1, keepdim=True)], 1)
    mean = virial.mean(0)
    allowed = mean.clamp(1 - _VIRIAL_THAT_MATTERS, 1 + _VIRIAL_THAT_MATTERS + bias)
    if (worst := _largest_trend(virial - allowed, torch.ones_like(mean), 1e-6)) is None:
        return None
    where = seen.name(worst) if worst < len(mean) - 1 else "the average coordinate"
    measured = f"E[(x − mean)·∇U] is {mean[worst]:.3g}·T for {where}, where the target gives T."
    if mean[worst] > 1:
        return Fault(Cause.TOO_HOT, f"The samples are spread too widely: {measured}")
    return Fault(Cause.SPREADING, f"The samples are spread too narrowly: {measured}")


def spreads_explosively(seen: ChainStatistics) -> bool:
    first, second = seen.halves.squared_deviations().mean(0)
    return bool((second > _EXPLOSIVE_GROWTH * first).any())


def runaway(drift_fn: DriftFn, x: torch.Tensor) -> Fault | None:
    """Whether the force drives most chains outwards where they have got to, and well beyond."""
    for beyond in 1, 4, 16:
        outward = (x.sign() * drift_fn.guarded(beyond * x).drift).sum(-1) > 0
        if outward.float().mean() < 0.9:
            return None
    what = (
        "The chains are running away, so the target looks improper: they have reached "
        f"|x| = {x.abs().max():.3g}, and the drift still points outwards."
    )
    return Fault(Cause.RUNAWAY, what, lasting=True)


def too_few_effective(draws: int, size: float, name: str) -> Fault:
    what = (
        f"The {draws:,} draws are worth only about {size:.0f} independent ones for {name}, so its "
        "mean and sd are rough."
    )
    return Fault(Cause.FEW_EFFECTIVE, what)


def free_translation(dimension: int) -> Fault:
    moved = "all coordinates" if dimension == 1 else "all particles"
    what = (
        f"The target has a free translation: moving {moved} together leaves the energy as it is, "
        "so their centre wanders without limit. Only differences between them have a law."
    )
    return Fault(Cause.FREE, what, lasting=True)


def undeclared_angle(name: str) -> Fault:
    what = (
        f"The drift is periodic in {name}, with the period 2π, so chains wander from turn to turn "
        "and never agree. Only periodic functions of it have a law."
    )
    return Fault(Cause.PERIODIC, what, lasting=True)
