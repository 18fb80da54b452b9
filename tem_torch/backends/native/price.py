"""What native code would take for a job."""

import functools

from tem_torch.backends.costs import Price, least_step_cost
from tem_torch.compiler.costs import Work
from tem_torch.compiler.native.price import TORCH_CALL, cheapest

# Compiling, and then recording and checking at each call: a fixed part, and one for each operation.
_COMPILING, _SETTING_UP = (1e8, 4.5e5), (8e5, 4e4)
_COMPILING_A_PRODUCT = 5e6


@functools.lru_cache(maxsize=16)
def price(work: Work, chains: int) -> Price:
    setting_up, compiling = (a + b * len(work.sizes) for a, b in (_SETTING_UP, _COMPILING))
    compiling += _COMPILING_A_PRODUCT * sum(bool(each.products) for each in work.sizes)
    return Price(cheapest(work, chains)[0], setting_up, compiling)


def price_of_whole(work: Work) -> Price:
    """With the batch as a single chain, whose function eager steps call."""
    own, step = price(work.as_one_chain(), 1), least_step_cost(work.device, work.rows * work.size)
    return own._replace(step=own.step + TORCH_CALL + step)
