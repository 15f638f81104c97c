"""Adaptation across chains."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tables
import two_roots

import nsgp
from nsgp.mcmc.chain import Sweeper
from nsgp.samplers import mixture

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
MODEL = tables.model(tables.stations(25))


class Counting(nsgp.RandomWalk):
    """It notes how far the other chains had come."""

    def start(self, x, covariance, warmup):
        return super().start(x, covariance, warmup) | {"first": x[0], "count": 0, "seen": []}

    def adapt(self, x, state, iteration, warmup):
        state["count"] += 1

    def adapt_across_chains(self, state, others):
        state["seen"].append([(other["first"], other["count"]) for other in others])


@pytest.mark.parametrize("tempering", [1, 2])
def test_a_sampler_sees_its_counterparts_at_the_same_sweep(tempering):
    fit = tables.sample(MODEL, 2, warmup=20, chains=3, samplers=Counting(), tempering=tempering)
    chains = [fit._run.state(chain) for chain in range(3)]
    for replicas in zip(*([state, *state.get("replicas", ())] for state in chains), strict=True):
        states = [replica["samplers"][0][0] for replica in replicas]
        for own in states:
            firsts = [other["first"] for other in states if other is not own]
            assert own["seen"] == [[(x, n) for x in firsts] for n in (3, 5, 8, 11, 15, 19)]


def test_one_chain_adapts_alone():
    fit = tables.sample(MODEL, 2, warmup=20, chains=1, samplers=Counting())
    assert fit._run.state(0)["samplers"][0][0]["seen"] == []


@pytest.mark.parametrize(
    "samplers",
    [nsgp.MixtureNUTS(), [("mean", nsgp.NUTS()), ("mean", nsgp.ModeJump(3))]],
    ids=["MixtureNUTS", "ModeJump"],
)
def test_chains_that_start_in_different_modes_learn_both(samplers):
    options = {"warmup": 80, "samplers": samplers, "initial": two_roots.STARTS}
    fit = tables.sample(two_roots.model(), 600, **options)
    ess = fit.summary().ess_bulk.min()
    assert ess > 300
    shares = (fit.draws["mean.root"] > 0).mean(axis=1)
    np.testing.assert_allclose(shares, two_roots.POSITIVE, atol=4 * (0.25 / (ess / 2)) ** 0.5)


@pytest.fixture(scope="module")
def whole():
    return tables.sample(MODEL, 5, warmup=40)


def test_the_draws_do_not_depend_on_the_executor(whole):
    with ThreadPoolExecutor(2) as executor:
        tables.assert_same_draws(tables.sample(MODEL, 5, warmup=40, executor=executor), whole)


def interrupt(path, monkeypatch, calls):
    """Stop a saved run after so many sweeps in all."""
    advance, made = Sweeper.advance, []

    def interrupted(self, state, sweeps, seconds):
        if len(made) == calls:
            raise KeyboardInterrupt
        made.append(sweeps)
        return advance(self, state, sweeps, 0)

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(Sweeper, "advance", interrupted)
        tables.sample(MODEL, 5, warmup=40, path=path)


@pytest.mark.parametrize("calls", [45, 46, 47, 78])  # the chains wait after 23 and 39 sweeps each
def test_a_run_resumes_exactly_from_around_a_pooling(whole, calls, tmp_path, monkeypatch):
    interrupt(tmp_path / "a", monkeypatch, calls)
    assert sum(nsgp.load(tmp_path / "a")._run.progress()) == calls
    tables.assert_same_draws(nsgp.resume(tmp_path / "a", progress=False, workers=1), whole)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda s: s.update(pooled=-1), "last pooled sweep"),
        (lambda s: s["samplers"][0][0].update(borrowed=np.zeros((4, 3))), "borrowed has the shape"),
    ],
)
def test_a_damaged_state_is_refused(damage, cause, tmp_path, monkeypatch):
    interrupt(tmp_path / "a", monkeypatch, 20)
    fit = nsgp.load(tmp_path / "a")
    damage(fit._run.state(0))
    fit.save(tmp_path / "b")
    with pytest.raises(nsgp.FileFormatError, match=cause):
        nsgp.load(tmp_path / "b")


def test_many_chains_lend_only_a_few_chains_worth():
    rows = mixture.borrowed([np.full((30, 2), chain) for chain in range(9)])
    assert list(np.bincount(rows[:, 0])) == [10] * 9
