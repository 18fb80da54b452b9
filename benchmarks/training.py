"""A whole training run of a convolutional energy on 28 × 28 images, each in a new process.

Every contestant trains the same network on the same data with Adam, by persistent contrastive
divergence, with the same buffer, restarts, batch and number of gradients. Compiling is included.
"""

import argparse
import statistics
import subprocess
import sys
import time

import torch
from models import grey_network
from timing import median_ratio, print_table
from torch import nn

import tem_torch as tt

SHAPE, BUFFER, BATCH, STEPS, RESTART = (1, 28, 28), 1024, 64, 40, 0.05
# The others need a step. Its size does not change what they cost.
STEP_SIZE = 0.01


def blobs(n):
    """A bright spot at a random place, with noise on every pixel."""
    centre = 6 + 16 * torch.rand(n, 2, 1)
    rows, columns = (-(torch.arange(28) - centre).square() / 32).exp().unbind(1)
    return (2 * rows[:, :, None] * columns[:, None] + 0.5 * torch.randn(n, 28, 28))[:, None]


def ours(energy, _net):
    init = torch.distributions.Normal(torch.zeros(SHAPE), 1.0)
    chains = tt.PersistentChains(tt.TEM(energy), init, BUFFER, RESTART)
    return lambda data: energy(data).mean() - energy(chains.sample(BATCH, STEPS)).mean()


def by_hand(energy, net):
    buffer = torch.randn(BUFFER, *SHAPE)

    def loss(data):
        picked = torch.randperm(BUFFER)[:BATCH]
        x, fresh = buffer[picked], torch.rand(BATCH) < RESTART
        x[fresh] = torch.randn_like(x[fresh])
        net.requires_grad_(False)
        for _ in range(STEPS):
            (slope,) = torch.autograd.grad(energy(x.requires_grad_()).sum(), x)
            x = x.detach() - STEP_SIZE * slope + (2 * STEP_SIZE) ** 0.5 * torch.randn_like(x)
        net.requires_grad_(True)
        buffer[picked] = x
        return energy(data).mean() - energy(x).mean()

    return loss


def in_torchebm(energy, net):
    from torchebm.core import BaseModel
    from torchebm.losses import ContrastiveDivergence
    from torchebm.samplers import LangevinDynamics

    class Model(BaseModel):
        def __init__(self):
            super().__init__()
            self.net = net

        def forward(self, x):
            return energy(x)

    model = Model()
    divergence = ContrastiveDivergence(
        model,
        LangevinDynamics(model, STEP_SIZE),
        k_steps=STEPS,
        persistent=True,
        buffer_size=BUFFER,
        init_steps=0,
        new_sample_ratio=RESTART,
        energy_reg_weight=0.0,
    )
    return lambda data: divergence(data)[0]


CONTESTANTS = {"tem-torch": ours, "A hand-written loop": by_hand, "TorchEBM": in_torchebm}


def one_run(contestant, updates, clock):
    torch.manual_seed(0)
    model, images = grey_network(), blobs(4096)
    optimizer = torch.optim.Adam(model.net.parameters(), 1e-4)
    if contestant == "TorchEBM":
        import torchebm.losses  # noqa: F401  No import is timed.
    start = clock()
    loss_of = CONTESTANTS[contestant](model.energy, model.net)
    for _ in range(updates):
        loss = loss_of(images[torch.randint(len(images), (BATCH,))])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    taken = clock() - start
    assert nn.utils.parameters_to_vector(model.net.parameters()).isfinite().all()
    return taken


def main():
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--job", choices=CONTESTANTS)
    flags.add_argument("--updates", type=int, default=100)
    flags.add_argument("--rounds", type=int, default=3)
    flags.add_argument("--cpu-time", action="store_true", help="for one thread of a busy machine")
    options = flags.parse_args()
    if options.job:
        clock = time.process_time if options.cpu_time else time.perf_counter
        print(one_run(options.job, options.updates, clock))
        return
    times = {name: [] for name in CONTESTANTS}
    for _ in range(options.rounds):
        for name, taken in times.items():
            printed = subprocess.check_output([sys.executable, *sys.argv, "--job", name])
            taken.append(float(printed.split()[-1]))
    rows = [
        [name, f"{statistics.median(each):.1f} s", f"{median_ratio(each, times['tem-torch']):.2f}×"]
        for name, each in times.items()
    ]
    print_table([f"{options.updates} updates of {STEPS} steps", "Time", "Over tem-torch"], rows)


if __name__ == "__main__":
    main()
