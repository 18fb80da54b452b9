"""What `tem-torch check` tries. Each trial says what it found, or raises `Wrong`."""

import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import tem_torch as tt
from tem_torch.compiler.random.threefry import threefry
from tem_torch.noise import Noise

# E[x²] under exp(−x⁴/4).
_VARIANCE = 2 * math.gamma(3 / 4) / math.gamma(1 / 4)
# Of that variance, which an unadjusted kernel's step may cost.
_BIAS = 0.03
_STANDARD_ERRORS = 5
# What Threefry-2x32 with 20 rounds makes of a zero key and counter, by its authors' tests.
_CIPHER_OF_ZEROS = [0x6B200159, 0x99BA4EFE]
_STEP, _TIMED_SHAPE, _TIMED_SECONDS = 0.02, (1024, 8), 0.4


class Wrong(Exception):
    pass


def _quartic(x: torch.Tensor) -> torch.Tensor:
    return (x**4).sum(-1) / 4


def _fixed_kernel(energy: Callable[..., torch.Tensor] = _quartic) -> tt.Kernel:
    return tt.TEM(energy, step_size=_STEP, truncation=tt.Ball(30))


def _sample(compiler: str, kernel: tt.Kernel, start: Any, draws: int, **options: Any) -> Any:
    options |= {"compile": compiler != "eager" and compiler, "seed": 0, "progress": False}
    run = tt.sample(kernel, start, draws, **options)
    if (run.report.compiler or "eager") != compiler:
        raise Wrong(f"it ran eagerly, because {run.report.backend_reason}")
    return run


def _mean(name: str, values: torch.Tensor, right: float, bias: float = 0) -> str:
    """The error is that of the independent chains' own means."""
    means = values.cpu().double().flatten(1).mean(1)
    mean, error = means.mean().item(), means.std().item() / math.sqrt(len(means))
    found = f"{name} {mean:.3f} +/- {error:.3f}, and exactly {right:.3f}"
    # Chains that are far apart must not pass for the size of their error.
    if not abs(mean - right) <= min(_STANDARD_ERRORS * error + bias * right, right / 5):
        raise Wrong(found)
    return found


def _close(found: torch.Tensor, expected: torch.Tensor, source: str) -> str:
    gap = (found.cpu() - expected).abs().max().item()
    said = f"{gap:.0e} from {source}"
    if not gap <= torch.finfo(found.dtype).eps ** 0.5:
        raise Wrong(said)
    return said


def noise(device: torch.device) -> str:
    """With so many that the device draws them itself."""
    words = threefry(*torch.zeros(4, dtype=torch.int32, device=device))
    if [int(each) % 2**32 for each in words] != _CIPHER_OF_ZEROS:
        raise Wrong("the cipher does not give its published answer")
    normals, on_cpu = (
        Noise(7, 4096, 16, torch.float32, each).draw(5)[0] for each in (device, torch.device("cpu"))
    )
    said = _mean("variance", normals.square(), 1)
    return said if device.type == "cpu" else _close(normals, on_cpu, "the CPU's normals")


def variance(kind: Any, compiler: str, device: torch.device) -> str:
    """Of a default call, whose warm-up is so tried too."""
    thin = 1 if kind is tt.MALT else 10
    run = _sample(compiler, kind(_quartic), torch.zeros(256, 4, device=device), 50, thin=thin)
    bias = 0 if kind in (tt.MALA, tt.MALT) else _BIAS
    return _mean("variance", run.samples.square(), _VARIANCE, bias)


def weight_of_a_well(compiler: str, device: torch.device) -> str:
    def energy(x: torch.Tensor) -> torch.Tensor:
        return -torch.logaddexp(-((x + 6) ** 2) / 2, math.log(3) - (x - 6) ** 2 / 2)[:, 0]

    start = torch.full((64, 1), -6.0, device=device)
    run = _sample(compiler, tt.ParallelTempering(tt.MALA(energy)), start, 100)
    return _mean("weight", run.samples > 0, 3 / 4)


def same_draws(compiler: str, device: torch.device, dtype: torch.dtype) -> str:
    """On a small network, with the functions that compiled code works out for itself."""

    def draws(compiler: str, device: torch.device) -> torch.Tensor:
        weights = torch.arange(40, dtype=dtype).cos().view(5, 8).to(device)

        def energy(x: torch.Tensor) -> torch.Tensor:
            hidden = x @ weights
            terms = hidden.tanh() + hidden.erf() + (hidden % (2 * math.pi)).cos()
            return _quartic(x) + terms.logsumexp(-1) + (1 + x * x).lgamma().mean(-1)

        start = torch.linspace(-1, 1, 500, dtype=dtype).view(100, 5).to(device)
        samples: torch.Tensor = _sample(compiler, _fixed_kernel(energy), start, 5, thin=4).samples
        return samples

    return _close(draws(compiler, device), draws("eager", torch.device("cpu")), "the CPU's draws")


def fixed_steps(compiler: str, device: torch.device) -> str:
    """Enough of them for a CUDA graph to be captured and replayed."""
    start, options = torch.zeros(_TIMED_SHAPE), {"warmup_steps": 200, "thin": 40}
    found = _sample(compiler, _fixed_kernel(), start.to(device), 10, **options).samples
    expected = _sample("eager", _fixed_kernel(), start, 10, **options).samples
    said = _mean("variance", found.square(), _VARIANCE, _BIAS)
    return f"{said}; " + _close(found, expected, "the CPU's draws")


def resumption(compiler: str, device: torch.device) -> str:
    start, kernel = torch.zeros(16, 4, device=device), _fixed_kernel()
    whole = _sample(compiler, kernel, start, 20).samples
    with tempfile.TemporaryDirectory() as folder:
        _sample(compiler, kernel, start, 10, checkpoint=(path := Path(folder, "run.tem")))
        rest = _sample(compiler, kernel, tt.ChainState.load(path).to(device), 10).samples
    if not rest.equal(whole[:, 10:]):
        raise Wrong("a run that was resumed gave other draws than a whole one")
    return "a resumed run gives the same draws"


def speed(compiler: str, device: torch.device) -> str:
    start = torch.zeros(_TIMED_SHAPE, device=device)

    def ours(steps: int) -> Any:
        return _sample(compiler, _fixed_kernel(), start, 1, thin=steps).samples

    def plain_loop(steps: int) -> torch.Tensor:
        x = start.clone()
        for _ in range(steps):
            (slope,) = torch.autograd.grad(_quartic(x.requires_grad_()).sum(), x)
            x = x.detach() - _STEP * slope + math.sqrt(2 * _STEP) * torch.randn_like(x)
        return x

    rate, plain = _steps_a_second(ours), _steps_a_second(plain_loop)
    return f"{rate:,.0f} steps/s of {len(start)} chains, {rate / plain:.1f} times a plain loop"


def _steps_a_second(run: Callable[[int], torch.Tensor]) -> float:
    steps = 16
    run(steps)  # It may compile.
    while True:
        began = time.perf_counter()
        run(steps).sum().item()  # Reading a value waits for the device.
        if (seconds := time.perf_counter() - began) >= _TIMED_SECONDS:
            return steps / seconds
        steps *= 4
