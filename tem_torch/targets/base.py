"""What the targets share: a checked shape, a start, and quadrature."""

from collections.abc import Callable

import torch
from torch import nn

from tem_torch._util.checks import whole_number

Map = Callable[[torch.Tensor], torch.Tensor]
_GRID_POINTS = 200_001


def midpoints(low: float, high: float, count: int = _GRID_POINTS - 1) -> torch.Tensor:
    edges = torch.linspace(low, high, count + 1, dtype=torch.float64, device="cpu")
    return (edges[1:] + edges[:-1]) / 2


def expectation(f: Map, log_density: Map, low: float, high: float) -> torch.Tensor:
    """By the midpoint rule, over an interval at whose ends the density is negligible or even."""
    grid = midpoints(low, high)
    return (log_density(grid).softmax(0) * f(grid)).sum()


class GibbsTarget(nn.Module):
    event_shape: tuple[int, ...]

    def start(self, chains: int) -> torch.Tensor:
        """A batch at the origin."""
        return torch.zeros(whole_number("chains", chains, 1), *self.event_shape)

    def _checked(self, x: torch.Tensor) -> torch.Tensor:
        if x.shape[x.ndim - len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"{type(self).__name__} takes x of shape (chains, *{self.event_shape}), got "
                f"{tuple(x.shape)}. Its start(chains) gives such a batch."
            )
        return x

    def _filled(self, value: float | torch.Tensor) -> torch.Tensor:
        return torch.full(self.event_shape, float(value), dtype=torch.float64)
