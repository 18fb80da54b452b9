"""The noise stream in torch operations, for any device."""

import math

import torch

from tem_torch.compiler.random.threefry import step_keys, threefry, uniform


def _uniform(words: tuple[torch.Tensor, ...], dtype: torch.dtype) -> torch.Tensor:
    return uniform([(word.to(torch.int64) & 0xFFFFFFFF).to(dtype) for word in words])


def normals(address: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    """(steps, chains, 2·pairs) of them, for a `like` of (steps, chains, pairs), and in its dtype.

    The `address` is a tensor, so that one compiled graph serves every seed and step.
    """
    (steps, chains, pairs), dtype = like.shape, like.dtype

    def count(start: torch.Tensor | int, size: int) -> torch.Tensor:
        return start + torch.arange(size, device=address.device)

    keys = step_keys(address, count(address[2], steps)[:, None, None], dtype == torch.float64)
    counter = count(address[4], chains).int()[:, None], count(0, pairs).int()
    words = [threefry(*key, *counter) for key in keys]
    u, v = (_uniform(each, dtype) for each in zip(*words, strict=True))
    radius, angle = torch.sqrt(-2 * torch.log(u)), 2 * math.pi * (v - 0.5)
    return torch.stack([radius * torch.cos(angle), radius * torch.sin(angle)], -1).flatten(-2)
