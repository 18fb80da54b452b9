"""What release 0.2.0 stored, against this release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import tem_torch as tt
from tem_torch.layout import tensors_of

import released
import released_0_2
from helpers import assert_identical

FOLDER = Path(__file__).parents[1] / "fixtures" / "0.2.0"
EXPECTED = torch.load(FOLDER / "expected.pt")

pytestmark = pytest.mark.filterwarnings(
    "ignore::tem_torch.TruncationWarning", "ignore::tem_torch.ConvergenceWarning"
)


@pytest.mark.parametrize("name", [*released_0_2.KERNELS, "posterior"])
@pytest.mark.parametrize("stage", released_0_2.STAGES)
def test_a_checkpoint_keeps_its_draws_and_carries_on(name, stage, tmp_path):
    for file in FOLDER.glob(f"{name}.{stage}*"):
        shutil.copy(file, tmp_path)
    run = released_0_2.call(name, tmp_path / f"{name}.{stage}", compile="auto")
    kept = EXPECTED[f"{name} {stage}"]
    assert released_0_2.STAGES[stage] <= kept < released_0_2.DRAWS
    for new, old in zip(tensors_of(run.samples), tensors_of(EXPECTED[name]), strict=True):
        assert new.shape == old.shape
        assert new.isfinite().all()
        # A posterior's draws are constrained anew, which machines round differently.
        torch.testing.assert_close(new[:, :kept], old[:, :kept])


@pytest.mark.parametrize("name", released_0_2.KERNELS)
def test_a_state_carries_on_with_no_new_warm_up(name):
    state = tt.ChainState.load(FOLDER / f"{name}.state")
    assert_identical(state.position, EXPECTED[name][:, -1])
    more = tt.sample(released_0_2.KERNELS[name](released.wells), state, 3, compile=False)
    assert (more.state.step, more.state.step_size) == (state.step + 3, state.step_size)


def test_pickled_runs_open_whole_and_carry_on():
    runs = torch.load(FOLDER / "runs.pickle", weights_only=False)
    for name, run in runs.items():
        assert_identical(run.samples, EXPECTED.get(name, run.samples))
        assert all(each.isfinite().all() for each in tensors_of(run.summary().mean))
        assert tt.sample(run.kernel, run.state, 2).state.step == run.state.step + 2
    assert runs["native"].report.compiler == "native"
    assert len(runs["tempering"].report.betas) > 1
    assert_identical(torch.from_numpy(np.load(FOLDER / "draws.npz")["samples"]), EXPECTED["MALT"])


def test_state_dicts_and_pickled_modules_carry_on():
    saved, model = torch.load(FOLDER / "state_dicts.pt"), released.Model()
    optimizer = released_0_2.optimizer_of([nn.Parameter(each) for each in saved["weights"]])
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    pickled = torch.load(FOLDER / "training.pickle", weights_only=False)
    for each in {"model": model, "optimizer": optimizer}, pickled:
        assert_identical(each["model"].chains.positions, EXPECTED["positions"])
        stepped = released_0_2.optimizer_step(each["optimizer"])
        torch.testing.assert_close(stepped, EXPECTED["weights"])
    assert_identical(model.negatives(), pickled["model"].negatives())
