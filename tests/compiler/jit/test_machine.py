import pytest

from tem_torch.compiler.jit import machine


@pytest.mark.parametrize("listed", ["-sve,+sve2", "+sve,+sve2-aes,+sme"])
def test_arms_scalable_vectors_are_never_used(listed, monkeypatch):
    """To LLVM, SVE2 implies SVE, which a virtual machine on an Apple M4 traps."""
    monkeypatch.setattr(machine, "_host", lambda: machine.Processor("generic", f"+neon,{listed}"))
    assert machine.processor().features == "+neon,-sve,-sme"
