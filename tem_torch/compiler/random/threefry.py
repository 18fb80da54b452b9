"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

A word is an int32: a tensor, or a value of the code that is being compiled. The cipher is written
once, for both.
"""

from typing import Any, TypeVar, cast

import torch

from tem_torch.compiler.jit.values import Value, intrinsic

Word = Any
Digit = TypeVar("Digit")

_KEY_PARITY = 0x1BD11BDA
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_STREAM_SHIFT = 24


def _rotate(word: Word, bits: int) -> Word:
    if isinstance(word, Value):
        return intrinsic("fshl", word, word, bits)
    # Torch shifts signed words, so the copies of the sign bit are masked away.
    return (word << bits) | ((word >> (32 - bits)) & ((1 << bits) - 1))


def threefry(key0: Word, key1: Word, counter0: Word, counter1: Word) -> tuple[Word, Word]:
    """Encrypt a two-word counter under a two-word key."""
    keys = key0, key1, key0 ^ key1 ^ _KEY_PARITY
    x0, x1 = counter0 + key0, counter1 + key1
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            x0 = x0 + x1
            x1 = _rotate(x1, bits) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


def step_keys(address: Any, step: Any, refined: bool) -> list[tuple[Word, Word]]:
    """The key of a step's leading bits and, if `refined`, that of 32 more.

    `address` is as for `draw`, and like `step` is made of int64.
    """
    seed = address[0].to(torch.int32), address[1].to(torch.int32)
    low = step.to(torch.int32)
    high = ((step >> 32) + (address[3] << _STREAM_SHIFT)).to(torch.int32)
    return [threefry(*seed, low, word) for word in ([high, ~high] if refined else [high])]


def uniform(digits: list[Digit]) -> Digit:
    """A number in (0, 1], from words as unsigned floats, the leading one first."""
    fraction: Any = 0.5
    for digit in reversed(digits):
        fraction = (digit + fraction) * 2.0**-32
    return cast(Digit, fraction)
