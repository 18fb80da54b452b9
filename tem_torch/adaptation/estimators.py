"""What warm-up learns from a pilot: the stiffness that sets the step, and a preconditioner."""

import math

import torch

from tem_torch.adaptation.draws import PilotDraws
from tem_torch.diffusion import Geometry, square_root, transform

# A chain this many times farther out, or in a force this much stronger, than most is a stray.
_STRAY = 10.0
# One window may rescale a coordinate by no more, since a flat one would ask for infinity.
_LARGEST_RESCALING = 1e4
# The step needs only a rough direction: where this many fall short, several are about as stiff.
_POWER_ITERATIONS = 12
# Short stretches understate a spread by at most about this factor.
_UNSEEN_SPREAD = 3.0
# Between walls, a preconditioner is at most this many times the variance that chains have shown.
_WALLED_EXCESS = 100.0
# Without a floor, gradient noise would look ever stiffer as the chains were slowed to suit it.
_LEAST_RESTORING = 0.25
# The pilot's own bias moves `−Cov(x, b)` by up to 14%, so only less than this shows a shortfall.
_SETTLED_VIRIAL = 0.8
# It must show by this many standard errors, which take this many chains to estimate. The lowest of
# many coordinates falls farther by chance, by about so many more for each factor of e.
_VIRIAL_ERRORS, _CHAINS_FOR_AN_ERROR, _ERRORS_PER_LOG = 5, 8, 1.5
# Without a standard error it takes this many draws, and a shortfall by this factor.
_FEWEST_DRAWS, _GROSS_SHORTFALL = 32, 50
# The ridge is at least float32's rounding, and this much with no more draws than coordinates.
_LEAST_RIDGE, _MOST_RIDGE = 1e-7, 0.1
# A coordinate that has not moved gets the ridge of this share of the mean variance.
_IDLE_VARIANCE = 1e-3
# Eigenvalues below this share of the largest are float64's rounding.
_SMALLEST_EIGENVALUE = 1e-14


def _about_chain_means(snapshots: torch.Tensor) -> torch.Tensor:
    # Chains may sit in different modes, or have different targets, so each has its own mean.
    return snapshots - snapshots.mean(0)


def without_strays(draws: PilotDraws) -> PilotDraws:
    typical = torch.ones_like(draws.temperature[:, 0], dtype=torch.bool)
    for snapshots in _about_chain_means(draws.positions), draws.forces:
        size = snapshots.abs().mean(0) / draws.temperature.sqrt()
        usual = size.median(0).values
        typical &= ((size / usual <= _STRAY) | ~(usual > 0)).all(-1)
    rows = typical.nonzero()[:, 0]
    return draws.of_chains(rows) if len(typical) / 2 <= len(rows) < len(typical) else draws


def _standardised(draws: PilotDraws, geometry: Geometry) -> tuple[torch.Tensor, torch.Tensor]:
    """Positions and drifts in coordinates where the noise is `√2 dB`."""
    root = draws.temperature.sqrt()
    drifts = transform(geometry.preconditioner, draws.forces)
    positions = draws.positions - draws.positions[-1].median(0).values
    return transform(geometry.whiten, positions) / root, transform(geometry.whiten, drifts) / root


