"""Names the cause when the user's function fails at its starts, or raises an error of its own."""

import contextlib
import copy
import re
import traceback
from collections.abc import Iterator

import torch

from tem_torch._util.devices import is_device_failure
from tem_torch._util.generators import borrowed_generators
from tem_torch._util.internals import has_values
from tem_torch.compiler.random import nearby
from tem_torch.drift import DriftFn
from tem_torch.errors import DivergenceError, StartError, name_chains
from tem_torch.layout import Position, tensors_of
from tem_torch.state import ChainState

NAN_GRADIENT_ADVICE = (
    "Autograd gives that at a kink such as sqrt(0), through the unused branch of torch.where, and "
    "where exp overflows. Start beside the kink or nearer the bulk, or smooth the formula, as in "
    "sqrt(r + 1e-12)."
)
# Any other error is left alone, and the function is not called again.
_ABOUT_SHAPES = re.compile(r"size|shape|dim|\d-?D|index|element|one value|scalar|unpack|zip", re.I)
# Results that agree to this share differ by rounding, even in half precision.
_SAME = 0.02
_FOR_ONE_POINT = (
    "The function was given all chains at once, as (chains, *event), but works on a single point. "
    "Give the kernel batched=False."
)
_REFUSED_POINT = (
    "If the target ends where this fails, give the kernel truncation=tt.Box(low, high, "
    "support=True): a torch distribution has refused a point that a chain reached. For a support "
    "of another shape, give the distribution validate_args=False, return inf outside, and use "
    "MALA or MALT."
)


@contextlib.contextmanager
def advising(drift_fn: DriftFn, start: Position) -> Iterator[None]:
    """The function's error keeps its type and its traceback, and gains the way round."""
    try:
        yield
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        has_text = len(error.args) == 1 and isinstance(error.args[0], str)
        if has_text and (advice := _advice(error, drift_fn, start)) and advice not in str(error):
            error.args = (f"{advice}\n{error.args[0]}",)
        raise


def _advice(error: Exception, drift_fn: DriftFn, start: Position) -> str | None:
    modules = [
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    if DriftFn.__module__ not in modules[:-1] or is_device_failure(error):
        return None
    if "batched=False" in str(error) or not _ABOUT_SHAPES.search(str(error)):
        return None
    x, single = drift_fn.layout.flatten(start), copy.copy(drift_fn)
    single.batched = False
    if not _works(drift_fn, x):
        return _FOR_ONE_POINT if _works(single, x) else None
    validates = modules[-1] in ("torch.distributions.distribution", "torch.distributions.utils")
    return _REFUSED_POINT if validates and isinstance(error, ValueError) else None


def require_batched(drift_fn: DriftFn, start: Position) -> None:
    """With as many chains as coordinates, a function of one point can take chains for those."""
    square = all(part.shape[1:2] == part.shape[:1] for part in tensors_of(start))
    x = drift_fn.layout.flatten(start)
    if not (square and drift_fn.batched and len(x) > 1 and has_values(x)) or drift_fn.chain_args:
        return
    x, single = nearby(x, 1.0), copy.copy(drift_fn)
    single.batched = False

    def values(points: torch.Tensor) -> torch.Tensor:
        parts = [each for each in drift_fn.guarded(points) if each is not None]
        return torch.column_stack(parts)

    def is_as_first(rows: torch.Tensor) -> bool:
        slack = _SAME * first.abs().nan_to_num(0, 0).max()
        return not ((rows - first).abs() > slack).any()

    with borrowed_generators():
        first = values(x)
        follows_rows = is_as_first(values(x.roll(1, 0)).roll(-1, 0)) or not is_as_first(values(x))
    if not follows_rows and _works(single, x):
        raise ValueError(_FOR_ONE_POINT)


def _works(drift_fn: DriftFn, x: torch.Tensor) -> bool:
    with contextlib.suppress(Exception), borrowed_generators():
        drift_fn(x)
        return True
    return False


def start_error(
    drift_fn: DriftFn, state: ChainState, failed: torch.Tensor
) -> DivergenceError | None:
    """For the chains that have `failed` at once, if the function is not finite where they are."""
    with borrowed_generators():
        drift, energy = drift_fn.guarded(drift_fn.layout.flatten(state.position))
    steep = failed & ~drift.isfinite().all(-1)
    value = "NaN" if drift[steep].isnan().any() else "infinite"
    if energy is not None and (outside := failed & ~energy.isfinite()).any():
        value = "infinite" if energy[outside].isinf().all() else "not finite"
        cause = (
            f"The energy is {value} at x0 in {int(outside.sum())} of {len(outside)} chains. Start "
            "every chain inside the target, where the energy is finite."
        )
    elif not steep.any():
        return None
    elif energy is None:
        cause = f"The {drift_fn.given_name} is {value} at x0. Start every chain where it is finite."
    else:
        cause = (
            f"The gradient is {value} at x0, in {name_chains(steep)}, though the energy is finite "
            f"there. {NAN_GRADIENT_ADVICE}"
        )
    message = (
        f"{cause} Step {state.step} fails in {name_chains(failed)}, at any step size. With "
        'nonfinite="flag" the other chains carry on.'
    )
    return StartError(message, state, state.step, failed.nonzero()[:, 0].tolist())
