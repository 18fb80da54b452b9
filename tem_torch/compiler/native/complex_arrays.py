"""A complex array, as its two real parts."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from tem_torch.compiler.native.arrays import Array, constant, constant_value, stack


@dataclass(frozen=True)
class Complex:
    real: Array
    imag: Array

    @classmethod
    def of(cls, value: "Complex | Array | complex", dtype: torch.dtype) -> "Complex":
        """With parts of that `dtype`."""
        if isinstance(value, Complex):
            return value.map(lambda part: part.to(dtype))
        if isinstance(value, Array):
            return cls(value.to(dtype), constant(0, dtype).expand(value.shape))
        return cls(constant(value.real, dtype), constant(value.imag, dtype))

    @classmethod
    def of_pairs(cls, pairs: Array) -> "Complex":
        return cls(*(pairs.view(pairs.shape[:-1], lambda *i, n=n: [*i, n]) for n in (0, 1)))

    def paired(self) -> Array:
        """As torch stores it."""
        return stack([self.real, self.imag], -1)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.real.shape

    def map(self, function: Callable[[Array], Array]) -> "Complex":
        return Complex(function(self.real), function(self.imag))

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __neg__(self) -> "Complex":
        return self.map(Array.__neg__)

    def __mul__(self, other: "Complex") -> "Complex":
        return self.product(other, Array.__mul__)

    def product(self, other: "Complex", times: Callable[[Array, Array], Array]) -> "Complex":
        """`times` is any product of real arrays. A real factor takes half of the work."""
        if constant_value(other.imag.node) == 0:
            return self.map(lambda part: times(part, other.real))
        if constant_value(self.imag.node) == 0:
            return other.map(lambda part: times(self.real, part))
        return Complex(
            times(self.real, other.real) - times(self.imag, other.imag),
            times(self.real, other.imag) + times(self.imag, other.real),
        )
