"""Two real processes, with shards of 3 and 4 chains, against one."""

import pytest
import torch

import tem_torch as tt
from tem_torch.runtime.distributed import join
from tem_torch.sampling.checkpoint import Checkpoint

import distributed_worker as worker
from helpers import assert_identical, quadratic, torchrun

pytestmark = [
    pytest.mark.filterwarnings("ignore::tem_torch.TruncationWarning"),
    pytest.mark.xdist_group("ranks"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoint, "due", lambda _self: True)
        for name, calls in ("from one", 600), ("from one, early", 150):
            with pytest.raises(LookupError):
                worker.adapted(False, worker.stopping_at(calls), checkpoint=folder / name)
    assert 400 < tt.ChainState.load(folder / "from one").step < 600
    done = torchrun(worker.__file__, folder)
    assert done.returncode == 0, done.stderr[-3000:]
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"rank {rank}") for rank in range(2)]


def assert_rounding(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4, equal_nan=True)


def test_a_fixed_step_and_region_give_the_draws_of_one_process(ranks):
    expected = worker.fixed(False)
    assert expected["truncated"][:3].sum() == 0 < expected["truncated"][3:].sum()
    poisoned = (worker.SHIFTS / (worker.SHIFTS < 1),)
    for results in ranks:
        assert_rounding(results["fixed"], expected)
        assert_rounding(results["mala"], worker.fixed(False, tt.MALA))
        assert_rounding(results["malt"], worker.fixed(False, tt.MALT))
        assert_rounding(results["own regions"], worker.far_apart(False))
        assert_rounding(
            results["flagged"], worker.fixed(False, chain_args=poisoned, nonfinite="flag")
        )


def test_the_checks_see_the_chains_of_all_ranks(ranks):
    (expected,) = worker.judged(False)
    assert "disagree" in expected
    assert [results["judged"] for results in ranks] == [(expected,)] * 2


def test_ladders_and_posteriors_shard(ranks):
    ladders, posterior = worker.tempered(False), worker.posterior(False, ranks[0]["posterior"][1])
    for results in ranks:
        torch.testing.assert_close(results["tempered"], ladders)
        torch.testing.assert_close(results["posterior"][0], posterior[0])


def test_all_ranks_stop_where_one_process_does_and_when_rank_0s_time_is_up(ranks):
    samples, gradients = worker.enough(False)
    for results in ranks:
        torch.testing.assert_close(results["enough"][0], samples)
        assert results["enough"][1] == pytest.approx(gradients, rel=0.05)
        counts, resumed = results["timed"]
        assert counts == ranks[0]["timed"][0]
        assert counts[0] == 0 < counts[-1] < samples.shape[1]
        torch.testing.assert_close(resumed, samples)


def test_without_a_seed_rank_0s_generator_decides(ranks):
    torch.manual_seed(0)
    assert_rounding(ranks[1]["unseeded"], worker.fixed(False, seed=None))


@pytest.mark.filterwarnings("ignore:This estimate pools chains")
def test_adaptation_and_estimates_are_over_all_ranks(ranks):
    assert_identical(ranks[0]["adapted"], ranks[1]["adapted"])
    assert_rounding(ranks[1]["adapted"], worker.adapted(False))
    found = ranks[1]["estimated"]
    assert_identical(ranks[0]["estimated"], found)
    assert abs(found["mean"] - 0.5) < 4 * found["stderr"] < 0.05
    assert found["stderr"] == pytest.approx(worker.estimated(False)["stderr"], rel=0.5)


def test_a_divergence_on_one_rank_gives_every_rank_the_same_error(ranks):
    *expected, position = worker.diverged(False)
    for results in ranks:
        assert list(results["diverged"][:3]) == expected
        assert_rounding(results["diverged"][3], position)


@pytest.mark.parametrize("when", ["raised in warm-up", "raised later"])
def test_an_exception_on_one_rank_is_raised_on_all(ranks, when):
    assert [results[when] for results in ranks] == ["LookupError: no such record"] * 2


def test_a_checkpoint_resumes_on_another_number_of_ranks(ranks, folder):
    expected = worker.adapted(False)
    assert 400 < tt.ChainState.load(folder / "from two").step < 600
    assert_rounding(worker.adapted(False, checkpoint=folder / "from two"), expected)
    for results in ranks:
        assert_rounding(results["resumed"], expected)
        assert_rounding(results["resumed in warm-up"], expected)


def test_ranks_that_disagree_or_have_no_chain_are_refused(ranks):
    for results in ranks:
        assert "x0 differs" in results["other starts"]
        assert "at least one chain a rank" in results["one chain"]


def test_ranks_that_wait_for_rank_0_do_not_time_out(ranks):
    assert [results["slow leader"] for results in ranks] == ["done"] * 2


def test_without_a_process_group_the_error_names_torchrun():
    with pytest.raises(ValueError, match="torchrun"):
        tt.sample(tt.TEM(quadratic), torch.zeros(2, 1), distributed=True)


def test_the_example_script(ranks):
    assert ranks[1]["example"] == ""
    mean, _, error = ranks[0]["example"].split()[2:5]
    assert abs(float(mean) - 10.46016) < 4 * float(error) < 0.06


def test_a_users_own_group_has_the_chains_gpu_made_current(monkeypatch):
    current = []
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "set_device", current.append)
    for device in "cpu", "cuda:1":
        join(torch.device(device))
    assert current == [torch.device("cuda:1")]
