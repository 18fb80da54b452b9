"""Rules for Fourier transforms, as small matrix products joined by Cooley and Tukey's rule."""

import math
from collections.abc import Sequence

import torch

from tem_torch.compiler.native.arrays import Array, constant, replaced
from tem_torch.compiler.native.complex_arrays import Complex
from tem_torch.compiler.native.rules.table import COMPLEX_RULES, Site, rule

# Longer transforms are split. Torch takes those with a large prime factor.
_LONGEST_DIRECT, _LARGEST_PRIME = 16, 64


def _split(length: int) -> int:
    """The factor that is nearest to its square root, from below."""
    return next(each for each in range(math.isqrt(length), 0, -1) if length % each == 0)


def _has_small_factors(length: int) -> bool:
    first = _split(length)
    if length <= _LARGEST_PRIME or first == 1:
        return length <= _LARGEST_PRIME
    return _has_small_factors(first) and _has_small_factors(length // first)


def _waves(site: Site, shape: tuple[int, int], length: int, sign: int, trailing: int) -> Complex:
    """`exp(sign·2πi·j·k / length)` at (j, k)."""
    rows, columns = (torch.arange(size, device="cpu") for size in shape)
    angles = (rows[:, None] * columns % length).double() * (sign * 2 * math.pi / length)
    parts = (
        each.where(each.abs() > 1e-15, 0).view(*shape, *[1] * trailing)
        for each in (angles.cos(), angles.sin())
    )
    return Complex(*(site.context.tensor(each.to(site.dtype.to_real())) for each in parts))


def _transformed(site: Site, z: Complex, axis: int, length: int, sign: int, kept: int) -> Complex:
    """The first `kept` terms of the transform of `z`, with zeros after it up to `length`."""
    shape, first = z.shape, _split(length)
    trailing = len(shape) - 1 - axis
    if length <= _LONGEST_DIRECT or first == 1:
        waves = _waves(site, (shape[axis], kept), length, sign, trailing)
        summed = z.product(waves, lambda x, wave: (x.unsqueeze(axis + 1) * wave).sum(axis))
        return summed.map(lambda part: part.reshape(replaced(shape, axis, kept)))
    whole, second = replaced(shape, axis, length), length // first
    z = z.map(lambda part: constant(0, part.dtype).expand(whole).put_along(axis, part, 0))
    z = z.map(lambda part: part.reshape((*shape[:axis], first, second, *shape[axis + 1 :])))
    z = _transformed(site, z, axis, first, sign, first)
    z = z * _waves(site, (first, second), length, sign, trailing)
    z = _transformed(
        site, z.map(lambda part: part.transpose(axis, axis + 1)), axis, second, sign, second
    )
    return z.map(lambda part: part.reshape(whole).narrow(axis, 0, kept))


def _along(
    site: Site,
    z: Complex,
    axes: Sequence[int],
    lengths: Sequence[int],
    normalization: int,
    sign: int,
) -> Complex | None:
    """Torch numbers its normalisations by the power of the size's square root that divides."""
    if not all(_has_small_factors(lengths[axis]) for axis in axes):
        return None
    for axis in axes:
        z = _transformed(site, z, axis, lengths[axis], sign, site.shape[axis])
    scale = math.prod(lengths[axis] for axis in axes) ** (-normalization / 2)
    return z.map(lambda part: part * scale)


@rule("_fft_c2c", table=COMPLEX_RULES)
def _complex_to_complex(
    site: Site, z: Complex, axes: Sequence[int], normalization: int, forward: bool
) -> Complex | None:
    return _along(site, z, axes, z.shape, normalization, -1 if forward else 1)


@rule("_fft_r2c", table=COMPLEX_RULES)
def _real_to_complex(
    site: Site, x: Array, axes: Sequence[int], normalization: int, _onesided: bool
) -> Complex | None:
    return _along(site, Complex.of(x, x.dtype), axes[::-1], x.shape, normalization, -1)


@rule("_fft_c2r", table=COMPLEX_RULES)
def _complex_to_real(
    site: Site, z: Complex, axes: Sequence[int], normalization: int, length: int
) -> Complex | None:
    """A term that also stands for its missing conjugate counts twice. The real part is taken."""
    last, terms = axes[-1], torch.arange(length // 2 + 1, device="cpu")
    counts = (2 - (2 * terms % length == 0).int()).to(site.dtype)
    counted = site.context.tensor(counts.view(-1, *[1] * (len(z.shape) - 1 - last)))
    z = z.map(lambda part: part.narrow(last, 0, len(terms)) * counted)
    return _along(site, z, axes, site.shape, normalization, 1)
