"""Records a drift or an observer for the compilers."""

import abc

import torch

from tem_torch._util.devices import is_device_failure
from tem_torch.compiler.capture import Captured, capture
from tem_torch.compiler.capture.judge import Impure
from tem_torch.compiler.capture.libraries import is_users_own
from tem_torch.compiler.capture.repeats import Repeats  # Old pickles find it here.
from tem_torch.drift import DriftFn
from tem_torch.layout import tensors_of
from tem_torch.scheme.observer import Observer


class RecordsItself(abc.ABC):
    """A potential that is not for `capture` to call, such as a Pyro model's."""

    @abc.abstractmethod
    def capture(self, drift_fn: DriftFn, x: torch.Tensor) -> Captured:
        """As `capture_drift`."""


def records_itself(drift_fn: DriftFn) -> RecordsItself | None:
    owner = getattr(drift_fn.function, "__self__", None)
    return owner if isinstance(owner, RecordsItself) else None


def capture_drift(drift_fn: DriftFn, x: torch.Tensor, repeats: Repeats | None = None) -> Captured:
    """The results are the drift and, if it is known, the energy."""
    if owner := records_itself(drift_fn):
        return owner.capture(drift_fn, x)

    def force(x: torch.Tensor, time: torch.Tensor | None = drift_fn.time) -> list[torch.Tensor]:
        now = drift_fn.time
        drift_fn.set_time(time)
        try:
            return [each for each in drift_fn(x) if each is not None]
        finally:
            drift_fn.set_time(now)

    reach = drift_fn.potential, drift_fn.given_drift, *drift_fn.chain_args, None, *drift_fn.args
    waiting, drift_fn.stand_ins = drift_fn.stand_ins, []
    try:
        recorder = repeats.capture if repeats else capture
        return recorder(force, x, *reach, drift_fn.dtype, time=drift_fn.time)
    except Impure as error:
        drift_fn.stand_ins = waiting + error.stand_ins
        raise


def judge_observer(observer: Observer, x: torch.Tensor) -> None:
    """Once for each. Only a pure function may be compiled, or called on many draws at once."""
    if (function := observer.function) is None or observer.judged:
        return

    def observe(x: torch.Tensor) -> list[torch.Tensor]:
        return tensors_of(function(observer.layout.unflatten(x.clone())))

    observer.judged = True
    try:
        observer.captured = capture(observe, x, function)
    except Impure as error:
        observer.call_for_each_draw(error.stand_ins)
    except Exception as error:  # A fault of the recorder's only leaves the function to torch.
        if is_device_failure(error) or is_users_own(error):
            raise
