"""Kernels whose next state is a projected Gaussian of `x` alone."""

from typing import Any, ClassVar

import torch
from torch.distributions import Distribution

from tem_torch._util.isolation import untraced
from tem_torch.autodiff.transition import transition_from
from tem_torch.kernels.base import Kernel, learnable_of, settings_of
from tem_torch.layout import describe_shape
from tem_torch.scheme.euler import EulerScheme
from tem_torch.state import ChainState


class EulerKernel(Kernel):
    scheme: ClassVar[EulerScheme]

    @untraced
    def transition(self, x: torch.Tensor | ChainState, *args: Any) -> Distribution:
        """The law of the next state, with batch shape `(chains,)` and the event shape of `x`.

        `x` is projected on the region first, as the start of a run is. A state supplies its step
        count and what it has learnt. `args` follow `x` in the call of the potential or drift.
        """
        position, settings = x.position if isinstance(x, ChainState) else x, settings_of(self)
        if not isinstance(position, torch.Tensor):
            raise TypeError(
                "transition needs one tensor of shape (chains, *event), got "
                f"{describe_shape(position)}, because a torch distribution has no other values. "
                "For a dict, use kernel.step."
            )
        # The seed serves only the choice of an automatic region, which is thus the same each time.
        state = settings.adopt(x) if isinstance(x, ChainState) else self.init(x, seed=0)
        return transition_from(settings, learnable_of(self), state, position, args, repr(self))
