"""What warm-up learns from a pilot: the stiffness that sets the step, and the widest spread."""

import math
from collections.abc import Callable, Iterator

import torch

from tem_torch.adaptation.draws import PilotDraws
from tem_torch.diffusion import Geometry
from tem_torch.maps import transform

# A chain this many times farther out, or in a force this much stronger, than most is a stray.
_STRAY = 10.0
# The step needs only a rough direction: where this many fall short, several are about as stiff.
_POWER_ITERATIONS = 12
# Short stretches understate a spread by at most about this factor.
_UNSEEN_SPREAD = 3.0
# Without a floor, gradient noise would look ever stiffer as the chains were slowed to suit it.
_LEAST_RESTORING = 0.25
# The pilot's own bias moves `−Cov(x, b)` by up to 14%, so only less than this shows a shortfall.
_SETTLED_VIRIAL = 0.8
# It must show by this many standard errors, which take this many chains to estimate. The lowest of
# many coordinates falls farther by chance, by about so many more for each factor of e.
_VIRIAL_ERRORS, _CHAINS_FOR_AN_ERROR, _ERRORS_PER_LOG = 5, 8, 1.5
# Without a standard error it takes this many draws, and a shortfall by this factor.
_FEWEST_DRAWS, _GROSS_SHORTFALL = 32, 50


def about_chain_means(snapshots: torch.Tensor) -> torch.Tensor:
    # Chains may sit in different modes, or have different targets, so each has its own mean.
    return snapshots - snapshots.mean(0)


def without_strays(draws: PilotDraws) -> PilotDraws:
    typical = torch.ones_like(draws.temperature[:, 0], dtype=torch.bool)
    for snapshots in about_chain_means(draws.positions), draws.forces:
        size = snapshots.abs().mean(0) / draws.temperature.sqrt()
        usual = size.median(0).values
        typical &= ((size / usual <= _STRAY) | ~(usual > 0)).all(-1)
    rows = typical.nonzero()[:, 0]
    return draws.of_chains(rows) if len(typical) / 2 <= len(rows) < len(typical) else draws


def _standardised(draws: PilotDraws, geometry: Geometry) -> tuple[torch.Tensor, torch.Tensor]:
    """Positions and drifts in coordinates where the noise is `√2 dB`."""
    root = draws.temperature.sqrt()
    positions = draws.positions - draws.positions[-1].median(0).values
    return transform(geometry.whiten, positions) / root, geometry.whiten_force(draws.forces) / root


def _along_largest(
    chosen_by: torch.Tensor, choose: Callable[[torch.Tensor], torch.Tensor], *values: torch.Tensor
) -> Iterator[torch.Tensor]:
    """Each of `values` as (snapshots, chains), along a direction that the other half has chosen.

    Choosing a direction and measuring it on the same points would overstate the largest.
    """
    axis = 1 if chosen_by.shape[1] > 1 else 0
    units = [choose(half.flatten(0, 1)) for half in reversed(chosen_by.chunk(2, axis))]
    for each in values:
        yield torch.cat([a @ b for a, b in zip(each.chunk(2, axis), units, strict=True)], axis)


