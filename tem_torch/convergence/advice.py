"""What to do about each fault, given what the kernel already does."""

from tem_torch.convergence.faults import Cause, Fault
from tem_torch.errors import SIGN_ADVICE, ConvergenceWarning, Finding, TruncationWarning
from tem_torch.scheme.settings import Settings

_REPARAMETRISE = (
    "Sample variables in which the target is nearer to a Gaussian, such as a hierarchical model's "
    "non-centred ones (in Pyro, LocScaleReparam(0.0))"
)
WEIGH_APART = (
    "Give each such well a run of its own, from starts in it and with a reference about as narrow "
    "as it is, and weigh the runs by their log Z."
)
_CATEGORIES = {Cause.CUT_OFF: TruncationWarning, Cause.UNDEFINED: RuntimeWarning}
# What helps whatever the kernel is.
_FIXES = {
    Cause.FAR_START: "Give a longer warm-up with warmup_steps=, which leaves those steps out.",
    Cause.FEW_EFFECTIVE: "Give target_ess=400, which draws until they are worth that.",
    Cause.FREE: "Subtract the centre with observe=, or add a trap for it to the energy.",
    Cause.PERIODIC: "Give truncation=tt.Box(-math.pi, math.pi, periodic=True), which wraps angles.",
    Cause.NECK: f"{_REPARAMETRISE}.",
    Cause.UNDEFINED: "If that is meant, return inf there, or give Box(low, high, support=True).",
    Cause.SINGULAR_WALL: "Use MALA, or sample an unbounded variable such as log(x).",
    Cause.ROUNDED_NOISE: (
        "If the chains have not run away: use float64, or shift and scale the problem."
    ),
    Cause.ROUNDED_ENERGY: "Use float64, or shift and scale the problem.",
    Cause.OUTGROWN_STEP: (
        f"After a change of arguments or weights, give warmup_steps={Settings.default_warmup}, "
        "which learns the step again."
    ),
    Cause.STALE_LADDER: 'Give warmup_steps="auto", which learns it again.',
    Cause.UNTRAVELLED: "Raise warmup_steps, or give a reference that is more like the target.",
    Cause.FEW_RUNGS: 'Use num_rungs="auto", or that many.',
}


def warning_for(fault: Fault, settings: Settings, is_random: bool = False) -> Finding:
    category = _CATEGORIES.get(fault.cause, ConvergenceWarning)
    return category, f"{fault.what} {fix_for(fault.cause, settings, is_random)}"


def fix_for(cause: Cause, settings: Settings, is_random: bool = False) -> str:
    """The user's function `is_random` if it takes minibatches, which rules MALT out."""
    smaller_step = "lower tolerance" if settings.step_size == "auto" else "lower step_size"
    exact = settings.is_exact
    match cause:
        case Cause.OUTLYING | Cause.TOO_HOT if is_random or not settings.has_potential:
            return f"The step is too coarse for the drift, so {smaller_step}."
        case Cause.SLOW | Cause.ON_THE_WAY | Cause.SPREADING if is_random:
            return "A random gradient needs small steps. Use larger batches, or raise warmup_steps."
        case Cause.RUNAWAY:
            return SIGN_ADVICE if settings.has_potential else "Check the drift's sign."
        case Cause.MODES | Cause.SLOW | Cause.ON_THE_WAY if settings.is_tempered:
            return (
                "States pass between the wells too seldom, so raise warmup_steps and thin. That "
                f"does not help with wells far narrower than the rest. {WEIGH_APART}"
            )
        case Cause.SPREADING | Cause.TOO_HOT if settings.is_tempered:
            return f"The ladder misses a part of the target. {_REPARAMETRISE}."
        case Cause.MODES:
            fix = (
                "use tt.ParallelTempering(kernel), or tempering=True in sample_posterior"
                if settings.has_potential and not is_random
                else "add noise, or treat each mode apart"
            )
            return (
                "They keep to separate modes, whose weights then depend on where they started. A "
                f"longer run seldom helps: {fix}."
            )
        case Cause.SLOW:
            return f"They move too slowly to cross the target. {_faster(settings)}"
        case Cause.OUTLYING if exact:
            return "Raise warmup_steps, or start those chains where the others are."
        case Cause.OUTLYING | Cause.TOO_HOT:
            return (
                "The step is too coarse for the stiffest places, such as a particle's core. Use "
                f"tt.MALT, which rejects such steps, or {smaller_step}. If the energy jumps there, "
                "as at a wall or a penalty, no smaller step helps."
            )
        case Cause.STUCK | Cause.FROZEN if settings.step_size != "auto":
            return 'Lower step_size, or use step_size="auto".'
        case Cause.CUT_OFF:
            support = "If the target itself ends there, give Box(low, high, support=True)."
            if settings.truncation != "auto":
                return f'Widen the region, or use truncation="auto". {support}'
            other = ", or use tt.MALT, which needs none" if settings.has_potential else ""
            return f"To widen the automatic region, {smaller_step}{other}. {support}"
    return _FIXES.get(cause) or _faster(settings)


def _faster(settings: Settings) -> str:
    if not settings.has_potential:
        return "Raise warmup_steps, and run for longer."
    if settings.step_size != "auto":
        return 'Raise warmup_steps and run for longer, or use tt.MALT with step_size="auto".'
    if settings.scheme.has_trajectories:
        if settings.preconditioner is None:
            return 'Use preconditioner="auto".'
        return f"{_REPARAMETRISE}, or raise warmup_steps and thin."
    learnt = (
        ""
        if settings.learnt_form
        else 'If it is only badly scaled, preconditioner="auto" will do. '
    )
    return f"Use tt.MALT, whose long steps suit badly scaled and curved targets. {learnt}".strip()
