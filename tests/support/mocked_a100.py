"""Has Inductor write its Triton for an A100 that is not there, and runs that on CPU tensors.

With `TRITON_INTERPRET=1` the kernels run in Triton's interpreter. Otherwise each is built to an
sm_80 cubin, and the graph itself gives the values, since Triton cannot do both in one process.
"""

import contextlib
import copy
import importlib.util
import math
import os
import re
import sys
import types
from unittest import mock

import numpy as np
import torch
import triton
import triton.language as tl
from torch._dynamo import device_interface
from torch._inductor import compile_fx, config
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime import triton_heuristics
from triton.backends.compiler import GPUTarget
from triton.runtime.interpreter import TensorHandle

INTERPRETS = os.environ.get("TRITON_INTERPRET") == "1"
CUDA = torch.device("cuda", 0)
# From NVIDIA's data sheet.
A100 = types.SimpleNamespace(
    name="A100",
    gcnArchName="A100",
    major=8,
    minor=0,
    warp_size=32,
    multi_processor_count=108,
    regs_per_multiprocessor=2**16,
    max_threads_per_block=2**10,
    max_threads_per_multi_processor=2**11,
    shared_memory_per_block=48 * 2**10,
    shared_memory_per_block_optin=163 * 2**10,
    shared_memory_per_multiprocessor=164 * 2**10,
    L2_cache_size=40 * 2**20,
    total_memory=40 * 2**30,
)
# What makes Inductor's wrapper of the kernels run on the CPU.
REWRITES = {
    r"async_compile = AsyncCompile\(\)": "import contextlib",
    r"from torch\._C import _cuda_getCurrentRawStream.*": "get_raw_stream = int",
    r"torch\.cuda\._DeviceGuard\(0\)": "contextlib.nullcontext()",
    r"torch\.cuda\.set_device\(0\)": "pass",
    r"empty_strided_cuda\(": "empty_strided_cpu(",
    r"device\(type='cuda', index=0\)": "device(type='cpu')",
}


class _Written(BaseException):
    """Carries Inductor's source out, past its handlers of errors."""


@contextlib.contextmanager
def _an_a100():
    def stop(lowering):
        raise _Written(lowering.codegen()[0].value, lowering.constants)

    with (
        mock.patch.multiple(
            torch.cuda,
            get_device_properties=lambda *_: A100,
            current_device=lambda: 0,
            _lazy_init=lambda: None,
        ),
        mock.patch.dict(device_interface.caching_worker_device_properties, cuda=[A100]),
        mock.patch.object(
            device_interface.CudaInterface, "get_device_properties", return_value=A100
        ),
        mock.patch("torch.utils._triton.triton_hash_with_backend", return_value="sm_80"),
        mock.patch("torch._inductor.scheduler.has_triton", return_value=True),
        mock.patch.object(GraphLowering, "compile_to_module", stop),
        # Folding constants would run operations on the device.
        config.patch(joint_graph_constant_folding=False, fx_graph_cache=False, compile_threads=1),
    ):
        yield


def _source_for_cuda(graph, fakes, options):
    def retargeted(value):
        return CUDA if isinstance(value, torch.device) else value

    graph = torch.fx.GraphModule(graph, copy.deepcopy(graph.graph))
    for node in graph.graph.nodes:
        node.args, node.kwargs = torch.fx.node.map_aggregate((node.args, node.kwargs), retargeted)
    graph.recompile()
    with _an_a100():
        with fakes[0].fake_mode:
            fakes = [
                torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=CUDA) for x in fakes
            ]
        try:
            compile_fx.compile_fx(graph, fakes, config_patches=options)
        except _Written as written:
            return written.args
    return None, None  # It has only views, and so no kernel.


class _NumPyLibrary:
    """For libdevice, which the interpreter lacks."""

    OTHERWISE = types.MappingProxyType(
        {"rsqrt": lambda x: x**-0.5, "sqrt_rn": np.sqrt, "pow": np.power, "nearbyint": np.rint}
    )

    def __getattr__(self, name):
        def apply(first, *others):
            plain = (x.handle.data if isinstance(x, tl.tensor) else x for x in (first, *others))
            values = (self.OTHERWISE.get(name) or getattr(np, name))(*plain)
            dtype = tl.int1 if values.dtype == bool else first.dtype
            kind = tl.block_type(dtype, list(values.shape)) if first.type.is_block() else dtype
            return tl.tensor(TensorHandle(values, dtype), kind)

        return apply


