"""What release 0.1.0 computed and stored, against this release."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

import tem_torch as tt
from tem_torch import state as state_module
from tem_torch._util import archive
from tem_torch._util.devices import exact_products
from tem_torch._util.versions import Format
from tem_torch.sampling import fingerprint
from tem_torch.training import optimizer, persistent_chains

import released
from helpers import assert_identical

FOLDER = Path(__file__).parents[1] / "fixtures" / "0.1.0"
EXPECTED = torch.load(FOLDER / "expected.pt")

# The runs are short, and their regions tight, so that every part of a step is used.
pytestmark = pytest.mark.filterwarnings(
    "ignore::tem_torch.TruncationWarning", "ignore::tem_torch.ConvergenceWarning"
)
every_kernel = pytest.mark.parametrize("name", released.KERNEL_NAMES)


def assert_as_released(found, key):
    """Bit for bit on the kind of machine that wrote the fixtures. Others round differently."""
    tolerance = 0 if released.machine() == EXPECTED["machine"] else 1e-2
    torch.testing.assert_close(found, EXPECTED[key], rtol=0, atol=tolerance)


# Automatic settings have improved since, and MALA's proposals are now reflected at walls.
@pytest.mark.parametrize(
    ("name", "setting"),
    [
        (name, setting)
        for name in released.KERNEL_NAMES
        for setting in released.SETTINGS
        if setting != "automatic step" and (name, setting) != ("MALA", "support")
    ],
)
def test_seeded_draws_are_the_released_ones(name, setting):
    with exact_products():  # That release took its products in float32, as they are on the CPU.
        assert_as_released(released.kernel_draws(name, setting), f"{name} {setting}")


@pytest.mark.parametrize("call", released.OTHER_DRAWS)
def test_the_other_ways_to_take_steps_give_the_released_draws(call):
    assert_as_released(released.OTHER_DRAWS[call](), call)


@every_kernel
def test_a_state_carries_on(name):
    state = tt.ChainState.load(FOLDER / f"{name}.state")
    assert_as_released(released.carried_on(name, state), f"{name} carried on")


def resumed(name, stage, folder):
    for file in FOLDER.glob(f"{name}.{stage}*"):
        shutil.copy(file, folder)
    return released.checkpointed(name, folder / f"{name}.{stage}")


@pytest.mark.parametrize("name", ["TEM", "MALA"])
@pytest.mark.parametrize("stage", ["warm-up", "sampling"])
def test_a_checkpoint_carries_on(name, stage, tmp_path):
    run = resumed(name, stage, tmp_path)
    if stage == "sampling":
        assert_as_released(run.samples, f"{name} checkpointed")
    else:  # Its chains carry on in today's warm-up.
        then = EXPECTED[f"{name} checkpointed"]
        assert run.samples.shape == then.shape
        assert run.samples.square().mean() == pytest.approx(then.square().mean().item(), rel=0.3)
    if name == "MALA":  # The counts from before the stop are in it.
        assert 0.45 < run.report.acceptance_rate.mean() < 0.75


def test_a_new_key_in_a_state_leaves_old_checkpoints_valid(tmp_path, monkeypatch):
    def with_new_key(state):
        return state_module.encode_state(state) | {"new": 1}

    monkeypatch.setattr(fingerprint, "encode_state", with_new_key)
    assert_as_released(resumed("TEM", "sampling", tmp_path).samples, "TEM checkpointed")


def test_a_later_file_format_migrates_version_1(monkeypatch):
    def to_version_2(contents):
        return {"state": contents["state"] | {"seed": contents["state"]["seed"] + 1}}

    monkeypatch.setattr(archive, "FORMAT", Format((to_version_2,)))
    assert tt.ChainState.load(FOLDER / "TEM.state").seed == 12


@pytest.mark.parametrize("later_format", [False, True])
def test_state_dicts_carry_on(later_format, monkeypatch):
    migrated = []
    if later_format:
        for module in optimizer, persistent_chains:
            form = Format((lambda data: migrated.append(data) or data,))
            monkeypatch.setattr(module, "_FORMAT", form)
    saved = torch.load(FOLDER / "state_dicts.pt")
    model, sgld = released.Model(), released.optimizer_of(nn.Parameter(saved["weights"]))
    model.load_state_dict(saved["model"])
    sgld.load_state_dict(saved["optimizer"])
    assert_as_released(model.negatives(), "negatives")
    assert_as_released(released.optimizer_step(sgld), "weights")
    assert bool(migrated) == later_format


def test_a_pickled_module_and_optimizer_carry_on():
    saved = torch.load(FOLDER / "training.pickle", weights_only=False)
    assert saved["model"].chains.report.backend == "eager"
    assert_as_released(saved["model"].negatives(), "negatives")
    assert_as_released(released.optimizer_step(saved["optimizer"]), "weights")


@pytest.fixture
def objects():
    return torch.load(FOLDER / "objects.pickle", weights_only=False)


def test_a_pickled_run_opens_whole_and_carries_on(objects):
    run = objects["run"]
    assert type(run) is tt.Run
    assert (run.state.kernel_name, len(run.state.aux), run.report.compiler) == ("BAOAB", 1, None)
    torch.testing.assert_close(run.summary().r_hat, objects["summary"].r_hat)
    assert "accepted" not in repr(run)
    more = tt.sample(run.kernel, run.state, 3, thin=2, compile=False)
    assert_as_released(more.samples, "BAOAB carried on")


def test_pickled_kernels_and_results_work(objects):
    run = tt.sample(objects["kernel"], released.START, 5, thin=9, warmup_steps=7, **released.EAGER)
    assert_as_released(run.samples, "MALA given")
    assert_as_released(objects["estimate"].mean, "estimate")
    assert objects["step info"].accepted is None
    torch.manual_seed(11)
    assert_as_released(objects["distribution"].rsample((6,)).detach(), "rsample")
    coupling = tt.coupling.MixedCoupling(objects["distribution"].kernel, R=4, m=8)
    pairs = coupling.run(objects["coupled state"], 30, compile=False)
    assert_as_released(torch.stack([pairs.x, pairs.y]), "coupling")


def test_pickles_of_pyro_runs_work(objects):
    import pyro

    run = objects["posterior"]
    more = tt.sample(run.kernel, run.state, 2)
    assert (run.kernel.potential.constrain(more.state.position)["scale"] > 0).all()
    driver = pyro.infer.MCMC(objects["pyro kernel"], 3, 0, disable_progbar=True)
    driver.run()
    assert driver.get_samples()["scale"].shape == (3,)


def test_a_coupling_can_be_pickled():
    coupling = tt.coupling.MixedCoupling(tt.TamedEuler(released.wells, step_size=0.1), R=4, m=8)
    pairs = coupling.init(released.START, -released.START, seed=0)
    copy = pickle.loads(pickle.dumps(coupling))
    assert_identical(copy.run(pairs, 5).y, coupling.run(pairs, 5).y)
