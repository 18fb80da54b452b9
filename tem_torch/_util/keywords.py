"""Advice for an argument that is misspelt, named as in another library, or in the wrong call."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_CLOSE = 0.8
_OTHER_NAMES = {
    "step_size": ("lr", "dt", "h", "eps", "epsilon", "learning_rate"),
    "lr": ("step_size", "learning_rate"),
    "weight_decay": ("wd", "l2"),
    "num_samples": ("draws", "num_draws", "n_draws", "samples", "num_steps", "n_steps"),
    "num_chains": ("chains",),
    "warmup_steps": ("warmup", "num_warmup", "burn_in", "burnin", "tune"),
    "thin": ("thinning",),
    "seed": ("random_seed", "random_state", "rng_key", "generator"),
    "init": ("x0", "initial_params"),
    "potential": ("energy", "energy_fn", "energy_function", "potential_fn"),
    "progress": ("progress_bar", "progressbar", "disable_progbar", "verbose"),
    "num_steps": ("num_leapfrog", "n_leapfrog", "num_leapfrog_steps", "num_integration_steps"),
    "friction": ("gamma", "damping"),
    "target_acceptance": (
        *("target_accept_prob", "target_accept", "target_acceptance_rate", "adapt_delta"),
    ),
    "gradient": ("grad", "grad_fn", "jac"),
    "compile": ("jit", "jit_compile"),
    "initial_params": ("init_params", "initvals", "x0"),
    "init_strategy": ("init",),
}
_HOMES = {
    "It is the kernel's, as in tt.TEM(U, {}=...).": (
        *("step_size", "temperature", "preconditioner", "truncation", "tolerance"),
        *("gradient", "batched", "diffusion", "time_dependent", "low_rank"),
    ),
    "It belongs to the run, as in tt.sample(kernel, x0, {}=...).": (
        *("num_samples", "warmup_steps", "thin", "seed", "args", "chain_args", "observe"),
        *("compile", "progress", "nonfinite", "checkpoint", "distributed"),
        *("target_ess", "max_seconds", "groups"),
    ),
    "Only tt.BAOAB and tt.MALT have {}.": ("friction",),
    "Only tt.MALT has {}.": ("num_steps", "jitter"),
    "The first axis of x0 sets the number of chains.": ("num_chains",),
    "Give an energy, which is minus the log-density, as potential=.": (
        "log_prob",
        "logdensity_fn",
        "log_prob_fn",
        "target_log_prob_fn",
        "logp",
    ),
    "Only tt.MALA and tt.MALT have {}.": ("target_acceptance",),
    "Give preconditioner=1/mass, or the inverse of a mass matrix.": ("mass", "mass_matrix"),
    "Give it as preconditioner=.": ("inverse_mass_matrix", "inv_mass", "inv_metric", "cov"),
    'Give preconditioner="dense" or "diag" to learn a mass matrix.': (
        *("full_mass", "dense_mass", "adapt_mass_matrix", "metric"),
    ),
    'The step is tuned if step_size="auto", and is otherwise as given.': ("adapt_step_size",),
    "A trajectory of tt.MALT has num_steps steps, each of step_size.": (
        *("max_tree_depth", "max_treedepth", "trajectory_length"),
    ),
    "Give temperature=, or 1/beta. A step's noise has the variance 2·temperature·step_size.": (
        *("beta", "inverse_temperature", "kT", "noise_scale", "noise_std", "sigma"),
    ),
    "Give truncation=tt.Box(low, high, support=True).": ("bounds", "clamp"),
    "Chains run on the device of x0, and in its dtype.": ("device", "dtype"),
}


def meant_by(name: str, known: Collection[str]) -> str | None:
    """The one of the `known` names that `name` may stand for."""
    same = (each for each in known if name in _OTHER_NAMES.get(each, ()))
    return next(same, None) or next(iter(difflib.get_close_matches(name, known, 1, _CLOSE)), None)


def unknown_keyword(call: str, name: str, known: Collection[str]) -> TypeError:
    homes = {each: advice for advice, names in _HOMES.items() for each in names}
    # A close spelling may mean the opposite, so a name that is listed comes first.
    if name not in homes.keys() - _OTHER_NAMES.keys() and (meant := meant_by(name, known)):
        advice = f"Did you mean {meant}=?"
    elif elsewhere := meant_by(name, homes):
        advice = homes[elsewhere].format(elsewhere)
    else:
        advice = f"It takes {', '.join(known)}."
    return TypeError(f"{call} got an unexpected keyword argument {name!r}. {advice}")


def with_keyword_advice(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function whose signature names every argument that it takes."""
    parameters = inspect.signature(function).parameters
    known = [name for name in parameters if name != "self"]
    by_name = [name for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY]
    call = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in kwargs:
            if name not in parameters:
                raise unknown_keyword(call, name, known)
        if by_name and len(args) > len(parameters) - len(by_name):
            leading = ", ".join(name for name in known if name not in by_name)
            raise TypeError(
                f"{call} takes only {leading} as positional arguments. Give the others by name: "
                f"{', '.join(by_name)}."
            )
        return function(*args, **kwargs)

    return checked
