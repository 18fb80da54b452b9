"""Small sets of combinations in which all pairs, or all threes, of features meet."""

import itertools
import random

import pytest
import torch

import tem_torch as tt

from combinations import FACTORS, Case, check, kernel_and_start
from shared_steps import shared_steps


def covering(strength, seed):
    """Cases in which any `strength` factors meet at all of their levels. Eager ones are slower."""
    chance, levels = random.Random(seed), list(FACTORS.values())

    def meetings(case):
        return itertools.combinations(enumerate(case), strength)

    labelled = [[(factor, level) for level in each] for factor, each in enumerate(levels)]
    groups = itertools.combinations(labelled, strength)
    unmet = dict.fromkeys(meeting for group in groups for meeting in itertools.product(*group))
    while unmet:
        given = dict(next(iter(unmet)))
        tried = [
            Case(*(given.get(factor) or chance.choice(each) for factor, each in enumerate(levels)))
            for _ in range(30)
        ]
        case = max(
            tried,
            key=lambda each: (
                sum(map(unmet.__contains__, meetings(each)))
                - 4 * each.runs_eagerly * (1 + each.is_tempered)
            ),
        )
        for meeting in meetings(case):
            unmet.pop(meeting, None)
        yield case


@pytest.mark.parametrize("case", list(covering(2, seed=0)), ids=", ".join)
def test_every_pair_of_features(case):
    check(case, seed=0)


@pytest.mark.parametrize(
    ("kernel", "region", "tempering", "seed"),
    [("MALA", "periodic", "automatic reference", 2), ("TamedEuler", "automatic", "plain", 1)],
    ids=["native code is accepted", "a pilot that runs off gets advice"],
)
def test_a_plateau_whose_gradient_is_all_rounding(kernel, region, tempering, seed):
    check(Case(kernel, "pyro", region, "penalty", tempering, "float32", "native"), seed)


@pytest.mark.slow
def test_the_steps_that_the_full_set_shares_are_those_that_each_run_would_take():
    def draws(kernel, args):
        case = Case(kernel, "sample", "walls", "box alone", "given reference", "float32", "eager")
        return tt.sample(*kernel_and_start(case, 1), 5, args=args, seed=1, compile=False).samples

    runs = [("MALA", (0.6, 4.0)), ("TEM", (0.6, 4.0)), ("TEM", (0.6, 4.5))]
    alone = [draws(*each) for each in runs]
    with shared_steps() as shared:
        assert all(map(torch.equal, alone, itertools.starmap(draws, runs)))
    assert shared.found > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "seed"),
    [
        pytest.param(case, seed, id=f"seed {seed}: {', '.join(case)}")
        for seed in (1, 2, 3)
        for case in covering(3, seed)
    ],
)
def test_every_three_features(case, seed):
    check(case, seed)
