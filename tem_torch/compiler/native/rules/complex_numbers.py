"""Rules for the complex arithmetic that surrounds a Fourier transform. Torch does any other."""

import functools
from collections.abc import Callable
from typing import Any

from tem_torch.compiler.native.arrays import Array, where
from tem_torch.compiler.native.complex_arrays import Complex
from tem_torch.compiler.native.rules import linalg, movement, reductions  # noqa: F401  For `RULES`.
from tem_torch.compiler.native.rules.pointwise import atan2, cos, exp, hypot, sin
from tem_torch.compiler.native.rules.table import COMPLEX_RULES, RULES, Site


def _size(z: Complex) -> Array:
    return hypot(z.real, z.imag)


def _sign(z: Complex) -> Complex:
    size = where(_size(z).eq(0), 1, _size(z))
    return z.map(lambda part: part / size)


def _divided(z: Complex, w: Complex) -> Complex:
    """Through the divisor's size, whose square might overflow."""
    turned = z * w.map(lambda part: part / _size(w)).conjugate()
    return turned.map(lambda part: part / _size(w))


def _polar(size: Array, angle: Array) -> Complex:
    return Complex(size * cos(angle), size * sin(angle))


# Their arguments, numbers included, arrive as complex arrays.
_FORMULAS: dict[str, Callable[..., Any]] = {
    "add": lambda z, w, alpha=None: z + (w * alpha if alpha else w),
    "sub": lambda z, w, alpha=None: z + -(w * alpha if alpha else w),
    "rsub": lambda z, w, alpha=None: w + -(z * alpha if alpha else z),
    "mul": lambda z, w: z * w,
    "div": _divided,
    "neg": lambda z: -z,
    "abs": _size,
    "sgn": _sign,
    "angle": lambda z: atan2(z.imag, z.real),
    "exp": lambda z: _polar(exp(z.real), z.imag),
    "_conj_physical": Complex.conjugate,
    "complex": lambda x, y: Complex(x.real, y.real),
    "polar": lambda size, angle: _polar(size.real, angle.real),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), lambda z, w: z.product(w, linalg.product)),
}


def _with_casts(formula: Callable[..., Any], site: Site, *args: Any, **kwargs: Any) -> Any:
    cast = functools.partial(Complex.of, dtype=site.dtype.to_real())
    return formula(*map(cast, args), **{name: cast(each) for name, each in kwargs.items()})


def _by_parts(name: str, numbers: tuple[int, ...], site: Site, *args: Any, **kwargs: Any) -> Any:
    """Of a linear operation, whose arguments at the places `numbers` hold complex values."""
    real = site._replace(dtype=site.dtype.to_real())

    def part(value: Any, side: str) -> Any:
        if isinstance(value, tuple):
            return tuple(part(each, side) for each in value)
        return getattr(Complex.of(value, real.dtype), side)

    def of_side(side: str) -> Any:
        given = (part(each, side) if place in numbers else each for place, each in enumerate(args))
        return RULES[name](real, *given, **kwargs)

    parts = of_side("real"), of_side("imag")
    return None if None in parts else Complex(*parts)


COMPLEX_RULES.update({key: functools.partial(_with_casts, each) for key, each in _FORMULAS.items()})
for _names, _numbers in (
    (("clone", "_to_copy", "cat", "stack", "roll", "flip", "repeat", "sum", "mean"), (0,)),
    (("select_backward", "slice_backward", "index", "index_select", "gather"), (0,)),
    (("zeros_like", "new_zeros", "zero", "empty_like", "new_empty", "new_empty_strided"), ()),
    (("copy", "fill", "full", "full_like"), (1,)),
    (("where",), (1, 2)),
    (("masked_fill", "index_put", "_index_put_impl"), (0, 2)),
):
    COMPLEX_RULES.update({name: functools.partial(_by_parts, name, _numbers) for name in _names})
COMPLEX_RULES["constant_pad_nd"] = lambda site, z, widths, value=0: (
    None if value else _by_parts("constant_pad_nd", (0,), site, z, widths)
)
