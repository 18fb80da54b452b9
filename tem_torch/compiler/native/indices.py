"""Index arithmetic in symbols, so that views compose into plain addresses.

An index is an int, or a sum of multiples of atoms. Every atom lies in `range(atom.size)`.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple


class Symbol(NamedTuple):
    name: Hashable
    size: int


class Division(NamedTuple):
    """The quotient of an index that is not negative, or else its remainder."""

    dividend: "Sum"
    divisor: int
    remainder: bool

    @property
    def size(self) -> int:
        return self.divisor if self.remainder else self.dividend.bounds()[1] // self.divisor + 1


Atom = Symbol | Division


class Sum:
    __slots__ = ("_hash", "constant", "terms")

    def __init__(self, terms: dict[Atom, int], constant: int) -> None:
        self.terms, self.constant = terms, constant
        self._hash = hash((frozenset(terms.items()), constant))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sum) and (self.terms, self.constant) == (
            other.terms,
            other.constant,
        )

    def bounds(self) -> tuple[int, int]:
        reaches = [factor * (atom.size - 1) for atom, factor in self.terms.items()]
        low, high = sum(r for r in reaches if r < 0), sum(r for r in reaches if r > 0)
        return self.constant + low, self.constant + high

    def __add__(self, other: "Index") -> "Index":
        if isinstance(other, int):
            return Sum(self.terms, self.constant + other) if other else self
        terms = dict(self.terms)
        for atom, factor in other.terms.items():
            terms[atom] = terms.get(atom, 0) + factor
        return _rejoined(terms, self.constant + other.constant)

    def __mul__(self, scale: int) -> "Index":
        if scale == 1:
            return self
        return _sum({atom: scale * f for atom, f in self.terms.items()}, scale * self.constant)

    __radd__, __rmul__ = __add__, __mul__

    def __divmod__(self, divisor: int) -> tuple["Index", "Index"]:
        whole = {atom: f // divisor for atom, f in self.terms.items() if f % divisor == 0}
        rest = Sum({atom: f for atom, f in self.terms.items() if f % divisor}, self.constant)
        low, high = rest.bounds()
        carried = low // divisor
        quotient = _sum(whole, carried)
        rest = Sum(rest.terms, rest.constant - carried * divisor)
        if high // divisor == carried:
            return quotient, _sum(rest.terms, rest.constant)
        parts = (Sum({Division(rest, divisor, remainder): 1}, 0) for remainder in (False, True))
        return quotient + next(parts), next(parts)


Index = Sum | int


def _sum(terms: dict[Atom, int], constant: int) -> Index:
    terms = {atom: factor for atom, factor in terms.items() if factor}
    return Sum(terms, constant) if terms else constant


def _rejoined(terms: dict[Atom, int], constant: int) -> Index:
    """With `i` in place of `n·(i // n) + i % n`."""
    for atom, factor in terms.items():
        if isinstance(atom, Division) and atom.remainder and factor:
            quotient = atom._replace(remainder=False)
            if terms.get(quotient) == factor * atom.divisor:
                return _sum(terms | {atom: 0, quotient: 0}, constant) + atom.dividend * factor
    return _sum(terms, constant)


def symbol(name: Hashable, size: int) -> Index:
    return Sum({Symbol(name, size): 1}, 0) if size > 1 else 0


def axes_of(shape: Sequence[int]) -> list[Index]:
    """An index into `shape`, in symbols that are named by their axes' numbers."""
    return [symbol(axis, size) for axis, size in enumerate(shape)]


def divided(index: Index, divisor: int) -> tuple[Index, Index]:
    return divmod(index, divisor) if isinstance(index, int) else index.__divmod__(divisor)


def substituted(index: Index, values: Sequence[Index]) -> Index:
    """With `values[k]` in place of the symbol named `k`."""
    if isinstance(index, int):
        return index
    total: Index = index.constant
    for atom, factor in index.terms.items():
        if isinstance(atom, Symbol):
            value = values[atom.name]  # type: ignore[call-overload]
        else:
            value = divided(substituted(atom.dividend, values), atom.divisor)[atom.remainder]
        total = total + value * factor
    return total


def atoms_in(index: Index) -> Iterator[Atom]:
    for atom in () if isinstance(index, int) else index.terms:
        yield atom
        if isinstance(atom, Division):
            yield from atoms_in(atom.dividend)


def names_in(indices: Sequence[Index]) -> set[Hashable]:
    return {atom.name for index in indices for atom in atoms_in(index) if isinstance(atom, Symbol)}


def row_major(shape: Sequence[int]) -> tuple[int, ...]:
    strides = [1]
    for size in reversed(shape):
        strides.append(strides[-1] * size)
    return tuple(strides[-2::-1])


def flattened(indices: Sequence[Index], strides: Sequence[int]) -> Index:
    total: Index = 0
    for index, stride in zip(indices, strides, strict=True):
        total = total + index * stride
    return total


def unflattened(flat: Index, shape: Sequence[int], strides: Sequence[int]) -> list[Index]:
    """For strides that leave no gaps, in any order."""
    indices: list[Index] = [0] * len(shape)
    for axis in sorted(range(len(shape)), key=lambda axis: -strides[axis]):
        if shape[axis] > 1:
            indices[axis], flat = divided(flat, strides[axis])
    return indices