def stiffness(
    draws: PilotDraws,
    geometry: Geometry,
    *,
    settled: bool,
    noisy: bool = False,
    walled: bool = False,
) -> float:
    """The largest eigenvalue `λ` of `E[b bᵀ]`, which for a potential is the mean Hessian.

    At equilibrium, an Euler step `h` adds the share `hλ/2` to the variance in that direction. This
    needs no second derivative, and counts rotation and minibatch noise too. Dividing by
    `−Cov(x, b)`, which is 1 at equilibrium, takes out the pilot's own bias. Unless `settled`, the
    mean drift is left out, because a chain on its way in has a large one. Under `noisy`
    gradients chains are slow, so a low `−Cov(x, b)` shows only that they have not gone far. If they
    are `walled`, the walls bear the mean drift, which is then no curvature across coordinates.
    """
    x, b = _standardised(draws, geometry)
    x, b = about_chain_means(x), b if settled else about_chain_means(b)

    def along(x: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return torch.stack([b.square().mean(), (x * b).mean().abs()])

    pulls = about_chain_means(b) if walled else b
    moments = [
        along(x, b),
        along(*_along_largest(b, _largest_axis, x, b)),
        along(*_along_largest(pulls, _main_direction, x, pulls)),
    ]
    least = 1.0 if settled or noisy else _LEAST_RESTORING
    estimates: list[float] = [
        squared / max(restoring, least) for squared, restoring in torch.stack(moments).tolist()
    ]
    return max(estimates) if math.isfinite(estimates[0]) else math.inf


def stiffness_ratio(draws: PilotDraws, first: Geometry, second: Geometry) -> float:
    """Of the mean curvatures over all directions, which is what an acceptance rate follows."""
    one, other = (each.whiten_force(draws.forces).square().mean() for each in (first, second))
    return float(one / other)


def confinement(draws: PilotDraws, geometry: Geometry) -> float:
    """One over the narrowest coordinate's variance, which no smooth target's stiffness is below."""
    x, _ = _standardised(draws, geometry)
    variances = x.flatten(0, 1).var(0, correction=0)
    return 1 / variances[variances > 0].min().item() if variances.any() else 0.0


def _largest_axis(rows: torch.Tensor) -> torch.Tensor:
    return torch.zeros_like(rows[0]).scatter(0, rows.square().sum(0).argmax()[None], 1)


def _main_direction(rows: torch.Tensor) -> torch.Tensor:
    rows = rows / rows.abs().max()
    unit = rows.index_select(0, rows.square().sum(1).argmax()[None])[0]
    for _ in range(_POWER_ITERATIONS):
        unit = torch.nn.functional.normalize((rows @ unit) @ rows, dim=0)
    return unit.nan_to_num(0)


def widest_spread(draws: PilotDraws, geometry: Geometry) -> tuple[float, float]:
    """The largest sd, in the preconditioner's coordinates, over √T; and it times the force's there.

    That product is 1 for a Gaussian, and more for any other law. Chains in separate modes would
    make the sd their distance, which no trajectory can cross. So it counts as at most a few times
    the spread that each chain has shown.
    """
    x, b = _standardised(draws, geometry)
    offsets, found = x - x.mean((0, 1)), []
    for choose in _largest_axis, _main_direction:
        along, force = _along_largest(offsets, choose, offsets, b)
        pooled, own, pull = (
            each.square().mean().sqrt() for each in (along, about_chain_means(along), force)
        )
        spread = pooled.minimum(_UNSEEN_SPREAD * own)
        found.append(torch.stack([spread, spread * pull]))
    spread, product = max(torch.stack(found).tolist())
    return spread, product


def drift_size(draws: PilotDraws, geometry: Geometry) -> float:
    drifts = transform(geometry.preconditioner, draws.forces)
    return drifts.square().sum(-1).mean().sqrt().item()


def force_tail(draws: PilotDraws, geometry: Geometry) -> float:
    """The force's 99th percentile over its median, which is under 4 for a Gaussian."""
    sizes = torch.linalg.vector_norm(_standardised(draws, geometry)[1], dim=-1).flatten().cpu()
    median, upper = sizes.quantile(sizes.new_tensor([0.5, 0.99]))
    return float(upper / median)


def least_settled(draws: PilotDraws, geometry: Geometry) -> tuple[int, float] | None:
    """A coordinate whose `−Cov(x, b)` is clearly below the 1 of equilibrium, and that value."""
    x, b = _standardised(draws, geometry)
    by_chain = -((x - x.mean((0, 1))) * b).mean(0)
    chains, virial = len(by_chain), by_chain.mean(0)
    if chains >= _CHAINS_FOR_AN_ERROR:
        errors = max(_VIRIAL_ERRORS, _ERRORS_PER_LOG * math.log(len(virial)))
        upper = virial + errors * by_chain.std(0) / math.sqrt(chains)
    elif len(x) * chains >= _FEWEST_DRAWS:
        upper = _GROSS_SHORTFALL * virial.abs()
    else:
        return None
    worst = int(upper.argmin())
    return (worst, virial[worst].item()) if upper[worst] < _SETTLED_VIRIAL else None
