"""The noise stream in torch operations, for any device."""

import math

import torch

from tem_torch.noise.threefry import threefry


def _uniform(high: torch.Tensor, low: torch.Tensor | None, dtype: torch.dtype) -> torch.Tensor:
    def unsigned(word: torch.Tensor) -> torch.Tensor:
        return (word.to(torch.int64) & 0xFFFFFFFF).to(dtype)

    fraction = 0.5 if low is None else (unsigned(low) + 0.5) * 2.0**-32
    return (unsigned(high) + fraction) * 2.0**-32


def normals(
    address: torch.Tensor, steps: int, chains: int, pairs: int, dtype: torch.dtype
) -> torch.Tensor:
    """Normals of shape (steps, chains, 2 * pairs).

    `address` holds the seed's two words, the first step, the stream and the first chain. It is
    a tensor so that one compiled graph serves every seed and step.
    """

    def count(start: torch.Tensor | int, size: int) -> torch.Tensor:
        return start + torch.arange(size, device=address.device)

    seed = address[0].int(), address[1].int()
    step = count(address[2], steps)[:, None, None]
    low, high = step.int(), ((step >> 32) + (address[3] << 24)).int()
    counter = count(address[4], chains).int()[:, None], count(0, pairs).int()
    coarse = threefry(*threefry(*seed, low, high), *counter)
    fine = (None, None)
    if dtype == torch.float64:
        fine = threefry(*threefry(*seed, low, ~high), *counter)
    u, v = _uniform(coarse[0], fine[0], dtype), _uniform(coarse[1], fine[1], dtype)
    radius, angle = torch.sqrt(-2 * torch.log(u)), 2 * math.pi * (v - 0.5)
    return torch.stack([radius * torch.cos(angle), radius * torch.sin(angle)], -1).flatten(-2)
