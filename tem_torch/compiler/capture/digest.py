"""Tells whether a tensor's values have changed, where a copy would be too large.

Its `_version` would not do: that counts writes which change nothing, and misses those through
`.data`, through NumPy, and to an inference tensor.
"""

import torch

from tem_torch._util.internals import has_values

# A prime, so that the rows of a usual shape do not all fall on the same sums.
_SUMS = 16381
_WORDS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def digest_of(tensor: torch.Tensor) -> torch.Tensor:
    """Its bits, in rows that are added up. Integers wrap round, so the order does not matter."""
    if not (has_values(tensor) and tensor.numel()):
        return torch.empty(0, device="cpu")
    tensor = tensor.detach()[tuple(slice(None if stride else 1) for stride in tensor.stride())]
    tensor = tensor.resolve_conj().resolve_neg()
    tensor = torch.view_as_real(tensor) if tensor.is_complex() else tensor
    in_memory = tensor.permute(sorted(range(tensor.ndim), key=tensor.stride, reverse=True))
    words = in_memory.reshape(-1).view(_WORDS[tensor.itemsize])
    whole = len(words) - len(words) % _SUMS
    if not whole:
        return words.clone()
    return torch.cat([words[:whole].view(-1, _SUMS).sum(0, dtype=words.dtype), words[whole:]])
