"""What Inductor would take for a function. Asking does not load it."""

from tem_torch.backends.capture import Captured
from tem_torch.backends.costs import Price, least_step_cost, sizes_of

# It fuses what is not a product, to about this share of its eager price.
_FUSED_SHARE = 0.4
# With nothing cached, as in a first run: a fixed part, and one for each operation.
_COMPILING = 1.2e10, 1e8
_SETTING_UP = 2e7


def price(captured: Captured, chains: int) -> Price:
    x, sizes = captured.x, sizes_of(captured)
    step = _FUSED_SHARE * least_step_cost(x.device, chains * x.shape[1])
    for size in sizes:
        step += size.eager(x.device, chains) * (1 if size.products else _FUSED_SHARE)
    return Price(step, _SETTING_UP, _COMPILING[0] + _COMPILING[1] * len(sizes))
