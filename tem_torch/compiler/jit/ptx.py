"""Compiles a module to PTX, which NVIDIA's driver then compiles for its own card."""

import re
from collections.abc import Collection

from tem_torch.compiler.jit.builder import Module
from tem_torch.compiler.jit.machine import Processor, compiling

# One old dialect serves every card from Turing on, and every driver that knows one of them.
OLDEST_CARD = 75
PROCESSOR = Processor(f"sm_{OLDEST_CARD}", "+ptx63")
GLOBAL_POINTER = "ptr addrspace(1)"
# The kernel that a module must define, and a function that it may call.
ENTRY, THREAD_NUMBER = "run", "thread_number"

_TRIPLE = "nvptx64-nvidia-cuda"
_THREAD_NUMBER = f"""define i64 @{THREAD_NUMBER}() #0 {{
%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%length = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
%within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%before = mul i32 %block, %length
%number = add i32 %before, %within
%wide = zext i32 %number to i64
ret i64 %wide
}}"""
_ATTRIBUTES = "attributes #0 = { alwaysinline nounwind }\nattributes #1 = { noinline nounwind }"
# Inlining shows which buffers can be registers. None of these changes how anything is rounded.
_PASSES = (
    "always_inliner",
    "sroa",
    "instruction_combine",
    "sroa",
    "simplify_cfg",
    "global_dead_code_eliminate",
)


def assemble(module: Module, apart: Collection[str] = ()) -> str:
    """All functions are inlined, but for those kept `apart`."""
    from llvmlite import binding

    parts = [text.replace(" #0 {", " #1 {", name in apart) for name, text in module.parts.items()]
    with compiling:
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        machine = binding.Target.from_triple(_TRIPLE).create_target_machine(*PROCESSOR, opt=2)
        head = f'target triple = "{_TRIPLE}"\ntarget datalayout = "{machine.target_data}"'
        text = "\n".join([head, *parts, _THREAD_NUMBER, _ATTRIBUTES])
        with binding.parse_assembly(text) as parsed:
            for function in parsed.functions:
                if not function.is_declaration and function.name != ENTRY:
                    function.linkage = "internal"
            parsed.verify()  # Malformed code would end the process, where this raises.
            passes = binding.create_new_module_pass_manager()
            for name in _PASSES:
                getattr(passes, f"add_{name}_pass")()
            passes.run(
                parsed, binding.create_pass_builder(machine, binding.PipelineTuningOptions())
            )
            code: str = machine.emit_assembly(parsed)
    # The driver would unroll loops that are blocked already, and then run out of registers.
    return code.replace(".address_size 64\n", '.address_size 64\n.pragma "nounroll";\n', 1)


def local_memory(code: str) -> int:
    """The bytes that each thread needs."""
    return sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", code)))
