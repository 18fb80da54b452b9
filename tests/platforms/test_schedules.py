"""One function with most kinds of loop, since each processor has vectors of its own."""

import pytest
import torch
import torch.nn.functional as F

from native import SCHEDULES, assert_matches, compiled, scheduled, with_gradient


def layers(x):
    image, filters = x.view(-1, 1, 3, 19), torch.arange(18.0).cos().view(2, 1, 3, 3)
    hidden = F.max_pool2d(F.conv2d(image, filters, padding=1).sin(), 2).flatten(1)
    picked = x.gather(1, (hidden > 0).long() * 50).cumsum(1)
    matrix = hidden.view(-1, 2, 9)
    return (picked % 7).logsumexp(1) + torch.linalg.det(matrix @ matrix.mT + torch.eye(2)).log()


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_native_code_gives_torchs_values(schedule):
    x, function = torch.randn(21, 57), with_gradient(layers)
    with scheduled(schedule):
        assert_matches(compiled(function, x)(x), function(x), 2000)
