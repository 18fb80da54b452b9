"""The pretend GPU itself must see the faults that it is there to find."""

import pytest
import torch

from pretend_gpu import pretend_gpu

pytestmark = pytest.mark.pretend_gpu


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x * torch.ones(3),
        lambda x: torch.cat([x, torch.ones(3)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.zeros(()).add_(x[0]),
    ],
)
def test_it_refuses_mixed_devices(gpu, fault):
    with pytest.raises(RuntimeError, match="same device"):
        fault(torch.ones(3, device=gpu.device))


@pytest.mark.parametrize(
    "waiting",
    [
        lambda x: x.cpu(),
        lambda x: x[0].item(),
        lambda x: x[x > 0],
        lambda x: x.nonzero(),
        lambda x: torch.ones(3).to(x.device),
    ],
)
def test_it_counts_a_wait(gpu, waiting):
    waiting(torch.ones(3, device=gpu.device))
    assert gpu.waits.total() == 1


def test_it_counts_launches_but_not_views(gpu):
    x = torch.ones(4, device=gpu.device)
    assert (x.view(2, 2).T + x[0]).sum().item() == 8
    assert gpu.launches == 3


def test_it_can_round_products_and_lack_float64():
    with pretend_gpu(has_float64=False, tf32=True) as gpu:
        x = torch.full((1, 1), 1 + 2**-12, device=gpu.device)
        assert (x @ x).item() == 1
        with pytest.raises(TypeError, match="float64"):
            x.double()
