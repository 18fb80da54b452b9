"""Where features meet, a run is right and silent, or is told why it cannot be.

The target is a product of two coordinates, so quadrature gives its moments and its `log Z`.
"""

import contextlib
import functools
import math
import re
import warnings
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch

import tem_torch as tt

from helpers import KERNELS, mean_and_error

CHAINS, EDGE = 64, 0.25
# The centre and the stiffness: those that are judged, and those that came before new ones.
ARGS, EARLIER_ARGS = (0.6, 4.0), (1.0, 0.5)
REGIONS = {
    "none": None,
    "automatic": "auto",
    "walls": tt.Box(0, 2, support=True),
    "periodic": tt.Box(-math.pi, math.pi, periodic=True),
}
# What the energy is where the first coordinate is below the EDGE.
CONSTRAINTS = {"box alone": None, "infinite": math.inf, "penalty": 1e10}
FACTORS = {
    "kernel": [each.__name__ for each in KERNELS],
    "entry": ["sample", "estimate", "step", "resumed", "new args", "pyro"],
    "region": list(REGIONS),
    "constraint": list(CONSTRAINTS),
    "tempering": ["plain", "automatic reference", "given reference"],
    "dtype": ["float32", "float64", "bfloat16"],
    "compiler": ["native", "eager"],
}
# These need longer to reach the precision that is checked, or a posterior's stricter R-hat.
LONGER = {
    ("TamedEuler", "pyro", "plain"): 3,
    ("TEM", "pyro", "walls", "plain"): 3,
    ("TEM", "periodic", "plain"): 2,
    ("MALT", "walls", "given reference"): 2,
}


class Case(NamedTuple):
    kernel: str
    entry: str
    region: str
    constraint: str
    tempering: str
    dtype: str
    compiler: str

    @property
    def is_exact(self):
        return self.kernel in ("MALA", "MALT")

    @property
    def is_tempered(self):
        return self.tempering != "plain"

    @property
    def runs_eagerly(self):
        """Native code has no half precision."""
        return self.compiler == "eager" or self.dtype == "bfloat16"

    @property
    def plainest(self):
        """The case that takes the same steps. A model has no start or reference to be given."""
        case = self._replace(compiler="eager") if self.runs_eagerly else self
        if self.entry != "pyro":
            return case
        return case._replace(
            tempering=self.tempering.replace("given", "automatic"),
            dtype=self.dtype.replace("bfloat16", "float32"),
        )

    def energy(self, x, centre, stiffness):
        terms = 1 - (x - centre).cos() if self.region == "periodic" else (x - centre) ** 2 / 2
        energy = stiffness * terms.sum(-1)
        beyond = CONSTRAINTS[self.constraint]
        return energy if beyond is None else torch.where(x[..., 0] > EDGE, energy, beyond)


def features(x):
    """Bounded, and the same for every turn of an angle."""
    x = x.double()
    return torch.cat([(x - ARGS[0]).sin(), (x - ARGS[0]).cos()], -1)


def truth(case):
    """The means and the sds of the features, and `log Z`."""
    low, high = {"walls": (0, 2), "periodic": (-math.pi, math.pi)}.get(case.region, (-9, 9))
    smooth, rows, log_z = case._replace(constraint="box alone"), [], 0.0
    for start in low if CONSTRAINTS[case.constraint] is None else EDGE, low:
        grid = torch.linspace(start, high, 4001, dtype=torch.float64)
        density = (-smooth.energy(grid[:, None], *ARGS)).exp()
        mass, values = torch.trapezoid(density, grid), features(grid[:, None]).T
        rows.append([torch.trapezoid(values**power * density, grid) / mass for power in (1, 2)])
        log_z += mass.log().item()
    means, squares = (torch.stack(each, 1).flatten() for each in zip(*rows, strict=True))
    return means, (squares - means**2).sqrt(), log_z


def posterior(case, **options):
    dtype = torch.float64 if case.dtype == "float64" else torch.float32
    zero = torch.zeros(2, dtype=dtype)
    priors = {"walls": dist.Uniform(zero, 2.0), "periodic": dist.VonMises(zero, 0.1)}
    prior = priors.get(case.region, dist.Normal(zero, 2.0)).to_event(1)

    def model():
        x = pyro.sample("x", prior)
        pyro.factor("rest", -case.energy(x, *ARGS) - prior.log_prob(x))

    options |= {"truncation": None} if case.region == "none" else {}
    kernel = getattr(tt, case.kernel)
    run = tt.sample_posterior(
        model, kernel=kernel, num_chains=CHAINS, tempering=case.is_tempered, **options
    )
    return features(run.samples["x"]), run.report