def _any(flags, axis):
    return tl.max(flags.to(tl.int32), axis) > 0


# Torch's own were decorated before the interpreter could take them.
HELPERS = types.SimpleNamespace(
    any=_any,
    maximum=lambda a, b: tl.where((a != a) | (a > b), a, b),
    minimum=lambda a, b: tl.where((a != a) | (a < b), a, b),
    max2=lambda a, axis: tl.where(_any(a != a, axis), math.nan, tl.max(a, axis)),
    min2=lambda a, axis: tl.where(_any(a != a, axis), math.nan, tl.min(a, axis)),
    promote_to_tensor=lambda a: a + tl.zeros((1,), tl.int1),
    div_floor_integer=lambda a, b: (a - ((a % b) + b) % b) // b,
    remainder_integer=lambda a, b: ((a % b) + b) % b,
)


class MockedA100:
    """Stands in for `compile_fx`, and for what its wrappers call. `edit` may change each kernel."""

    def __init__(self, folder):
        self.folder, self.edit = folder, str
        self.cubins = self.launches = 0

    def __call__(self, graph, fakes, config_patches):
        source, constants = _source_for_cuda(graph, fakes, config_patches)
        if source is None:
            return graph
        source = re.split(r"^def (?:get_args|benchmark_compiled_module)", source, flags=re.M)[0]
        for pattern, replacement in REWRITES.items():
            source = re.sub(pattern, replacement, source)
        wrapper = self._imported(source, async_compile=self, **constants)
        layouts = [_layout(each) for each in fakes]

        def call(*inputs):
            for given, layout in zip(inputs, layouts, strict=True):
                assert layout in (None, _layout(given)), "the strides are not those compiled for"
            return wrapper.call(list(inputs)) if INTERPRETS else graph(*inputs)

        return call

    def wait(self, _scope):
        pass

    def triton(self, name, source, **_options):
        meta = {}

        def heuristic(**found):
            meta.update(found["triton_meta"])
            return lambda function: function

        kinds = dict.fromkeys(("pointwise", "reduction", "persistent_reduction"), heuristic)
        with mock.patch.multiple(triton_heuristics, **kinds):
            source = self.edit(source.replace("triton_helpers.set_driver_to_gpu()", ""))
            kernel = getattr(self._imported(source), name)
        blocks = [each for each in kernel.arg_names if each.endswith("BLOCK")]
        if INTERPRETS:
            library = _NumPyLibrary()
            kernel.fn.__globals__.update(libdevice=library, tl_math=library, triton_helpers=HELPERS)
        else:
            constants = meta["constants"] | dict.fromkeys(blocks, 16)
            ast = triton.compiler.ASTSource(
                kernel, meta["signature"], constants, meta["configs"][0]
            )
            assert triton.compile(ast, target=GPUTarget("cuda", 80, 32)).asm["cubin"]
            self.cubins += 1
        return types.SimpleNamespace(
            run=lambda *args, stream: self._run(kernel, source, blocks, args)
        )

    def _run(self, kernel, source, blocks, args):
        given = dict(zip(kernel.arg_names, args, strict=False))
        counts = {each: given[each.lower().replace("block", "numel")] for each in blocks}
        sizes = {each: min(triton.next_power_of_2(count), 4096) for each, count in counts.items()}
        grid = []
        for axis in "XYZ":
            if (block := f"{axis}BLOCK") in sizes:
                # Inductor leaves the mask out where it knows that its own blocks divide the axis.
                masked = f"{axis.lower()}mask = {axis.lower()}index <" in source
                sizes[block] = sizes[block] if masked else math.gcd(sizes[block], counts[block])
                grid.append(math.ceil(counts[block] / sizes[block]))
        self.launches += 1
        with np.errstate(all="ignore"):
            kernel[tuple(grid) or (given["xnumel"],)](*args, **sizes)

    def _imported(self, source, **names):
        """Triton reads a kernel's source from its file."""
        path = self.folder / f"generated_{len(sys.modules)}.py"
        path.write_text(source)
        spec = importlib.util.spec_from_file_location(path.stem, path)
        module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
        vars(module).update(names)
        spec.loader.exec_module(module)
        return module


def _layout(tensor):
    """None for one whose sizes may vary."""
    if not all(isinstance(size, int) for size in tensor.shape):
        return None
    return [pair for pair in zip(tensor.shape, tensor.stride(), strict=True) if pair[0] > 1]
