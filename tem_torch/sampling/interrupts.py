"""What Ctrl-C hands back."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from tem_torch.layout import Position, map_position
from tem_torch.results.groups import joined_draws
from tem_torch.sampling.draws import Draws, blank
from tem_torch.sampling.driver import Driver
from tem_torch.state import ChainState, state_of_groups


@contextlib.contextmanager
def handing_back(so_far: Callable[[], tuple[Any, ChainState | None]]) -> Iterator[None]:
    """An interrupt gets these samples and this state, unless a block within has given it some."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if "samples" not in vars(interrupt):
            samples, state = so_far()
            vars(interrupt).update(samples=samples, state=state)
        raise


def nothing_drawn(state: ChainState) -> tuple[Position, ChainState]:
    return map_position(lambda part: part[:, None][:, :0], state.position), state


def drawn_so_far(driver: Driver, draws: Draws) -> tuple[Position, ChainState]:
    """Other ranks may be anywhere in their steps, so each rank has only its own chains."""
    state, first_lost = driver.interrupted()
    samples = map_position(lambda part: part[driver.plan.group.rows, : draws.filled], draws.samples)
    if first_lost is not None and (first_lost < draws.filled).any():
        samples = map_position(
            lambda part: part if part.is_floating_point() else part.float(), samples
        )
        blank(samples, first_lost)
    return samples, state


def joined_so_far(groups: list[tuple[Position, ChainState]]) -> tuple[Position, ChainState]:
    if len(groups) == 1:
        return groups[0]
    return joined_draws([each for each, _ in groups]), state_of_groups([e for _, e in groups])
