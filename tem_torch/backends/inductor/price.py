"""What Inductor would take for a function. Asking does not load it."""

import functools

from tem_torch.backends.costs import Price, least_step_cost
from tem_torch.compiler.costs import Work

# It fuses what is not a product, to about this share of its eager price.
_FUSED_SHARE = 0.4
# With nothing cached, as in a first run: a fixed part, and one for each operation.
_COMPILING = 1.2e10, 1e8
# On a GPU it also removes launches, by far more than that share, and so repays a shorter job.
_COMPILING_FOR_A_DEVICE = 2.7e9, 0
_SETTING_UP = 1.2e7


@functools.lru_cache(maxsize=16)
def price(work: Work, chains: int) -> Price:
    step = _FUSED_SHARE * least_step_cost(work.device, chains * work.size)
    for size in work.sizes:
        step += size.eager(work.device, chains) * (1 if size.products else _FUSED_SHARE)
    fixed, each = _COMPILING if work.device.type == "cpu" else _COMPILING_FOR_A_DEVICE
    return Price(step, _SETTING_UP, fixed + each * len(work.sizes))
