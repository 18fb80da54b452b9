"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).

A word is an int32 tensor here and a uint32 in the Numba loop, which supplies its own
`add`, `xor` and `rotate`. The cipher itself is written once, for both.
"""

from typing import Any

Word = Any

_KEY_PARITY = 0x1BD11BDA


def add(a: Word, b: Word) -> Word:
    return a + b


def xor(a: Word, b: Word) -> Word:
    return a ^ b


def rotate(word: Word, bits: int) -> Word:
    # Torch shifts signed words, so the copies of the sign bit are masked away.
    return (word << bits) | ((word >> (32 - bits)) & ((1 << bits) - 1))


def four_rounds(x0: Word, x1: Word, rotations: tuple[int, int, int, int]) -> tuple[Word, Word]:
    for bits in rotations:
        x0 = add(x0, x1)
        x1 = xor(rotate(x1, bits), x0)
    return x0, x1


def threefry(key0: Word, key1: Word, counter0: Word, counter1: Word) -> tuple[Word, Word]:
    """Encrypt a two-word counter under a two-word key."""
    key2 = xor(xor(key0, key1), _KEY_PARITY)
    odd, even = (13, 15, 26, 6), (17, 29, 16, 24)
    x0, x1 = four_rounds(add(counter0, key0), add(counter1, key1), odd)
    x0, x1 = four_rounds(add(x0, key1), add(x1, add(key2, 1)), even)
    x0, x1 = four_rounds(add(x0, key2), add(x1, add(key0, 2)), odd)
    x0, x1 = four_rounds(add(x0, key0), add(x1, add(key1, 3)), even)
    x0, x1 = four_rounds(add(x0, key1), add(x1, add(key2, 4)), odd)
    return add(x0, key2), add(x1, add(key0, 5))
