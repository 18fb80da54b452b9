"""Networks, images and large data, each as an energy in torch and as the same one in JAX."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import nn


class Model(NamedTuple):
    """`in_jax()` gives the energy there. `net` is set if convolutions do nearly all the work."""

    title: str
    energy: Callable
    in_jax: Callable
    x0: torch.Tensor
    step_size: float
    steps: int
    net: nn.Sequential | None = None


def total(x):
    return x.reshape(len(x), -1).sum(1)


def jax_modules(*tensors):
    import jax

    return jax, *(jax.numpy.asarray(each.detach().cpu().numpy()) for each in tensors)


def convolutional(title, x0, steps, *layers):
    net = nn.Sequential(*(part for each in layers for part in (nn.Conv2d(*each), nn.SiLU())))[:-1]

    def in_jax():
        jax, *weights = jax_modules(*net.parameters())

        def energy(x):
            y = x.transpose(0, 2, 3, 1)  # XLA prefers the channels last.
            for depth, (*_, stride, padding) in enumerate(layers):
                y = weights[2 * depth + 1] + jax.lax.conv_general_dilated(
                    jax.nn.silu(y) if depth else y,
                    weights[2 * depth].transpose(2, 3, 1, 0),
                    (stride, stride),
                    [(padding, padding)] * 2,
                    dimension_numbers=("NHWC", "HWIO", "NHWC"),
                )
            return total(y) + total(x * x) / 2

        return energy

    return Model(title, lambda x: total(net(x)) + total(x * x) / 2, in_jax, x0, 1e-3, steps, net)


def grey_network():
    layers = (1, 16, 4, 2, 1), (16, 32, 4, 2, 1), (32, 64, 3, 2, 1), (64, 1, 4, 1, 0)
    x0 = torch.randn(64, 1, 28, 28)
    return convolutional("Convolutional network, 64 × 28²", x0, 2000, *layers)


def colour_network():
    layers = (3, 64, 3, 1, 1), (64, 64, 4, 2, 1), (64, 64, 3, 1, 1), (64, 128, 4, 2, 1)
    x0 = torch.randn(32, 3, 32, 32)
    return convolutional("Wider network, 32 × 3 × 32²", x0, 200, *layers, (128, 1, 8, 1, 0))


def attention():
    mixing, widening, narrowing = (torch.randn(*shape) / 6 for shape in ((32, 96), (32, 64), (64,)))

    def of(x, weights, normalise, attend, activate):
        heads = (normalise(x) @ weights[0]).reshape(len(x), 12, 3, 4, 8)
        y = x + attend(*(heads[:, :, each] for each in range(3))).reshape(x.shape)
        return total(activate(normalise(y) @ weights[1]) @ weights[2]) + total(x * x) / 2

    def attend(*parts):
        return F.scaled_dot_product_attention(*(e.transpose(1, 2) for e in parts)).transpose(1, 2)

    def in_jax():
        jax, *weights = jax_modules(mixing, widening, narrowing)
        layers = jax.nn.standardize, jax.nn.dot_product_attention, jax.nn.silu
        return lambda x: of(x, weights, *layers)

    def energy(x):
        return of(
            x, (mixing, widening, narrowing), lambda y: F.layer_norm(y, (32,)), attend, F.silu
        )

    return Model("Attention, 64 × 12 × 32", energy, in_jax, torch.randn(64, 12, 32), 1e-3, 2000)


def deblurring():
    blur, waves = torch.full((1, 1, 5, 5), 1 / 25), torch.linspace(0, 20, 512).sin()
    picture = (waves[:, None] * waves > 0).float()[None, None]
    seen = F.conv2d(picture, blur) + 0.1 * torch.randn(508, 508)

    def of(x, blurred, seen):
        down, across = x[..., 1:, 1:] - x[..., :-1, 1:], x[..., 1:, 1:] - x[..., 1:, :-1]
        return 50 * total((blurred - seen) ** 2) + 4 * total((down**2 + across**2 + 0.01) ** 0.5)

    def in_jax():
        jax, kernel, data = jax_modules(blur, seen)
        return lambda x: of(x, jax.lax.conv(x, kernel, (1, 1), "VALID"), data)

    def energy(x):
        return of(x, F.conv2d(x, blur), seen)

    x0 = F.pad(seen, (2, 2, 2, 2), mode="replicate")
    return Model("Deblurring, 1 × 512²", energy, in_jax, x0, 5e-4, 1000)


def regression():
    features = torch.randn(200_000, 10) / 3
    counts = torch.poisson(features.sum(1).div(4).exp())

    def of(w, features, counts, exp):
        rates = w @ features.T
        return total(exp(rates) - counts * rates) + total(w * w) / 2

    def in_jax():
        jax, *data = jax_modules(features, counts)
        return lambda w: of(w, *data, jax.numpy.exp)

    def energy(w):
        return of(w, features, counts, torch.exp)

    x0 = torch.full((2, 10), 0.25)
    return Model("Regression on 200,000 rows, 2 × 10", energy, in_jax, x0, 2e-6, 3000)


def random_field():
    waves = torch.fft.fftfreq(32)
    stiffness = 1 + 20 * (waves[:, None] ** 2 + waves[:17] ** 2)

    def of(x, stiffness, fft):
        return total(x * fft.irfft2(stiffness * fft.rfft2(x))) / 2 + total(x**4) / 4

    def in_jax():
        jax, weights = jax_modules(stiffness)
        return lambda x: of(x, weights, jax.numpy.fft)

    def energy(x):
        return of(x, stiffness, torch.fft)

    return Model("Field by FFT, 32 × 32²", energy, in_jax, torch.randn(32, 32, 32), 1e-3, 5000)


def soft_discs():
    """A boolean mask picks the pairs that touch, so no compiler takes it. JAX visits all pairs."""

    def squared_gaps(x):
        return ((x[:, :, None] - x[:, None]) ** 2).sum(-1)

    def energy(x):
        gaps = squared_gaps(x)
        touching = gaps < 1
        overlaps = (1 - gaps[touching]) ** 2
        return (total(x * x) / 8).index_add(0, touching.nonzero()[:, 0], overlaps)

    def in_jax():
        return lambda x: total(x * x) / 8 + total((1 - squared_gaps(x)).clip(0) ** 2)

    return Model(
        "Discs by a mask, 32 × 40 × 2", energy, in_jax, 2 * torch.randn(32, 40, 2), 1e-3, 3000
    )


MODELS = {
    each.__name__: each
    for each in (
        grey_network,
        colour_network,
        attention,
        deblurring,
        regression,
        random_field,
        soft_discs,
    )
}
