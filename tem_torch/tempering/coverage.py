"""Whether a reference reaches as far as the target's draws do."""

from typing import NamedTuple

import torch

from tem_torch.layout import Layout

_DRAWS, _DRAWN_ELEMENTS = 1024, 2**22
# A normal's 2% quantile lies 2.05 sds out, so this many times as far is 4 sds.
_TAIL, _REACH = 0.02, 1.95
_IQR_IN_SDS = 1.349
_SHARE_THAT_MATTERS = 0.01


class Coverage(NamedTuple):
    """How far the reference reaches in each coordinate, and its width. They are on the CPU."""

    low: torch.Tensor
    high: torch.Tensor
    scale: torch.Tensor

    @staticmethod
    def draws_for(size: int) -> int:
        return max(64, min(_DRAWS, _DRAWN_ELEMENTS // size))

    @classmethod
    def of(cls, samples: torch.Tensor, free: list[int]) -> "Coverage":
        """Draws may lie anywhere in the `free` coordinates."""
        ordered = samples[: cls.draws_for(samples.shape[1])].cpu().double().sort(0).values
        shares = _TAIL, 0.25, 0.5, 0.75, 1 - _TAIL
        low, lower, middle, upper, high = (ordered[int(each * len(ordered))] for each in shares)
        low, high = (middle + _REACH * (each - middle) for each in (low, high))
        low[free], high[free] = -torch.inf, torch.inf
        return cls(low, high, (upper - lower) / _IQR_IN_SDS)

    def complaint(self, draws: torch.Tensor, layout: Layout) -> str | None:
        """About the target's (..., d) `draws`, if more than a few lie beyond."""
        draws = draws.flatten(0, -2).cpu()
        beyond = ((draws < self.low) | (draws > self.high)).double().mean(0)
        if beyond[worst := int(beyond.argmax())] <= _SHARE_THAT_MATTERS:
            return None
        lowest, highest = draws[:, worst].aminmax()
        return (
            f"The reference does not cover the target: it keeps {layout.name_coordinate(worst)} "
            f"between {self.low[worst]:.3g} and {self.high[worst]:.3g}, but the draws range from "
            f"{lowest:.3g} to {highest:.3g}. Wells out there are likely to be missed, which puts "
            'the weights and log Z off. Give a wider reference, or use reference="auto".'
        )
