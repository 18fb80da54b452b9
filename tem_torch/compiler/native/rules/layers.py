"""Rules for the normalisation layers, and for attention."""

import math
from collections.abc import Sequence
from typing import Any

from tem_torch.compiler.native.arrays import Array, position, where
from tem_torch.compiler.native.indices import divided
from tem_torch.compiler.native.rules.linalg import product
from tem_torch.compiler.native.rules.pointwise import exp, log, sqrt
from tem_torch.compiler.native.rules.reductions import mean
from tem_torch.compiler.native.rules.table import Site, rule


def _moments(x: Array, axes: Sequence[int], eps: float) -> tuple[Array, Array]:
    """The mean, and the reciprocal of the standard deviation."""
    center = mean(x, axes)
    return center, 1 / sqrt(mean((x - center) * (x - center), axes) + eps)


def _normalised(x: Array, center: Array, scale: Array, weight: Any, bias: Any) -> list[Array]:
    return [(x - center) * scale * (weight or 1) + (bias or 0), center, scale]


def _normalised_backward(
    grad: Array,
    x: Array,
    center: Array,
    scale: Array,
    weight: Any,
    axes: Sequence[int],
    shared: Sequence[int],
) -> list[Array]:
    """The moments were taken over `axes`, if any, and the weights are `shared` along others."""
    standard, slope = (x - center) * scale, grad * (weight or 1)
    if axes:
        slope = slope - mean(slope, axes) - standard * mean(slope * standard, axes)
    return [slope * scale, (grad * standard).sum(*shared), grad.sum(*shared)]


def _each(values: Sequence[Array | None], *shape: int) -> list[Any]:
    return [each.reshape(shape) if each and 0 not in each.shape else None for each in values]


@rule("native_layer_norm")
def _layer_norm(site: Site, x: Array, shape: Any, weight: Any, bias: Any, eps: float) -> Any:
    return _normalised(x, *_moments(x, range(-len(shape), 0), eps), weight, bias)


@rule("native_layer_norm_backward")
def _layer_norm_backward(
    site: Site,
    grad: Array,
    x: Array,
    shape: Any,
    center: Array,
    scale: Array,
    weight: Any,
    *_rest: Any,
) -> list[Array]:
    axes, batch = range(-len(shape), 0), range(x.ndim - len(shape))
    return _normalised_backward(grad, x, center, scale, weight, axes, batch)


def _in_groups(x: Array, groups: int, *per_channel: Array | None) -> list[Any]:
    grouped = groups, x.shape[1] // groups
    return [
        x.reshape((x.shape[0], *grouped, *x.shape[2:])),
        *_each(per_channel, *grouped, *[1] * (x.ndim - 2)),
    ]


@rule("native_group_norm")
def _group_norm(site: Site, x: Array, weight: Any, bias: Any, *sizes: Any) -> list[Array]:
    *_, groups, eps = sizes
    x, weight, bias = _in_groups(x, groups, weight, bias)
    return _normalised(x, *_moments(x, range(2, x.ndim), eps), weight, bias)


@rule("native_group_norm_backward")
def _group_norm_backward(
    site: Site, grad: Array, x: Array, center: Array, scale: Array, weight: Any, *sizes: Any
) -> list[Array]:
    x, weight = _in_groups(x, sizes[3], weight)
    center, scale = _each([center, scale], *x.shape[:2], *[1] * (x.ndim - 2))
    axes, shared = range(2, x.ndim), [0, *range(3, x.ndim)]
    return _normalised_backward(grad.reshape(x.shape), x, center, scale, weight, axes, shared)


def _per_channel(x: Array, *values: Array | None) -> list[Any]:
    return _each(values, x.shape[1], *[1] * (x.ndim - 2))


@rule("native_batch_norm")
def _batch_norm(site: Site, x: Array, *arguments: Any) -> list[Array] | None:
    """Instance norm is this too, in training mode, with the batch among the channels."""
    weight, bias, center, variance = _per_channel(x, *arguments[:4])
    training, _momentum, eps = arguments[4:]
    if not training:
        return _normalised(x, center, 1 / sqrt(variance + eps), weight, bias)
    if center:  # It would update its running moments.
        return None
    return _normalised(x, *_moments(x, [0, *range(2, x.ndim)], eps), weight, bias)


@rule("native_batch_norm_backward")
def _batch_norm_backward(site: Site, grad: Array, x: Array, *arguments: Any) -> list[Array]:
    weight, running, variance, center, scale = _per_channel(x, *arguments[:5])
    (training, eps), others = arguments[5:7], [0, *range(2, x.ndim)]
    if not training:
        center, scale = running, 1 / sqrt(variance + eps)
    return _normalised_backward(grad, x, center, scale, weight, others * training, others)


def _for_each_head(shared: Array, heads: int) -> Array:
    """Several heads may share one key and value."""
    group = heads // shared.shape[1]
    return shared.along(1, heads, lambda head: divided(head, group)[0])


def _attention_weights(
    query: Array, key: Array, causal: bool, mask: Array | None, scale: float
) -> tuple[Array, Array]:
    """And the logarithm of their normaliser. A query that may see no key gets zeros."""
    scores = product(query, _for_each_head(key, query.shape[1]).transpose()) * scale + (mask or 0)
    if causal:
        scores = where(position(scores.shape, 3) <= position(scores.shape, 2), scores, -math.inf)
    top = scores.reduce("max", [-1])
    top = where(top.eq(-math.inf), 0, top)
    weights = exp(scores - top)
    total = where(weights.sum(-1).eq(0), 1, weights.sum(-1))
    return weights * (1 / total), top + log(total)


def _scale_for(query: Array, scale: float | None) -> float:
    return 1 / math.sqrt(query.shape[-1]) if scale is None else scale


@rule("_scaled_dot_product_flash_attention_for_cpu")
def _attention(
    site: Site,
    query: Array,
    key: Array,
    value: Array,
    _dropout: float = 0,
    causal: bool = False,
    *,
    attn_mask: Array | None = None,
    scale: float | None = None,
) -> list[Array]:
    weights, normaliser = _attention_weights(
        query, key, causal, attn_mask, _scale_for(query, scale)
    )
    return [product(weights, _for_each_head(value, query.shape[1])), normaliser]


@rule("_scaled_dot_product_flash_attention_for_cpu_backward")
def _attention_backward(
    site: Site,
    grad: Array,
    query: Array,
    key: Array,
    value: Array,
    result: Array,
    _normaliser: Array,
    _dropout: float,
    causal: bool,
    *,
    attn_mask: Array | None = None,
    scale: float | None = None,
) -> list[Array]:
    """The weights are the forward pass's own nodes, and so are not computed again."""
    heads, scale = query.shape[1], _scale_for(query, scale)
    weights, _ = _attention_weights(query, key, causal, attn_mask, scale)
    of_weights = product(grad, _for_each_head(value, heads).transpose())
    of_scores = weights * (of_weights - (grad * result).sum(-1)) * scale
    shared = product(of_scores.transpose(), query), product(weights.transpose(), grad)
    grouped = (key.shape[0], key.shape[1], heads // key.shape[1])
    return [
        product(of_scores, _for_each_head(key, heads)),
        *(each.reshape(grouped + each.shape[2:]).sum(2) for each in shared),
    ]