def stiffness(
    draws: PilotDraws, geometry: Geometry, *, settled: bool, noisy: bool = False
) -> float:
    """The largest eigenvalue `λ` of `E[b bᵀ]`, which for a potential is the mean Hessian.

    At equilibrium, an Euler step `h` adds the share `hλ/2` to the variance in that direction. This
    needs no second derivative, and counts rotation and minibatch noise too. Dividing by
    `−Cov(x, b)`, which is 1 at equilibrium, takes out the pilot's own bias. Unless `settled`, the
    mean drift is left out, because a chain on its way in has a large one. Under `noisy`
    gradients chains are slow, so a low `−Cov(x, b)` shows only that they have not gone far.
    """
    x, b = _standardised(draws, geometry)
    x, b = _about_chain_means(x), b if settled else _about_chain_means(b)

    def along(x: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return torch.stack([b.square().mean(), (x * b).mean().abs()])

    moments = [along(x, b)]
    # Choosing a direction and measuring it on the same points would overstate the largest.
    axis = 1 if x.shape[1] > 1 else 0
    halves = [
        (x_half.flatten(0, 1), b_half.flatten(0, 1))
        for x_half, b_half in zip(x.chunk(2, axis), b.chunk(2, axis), strict=True)
    ]
    for choose in _stiffest_axis, _main_direction:
        pairs = zip(halves, [choose(b_half) for _, b_half in reversed(halves)], strict=True)
        projected = [(x_half @ unit, b_half @ unit) for (x_half, b_half), unit in pairs]
        moments.append(along(*map(torch.cat, zip(*projected, strict=True))))
    least = 1.0 if settled or noisy else _LEAST_RESTORING
    estimates: list[float] = [
        squared / max(restoring, least) for squared, restoring in torch.stack(moments).tolist()
    ]
    return max(estimates) if math.isfinite(estimates[0]) else math.inf


def confinement(draws: PilotDraws, geometry: Geometry) -> float:
    """One over the narrowest coordinate's variance, which no smooth target's stiffness is below."""
    x, _ = _standardised(draws, geometry)
    variances = x.flatten(0, 1).var(0, correction=0)
    return 1 / variances[variances > 0].min().item() if variances.any() else 0.0


def _stiffest_axis(rows: torch.Tensor) -> torch.Tensor:
    return torch.zeros_like(rows[0]).scatter(0, rows.square().sum(0).argmax()[None], 1)


def _main_direction(rows: torch.Tensor) -> torch.Tensor:
    rows = rows / rows.abs().max()
    unit = rows.index_select(0, rows.square().sum(1).argmax()[None])[0]
    for _ in range(_POWER_ITERATIONS):
        unit = torch.nn.functional.normalize((rows @ unit) @ rows, dim=0)
    return unit.nan_to_num(0)


def widest_spread(draws: PilotDraws, geometry: Geometry) -> float:
    """The largest standard deviation, in the preconditioner's coordinates, over √T.

    Chains in separate modes would make it their distance, which no trajectory can cross. So it
    counts as at most a few times the spread that each chain has shown.
    """
    x, _ = _standardised(draws, geometry)
    offsets = x - x.mean((0, 1))
    along = offsets @ _main_direction(offsets.flatten(0, 1))
    pooled, own = (each.square().mean().sqrt() for each in (along, _about_chain_means(along)))
    return pooled.minimum(_UNSEEN_SPREAD * own).item()


def drift_size(draws: PilotDraws, geometry: Geometry) -> float:
    drifts = transform(geometry.preconditioner, draws.forces)
    return drifts.square().sum(-1).mean().sqrt().item()


def force_tail(draws: PilotDraws, geometry: Geometry) -> float:
    """The force's 99th percentile over its median, which is under 4 for a Gaussian."""
    sizes = torch.linalg.vector_norm(_standardised(draws, geometry)[1], dim=-1).flatten()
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


def improved_preconditioner(
    draws: PilotDraws, current: torch.Tensor, dense: bool, walled: bool
) -> torch.Tensor:
    """The `P` that solves `P·Cov(∇U)·P = Cov(x)`, in float64 on the CPU.

    On a Gaussian this is the inverse Hessian whether or not the chains have mixed, which the
    covariance of `x` alone is not. The work is done in the coordinates of `current`.
    """
    root = square_root(current)
    both = torch.stack([_about_chain_means(each) for each in (draws.positions, draws.forces)])
    x, force = both.flatten(1, 2).cpu().double().unbind()
    if root.ndim == 2:
        x, force = torch.linalg.solve_triangular(root, x.T, upper=False).T, force @ root
    else:
        x, force = x / root, force * root
    x_size, force_size = x.square().mean(0).sqrt(), force.square().mean(0).sqrt()
    limit = _LARGEST_RESCALING
    diagonal = (x_size / force_size).nan_to_num(1.0, limit).clamp(1 / limit, limit)
    if walled:  # Walls may do all the confining, and then the force says nothing of the width.
        diagonal = diagonal.minimum(
            _WALLED_EXCESS * x_size.square() / draws.temperature.mean().item()
        )
        diagonal = diagonal.clamp_min(1 / limit)
    if not dense:
        return current * diagonal

    x, force = x / diagonal.sqrt(), force * diagonal.sqrt()
    # The ridge leaves alone the directions that too few points have explored.
    ridge = _LEAST_RIDGE + _MOST_RIDGE * min(1.0, x.shape[1] / len(x)) ** 2
    x_cov, force_cov = _ridged_covariance(x, ridge), _ridged_covariance(force, ridge)
    if not (x_cov.isfinite().all() and force_cov.isfinite().all()):
        return current if current.ndim == 2 else current.diag()
    half, inverse_half = _power(force_cov, 0.5), _power(force_cov, -0.5)
    update = inverse_half @ _power(half @ x_cov @ half, 0.5) @ inverse_half
    root = (root if root.ndim == 2 else root.diag()) * diagonal.sqrt()
    matrix = root @ update @ root.T
    return (matrix + matrix.T) / 2


def _ridged_covariance(rows: torch.Tensor, ridge: float) -> torch.Tensor:
    covariance = rows.T @ rows / len(rows)
    variances = covariance.diagonal()
    return covariance + (ridge * (variances + variances.mean() * _IDLE_VARIANCE) + 1e-100).diag()


def _power(matrix: torch.Tensor, exponent: float) -> torch.Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    powered: torch.Tensor = (
        vectors * values.clamp_min(values[-1] * _SMALLEST_EIGENVALUE) ** exponent @ vectors.T
    )
    return powered
