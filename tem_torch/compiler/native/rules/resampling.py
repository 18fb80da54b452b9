"""Rules for upsampling and adaptive means, each of which is a linear map along each axis in turn.

The maps are read off torch's own operation, so its conventions need no formula here.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from tem_torch.compiler.native.arrays import Array, replaced
from tem_torch.compiler.native.indices import Index
from tem_torch.compiler.native.rules.table import RULES, Site

# An axis's map is first found as a dense matrix, of at most this many elements.
_LARGEST_MAP = 2**23


def _matrix(
    name: str,
    axis: int,
    old: Sequence[int],
    new: Sequence[int],
    options: Sequence[Any],
    dtype: torch.dtype,
) -> torch.Tensor:
    """(new, old), from images that are constant along the other axes."""
    flags = [each for each in options if isinstance(each, bool)]
    scales = [each if other == axis else None for other, each in enumerate(options[len(flags) :])]
    basis = torch.eye(old[axis], dtype=dtype, device="cpu")
    basis = basis.view(-1, 1, *replaced([1] * len(old), axis, old[axis]))
    # With antialiasing, torch goes wrong on an image that is one pixel wide.
    sizes, output = (replaced([2] * len(old), axis, each[axis]) for each in (old, new))
    operation = getattr(torch.ops.aten, name).default
    images = operation(basis.expand(-1, 1, *sizes).contiguous(), output, *flags, *scales)
    matrix: torch.Tensor = images.movedim(2 + axis, 1).flatten(2)[..., 0].T
    return matrix


def _mapped(site: Site, x: Array, axis: int, matrix: torch.Tensor) -> Array:
    """Each row has only a few taps, so they are looked up."""
    used = matrix != 0
    count = max(1, int(used.sum(1).max()))
    taps = used.int().argsort(dim=1, descending=True, stable=True)[:, :count]
    weights = matrix.gather(1, taps)
    # A row with fewer taps repeats its first, so that no other pixel's NaN can reach it.
    taps = taps.where(weights != 0, taps[:, :1])
    trailing = (1,) * (x.ndim - 1 - axis)
    lookup, weight = (
        site.context.tensor(e.contiguous().view(*e.shape, *trailing)) for e in (taps, weights)
    )

    def places(*index: Index) -> list[Any]:
        return [*index[:axis], lookup, *index[axis + 2 :]]

    taken = x.take((*x.shape[:axis], *taps.shape, *x.shape[axis + 1 :]), places)
    terms = taken if (weights == 1).all() else taken * weight
    return terms.sum(axis + 1).reshape(replaced(x.shape, axis, len(matrix)))


def _resampled(
    name: str, count: int, backward: bool, site: Site, x: Array, *arguments: Any
) -> Array | None:
    old, new = (
        shape[-count:] for shape in ((site.shape, x.shape) if backward else (x.shape, site.shape))
    )
    if max(size * max(size, other) for size, other in zip(old, new, strict=True)) > _LARGEST_MAP:
        return None
    options = [each for each in arguments if not isinstance(each, tuple | Array)]
    for axis in range(count):
        matrix = _matrix(name, axis, old, new, options, site.dtype)
        x = _mapped(site, x, x.ndim - count + axis, matrix.T if backward else matrix)
    return x


_DIMENSIONS: dict[str, int] = {
    **{
        f"{kind}{n}d": n
        for kind in ("upsample_nearest", "_upsample_nearest_exact")
        for n in (1, 2, 3)
    },
    **{"upsample_linear1d": 1, "upsample_bilinear2d": 2, "upsample_trilinear3d": 3},
    **{"upsample_bicubic2d": 2, "_upsample_bilinear2d_aa": 2, "_upsample_bicubic2d_aa": 2},
    **{"_adaptive_avg_pool2d": 2, "_adaptive_avg_pool3d": 3},
}
for _name, _count in _DIMENSIONS.items():
    RULES[_name] = functools.partial(_resampled, _name, _count, False)
    RULES[f"{_name}_backward"] = functools.partial(_resampled, _name, _count, True)
