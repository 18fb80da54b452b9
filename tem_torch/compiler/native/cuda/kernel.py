"""Joins a program and the functions that it calls into one kernel.

Its parameters are the words of their tables, one table after another, and then the first chain of
the launch and the one after its last.
"""

import re
from collections.abc import Mapping

from tem_torch.compiler.capture.graph import NotCompilable
from tem_torch.compiler.jit import libm, ptx
from tem_torch.compiler.jit.builder import Module
from tem_torch.compiler.native.program import Compiled

# A kernel's parameters may take 4096 bytes.
_MOST_WORDS = 4096 // 8 - 2
# LLVM's time, and the driver's, grow faster than a kernel's length.
_MOST_LINES = 100_000


class Kernel:
    """`trials` counts its steps that have been compared with eager ones.

    It `is_double` if most of its arithmetic is in float64.
    """

    def __init__(self, program: Compiled, callees: Mapping[str, Compiled]) -> None:
        target, tables = program.schedule.target, [program, *callees.values()]
        target.require_room(program.scratch + max(each.scratch for each in callees.values()), 0)
        are_addresses = [slot in each.addresses for each in tables for slot in each.slots]
        if len(are_addresses) > _MOST_WORDS:
            raise NotCompilable(
                f"a CUDA kernel would need {len(are_addresses)} tensors and numbers as parameters, "
                f"and may have {_MOST_WORDS}"
            )
        module, start = target.module(), len(program.slots)
        module.parts |= _parts(program)
        for name, callee in callees.items():
            module.parts |= _as_callee(name, callee, start)
            start += len(callee.slots)
        libm.define_missing(module)
        module.parts[ptx.ENTRY] = _entry(are_addresses)
        if (lines := str(module).count("\n")) > _MOST_LINES:
            raise NotCompilable(
                f"a CUDA kernel would be {lines} instructions long, and may be {_MOST_LINES}"
            )
        self.ptx, self.trials = ptx.assemble(module, apart=libm.NAMES), 0
        target.require_room(ptx.local_memory(self.ptx), 0)
        self.is_double = self.ptx.count(".f64") > self.ptx.count(".f32")


def _parts(compiled: Compiled) -> dict[str, str]:
    assert isinstance(compiled.code, Module)
    return dict(compiled.code.parts)


def _as_callee(name: str, callee: Compiled, start: int) -> dict[str, str]:
    """`name(chain, the kernel's table, *buffers)`, whose own table begins at the word `start`."""
    parts = _parts(callee)
    body = parts[f"{name}.main"] = parts.pop("main").replace("@main(", f"@{name}.main(", 1)
    buffers = ", ".join(re.findall(r"ptr %\w+", body.partition("\n")[0])[3:])
    parts[name] = f"""define void @{name}(i64 %chain, ptr %all, {buffers}) #0 {{
%own = getelementptr i64, ptr %all, i64 {start}
call void @{name}.main(i64 %chain, ptr %own, ptr null, ptr null, {buffers})
ret void
}}"""
    return parts


def _entry(are_addresses: list[bool]) -> str:
    """Once all is inlined, LLVM replaces each load from the table by the parameter itself."""
    parameters, lines = [], [f"%table = alloca i8, i64 {8 * len(are_addresses)}, align 8"]
    for place, is_address in enumerate(are_addresses):
        word = f"%w{place}"
        parameters.append(f"{ptx.GLOBAL_POINTER if is_address else 'i64'} {word}")
        if is_address:
            word = f"%i{place}"
            lines.append(f"{word} = ptrtoint {parameters[-1]} to i64")
        lines.append(f"%p{place} = getelementptr i64, ptr %table, i64 {place}")
        lines.append(f"store i64 {word}, ptr %p{place}")
    signature, stores = ", ".join([*parameters, "i64 %first", "i64 %stop"]), "\n".join(lines)
    return f"""define ptx_kernel void @{ptx.ENTRY}({signature}) #0 {{
{stores}
%thread = call i64 @{ptx.THREAD_NUMBER}()
%chain = add i64 %first, %thread
%wanted = icmp slt i64 %chain, %stop
br i1 %wanted, label %work, label %done
work:
call void @main(i64 %chain, ptr %table, ptr null, ptr null)
br label %done
done:
ret void
}}"""
