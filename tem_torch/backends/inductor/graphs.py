"""Replays a block as a CUDA graph, which costs the host one launch in place of all of its own."""

from collections.abc import Sequence

import torch

from tem_torch._util.generators import borrowed_generators
from tem_torch._util.inductor import Compiled
from tem_torch._util.internals import copy_all

# Capturing costs about as much as this many calls, so a short run never does.
_CALLS_BEFORE_CAPTURE = 16


class Replayed:
    """`call(*varying, *fixed)`. Once `is_captured`, each result is written over by the next."""

    def __init__(self, call: Compiled, fixed: Sequence[torch.Tensor], on_cuda: bool) -> None:
        self._call, self._fixed, self._calls, self._on_cuda = call, fixed, 0, on_cuda
        self._graph: torch.cuda.CUDAGraph | None = None

    @property
    def is_captured(self) -> bool:
        return self._graph is not None

    def __call__(self, *varying: torch.Tensor) -> Sequence[torch.Tensor]:
        self._calls += 1
        if self._on_cuda and self._calls == _CALLS_BEFORE_CAPTURE:
            try:
                with borrowed_generators(), torch.cuda.device(varying[0].device):
                    self._graph = self._captured(varying)
            except RuntimeError:  # It waits for the device, or the graph's memory does not fit.
                self._graph = None
        if self._graph is None:
            return self._call(*varying, *self._fixed)
        copy_all(self._inputs, varying)
        self._graph.replay()
        return self._outputs

    def _captured(self, varying: Sequence[torch.Tensor]) -> torch.cuda.CUDAGraph | None:
        """None if its first replay does not give what a call does, as with random minibatches."""
        self._inputs = [
            torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=x.device)
            for x in varying
        ]
        graph, device = torch.cuda.CUDAGraph(), varying[0].device
        # Torch's own stream for captures is on whichever device was the first to make one.
        capture = torch.cuda.graph(
            graph, stream=torch.cuda.Stream(device), capture_error_mode="thread_local"
        )
        # A capture that fails does not leave its stream, so this goes back to the user's.
        with torch.cuda.stream(torch.cuda.current_stream(device)), capture:
            self._outputs = self._call(*self._inputs, *self._fixed)
        copy_all(self._inputs, varying)
        graph.replay()
        pairs = zip(self._outputs, self._call(*varying, *self._fixed), strict=True)
        return graph if all(torch.allclose(*pair, equal_nan=True) for pair in pairs) else None