def options_of(case):
    compile = {"native": "auto" if case.dtype == "bfloat16" else "native"}.get(case.compiler, False)
    # About the same time passes for each.
    thin = 1 if case.is_tempered else {"MALT": 1, "MALA": 4, "TamedEuler": 36}.get(case.kernel, 12)
    thin *= math.prod(times for levels, times in LONGER.items() if set(levels) <= set(case))
    return {"thin": thin, "compile": compile, "progress": False}


def kernel_and_start(case, seed):
    def refusing_nan(x, *args):
        assert not x.isnan().any()
        return case.energy(x, *args)

    energy = case.energy if options_of(case)["compile"] else refusing_nan
    kernel = getattr(tt, case.kernel)(energy, truncation=REGIONS[case.region])
    if case.is_tempered:
        given = case.tempering == "given reference"
        kernel = tt.ParallelTempering(kernel, dist.Normal(0.0, 2.0) if given else "auto")
    generator = torch.Generator().manual_seed(seed)
    return kernel, (0.5 + torch.rand(CHAINS, 2, generator=generator)).to(getattr(torch, case.dtype))


@functools.lru_cache(1)
def first_run(case, args, seed):
    """With its kernel and its warnings. Three entry points begin with the same one."""
    kernel, x0 = kernel_and_start(case, seed)
    # Under the earlier arguments only the state is wanted, and a ladder's draws are dear.
    draws = 1 if case.is_tempered and args != ARGS else 100
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run = tt.sample(kernel, x0, draws, args=args, seed=seed, **options_of(case))
    return kernel, run, caught


def outcome(case, seed):
    """The (chains, ..., features) values that the case gives, and its last report."""
    options = options_of(case)
    if case.entry == "pyro":
        return posterior(case, num_samples=100, seed=seed, **options)
    if case.entry == "estimate":
        call = *kernel_and_start(case, seed), features, 100 * options["thin"]
        found = tt.estimate(*call, args=ARGS, seed=seed, **options)
        # Two values with that mean and that standard error.
        return torch.stack([found.mean - found.stderr, found.mean + found.stderr]), found.report
    args = EARLIER_ARGS if case.entry == "new args" else ARGS
    kernel, run, caught = first_run(case._replace(entry="sample"), args, seed)
    for each in caught:
        warnings.warn(each.message, stacklevel=1)
    if case.entry == "step":
        state, positions = run.state, []
        for _ in range(15 * options["thin"]):
            state, _ = kernel.step(state, *args)
            positions.append(state.position)
        return features(torch.stack(positions, 1)), run.report
    if case.entry != "sample":
        run = tt.sample(kernel, run.state, 100, args=ARGS, **options)
    # With no warm-up, single chains are given time to follow new arguments.
    follows = case.entry == "new args" and not case.is_tempered
    return features(run.samples[:, 30 * follows :]), run.report


def cause_of_trouble(case):
    """What must be named, for a case that cannot be expected to come out right."""
    causes = []
    if not case.is_exact and CONSTRAINTS[case.constraint]:
        causes.append(r"energy jumps|target itself ends|energy is infinite")
        causes += ["bounded support"] * (case.constraint != "penalty")
    if case.entry == "new args" and not case.is_tempered:
        causes.append(r"times as stiff")
    return "|".join(causes)


def advice_in_use(case):
    in_use = {
        r"[Uu]se (tt\.)?MALA": case.kernel == "MALA",
        r"[Uu]se (tt\.)?MALT": case.kernel == "MALT",
        r"use tt\.ParallelTempering": case.is_tempered,
        r"support=True": case.region == "walls" and case.entry != "pyro",
        r"periodic=True": case.region == "periodic",
        r'use truncation="auto"': case.region == "automatic",
    }
    return [pattern for pattern, used in in_use.items() if used]


def check(case, seed):
    said = []
    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as stack:
        warnings.simplefilter("always")
        stack.callback(lambda: said.extend(str(each.message) for each in caught))
        try:
            values, report = outcome(case, seed)
        except (ValueError, tt.DivergenceError) as error:
            said.append(str(error))
    if said:
        text, cause = "\n".join(said), cause_of_trouble(case)
        assert cause, f"a sound run was told: {text}"
        assert re.search(cause, text), f"the cause is not named: {text}"
        assert not [each for each in advice_in_use(case) if re.search(each, text)], text
        return
    means, sds, log_z = truth(case)
    # In sds: what the default tolerance allows an unadjusted step, and bfloat16's rounding.
    bias = 0.03 * (not case.is_exact) + 0.02 * (case.dtype == "bfloat16")
    for column, (expected, sd) in enumerate(zip(means.tolist(), sds.tolist(), strict=True)):
        mean, error = mean_and_error(values[..., column])
        assert error < 0.1 * sd
        assert abs(mean - expected) < 5 * error + bias * sd, (column, mean, error, expected)
    if case.is_tempered:
        found, error = report.log_normalizer, report.log_normalizer_stderr
        assert error < 0.05
        assert abs(found - log_z) < 5 * error + bias, (found, error, log_z)
