"""Each public call has an example in its docstring, which gives what it says."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest
import torch

import tem_torch as tt

MODULES = [tt, *(each for name in tt.__all__ if inspect.ismodule(each := getattr(tt, name)))]
# Users get these from the library, and never call them.
RESULTS = {
    *("Run", "Estimate", "Report", "Summary", "ChainState", "StepInfo", "Kernel"),
    *("Comparison", "GibbsReference", "StepBias", "StrongError", "Violation"),
    *("CoupledState", "ConvergenceBound", "UnbiasedEstimate"),
    *("ConvergenceWarning", "TruncationWarning", "DivergenceError"),
}
METHODS = [
    *(tt.Kernel.init, tt.Kernel.step, tt.Kernel.transition, tt.Kernel.replace),
    *(tt.Run.summary, tt.Run.save, tt.Run.to_arviz, tt.PersistentChains.sample),
    *(tt.ChainState.save, tt.ChainState.load, tt.ChainState.to, tt.Estimate.derive),
]
NAMED = [
    getattr(module, name) for module in MODULES for name in module.__all__ if name not in RESULTS
]


@pytest.mark.parametrize("call", [*filter(callable, NAMED), *METHODS], ids=lambda c: c.__qualname__)
def test_the_example(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "tt": tt}
    example = doctest.DocTestParser().get_doctest(call.__doc__, names, call.__qualname__, None, 0)
    assert any(call.__name__ in each.source for each in example.examples)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
    plt.close("all")
