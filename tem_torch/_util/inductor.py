"""Hands a graph to Inductor. Importing this takes seconds, and needs torch's private names."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import fx
from torch._dynamo.utils import get_metrics_context
from torch._functorch import config as functorch_config
from torch._guards import TracingContext, tracing
from torch._inductor.compile_fx import compile_fx
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.fx.experimental.symbolic_shapes import ShapeEnv

Compiled = Callable[..., Sequence[torch.Tensor]]

_OPTIONS = {
    # Shapes and strides are part of our own cache keys.
    "size_asserts": False,
    # A minibatch drawn with torch's generator is then the one that an eager run would draw.
    "fallback_random": True,
}


def compile_graph(
    graph: fx.GraphModule,
    examples: list[torch.Tensor],
    resizable: Collection[int] = (),
    **options: Any,
) -> Compiled:
    """For inputs just like the `examples`, but that those at the `resizable` places may differ."""
    # Inductor uses its disk cache only inside a tracing context that has a shape environment.
    mode = FakeTensorMode(shape_env=ShapeEnv())
    fakes = [
        mode.from_tensor(example.detach(), static_shapes=place not in resizable)
        for place, example in enumerate(examples)
    ]
    with (
        tracing(TracingContext(mode)),
        functorch_config.patch(enable_autograd_cache=False),
        get_metrics_context(),  # Without one, torch 2.6 fails at a hit in that cache.
    ):
        compiled: Any = compile_fx(graph, fakes, config_patches=options | _OPTIONS)
    return compiled  # type: ignore[no-any-return]
