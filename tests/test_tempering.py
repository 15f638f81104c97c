"""Crossing between modes: tempering, starts that are given, and the search for other modes."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import tables
import two_roots
from arviz_stats.base import array_stats
from scipy import stats

import nsgp
from nsgp.mcmc import tempering
from nsgp.mcmc.reflection import ReflectedPosterior
from nsgp.posterior.density import Posterior

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
DATA = Path(__file__).parent / "data"


def test_chains_that_start_in_both_modes_weigh_them_only_with_tempering():
    model, expected = two_roots.model(), two_roots.POSITIVE
    options = {"samplers": "random_walk", "initial": two_roots.STARTS}
    stuck = tables.sample(model, 40, warmup=5, **options)
    assert list((stuck.draws["mean.root"] > 0).mean(axis=1)) == [0, 1]
    assert "tempering=3" in stuck.diagnose()[0]

    fit = tables.sample(model, 2000, warmup=100, tempering=5, **options)
    roots = fit.draws["mean.root"]
    ess = array_stats.ess((roots > 0) * 1.0, method="mean")
    assert ess > 100
    assert abs(np.mean(roots > 0) - expected) < 4 * (expected * (1 - expected) / ess) ** 0.5
    spread = np.cov(two_roots.GRID**2, aweights=two_roots.MASS, ddof=0) ** 0.5
    assert np.std(roots**2) == pytest.approx(spread, rel=4 / (2 * ess) ** 0.5)
    assert 0.2 < fit.stats["swap_rate"].mean() < 0.8


def test_swaps_keep_the_product_of_the_tempered_densities():
    logs, gaps, rng = np.array([-1.0, -4.0, 2.0]), np.array([0.5, 0.9]), np.random.default_rng(0)
    states = list(itertools.permutations(range(3)))
    mass = np.exp([logs[list(state)] @ np.exp([0, -0.5, -1.4]) for state in states])
    mass, found = mass / mass.sum(), np.zeros(6)
    for start in rng.choice(6, 20_000, p=mass):
        state = np.array(states[start])
        found[states.index(tuple(state[tempering.swap(logs[state], gaps, rng)[0]]))] += 1
    assert stats.chisquare(found, 20_000 * mass).pvalue > 1e-3


def test_a_power_acts_on_the_likelihood_alone():
    anisotropy = nsgp.CovarianceRegression("x", gamma=nsgp.Normal(0.1, 0.2))
    posterior = Posterior(tables.model(tables.stations(20), anisotropy=anisotropy)._problem, "mean")
    density, x = ReflectedPosterior(posterior, True), np.linspace(-0.5, 0.5, posterior.size)
    density.flipped, density.power = 1, 0.3
    u, f = density.parameters(x), density.log_density
    assert not np.allclose(u @ u, x @ x)
    assert f(x) == pytest.approx(0.3 * (posterior.log_density(u) + u @ u / 2) - u @ u / 2)
    value, gradient, *_ = density.relaxed(x, frozenset(posterior.layout.slices))
    slopes = [(f(x + step) - f(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose([value, *gradient], [f(x), *slopes], atol=1e-5)


def test_standardised_updates_see_the_power():
    model = tables.model(tables.stations(30), sd=nsgp.Multiscale(levels=[3]), nugget=0.3)
    assert model.plan().updates[0].path == "standardized"
    rate = tables.sample(model, 80, warmup=40, chains=1, tempering=2).stats["swap_rate"].mean()
    # Replicas that both sampled the posterior would swap more often, however wide their gap.
    assert 0.2 < rate < 0.62


def oriented(sites=30):
    angle = nsgp.Linear("x + y", nsgp.Normal(0, 5))
    anisotropy = nsgp.Componentwise(nsgp.Fixed(1.0), nsgp.Fixed(0.01), angle)
    return tables.model(tables.stations(sites), sd=1, nugget=0.1, anisotropy=anisotropy)


@pytest.mark.parametrize("warmup", [6, 60])
def test_a_tempered_run_resumes_exactly(tmp_path, warmup):
    model = tables.model(tables.stations(20), anisotropy=nsgp.CovarianceRegression("x"))
    options = {"warmup": warmup, "tempering": 2, "chains": 1}
    tables.sample(model, 3, path=tmp_path / "a", **options)
    resumed = nsgp.resume(tmp_path / "a", 6, progress=False, workers=1)
    tables.assert_same_draws(resumed, tables.sample(model, 6, **options))
    assert resumed.stats["least_power"].max() < 1


def test_the_warm_up_visits_each_mode_that_the_search_finds():
    seen = []

    class Watching(nsgp.ScaleMove):
        def step(self, target, x, state, rng):
            seen.append(x.copy())
            return x

    model = oriented()
    run = tables.sample(model, 1, warmup=40, chains=1, samplers={"anisotropy": Watching()})._run
    modes, posterior = run.recipe.laplace["modes"], Posterior(run.recipe.problem, "mean")
    assert len(modes) > 1
    starts = 0.3 * np.random.default_rng(0).normal(size=(100, 3))
    for mode in modes:
        assert any(np.array_equal(mode, x) for x in seen)
        assert posterior.log_density(mode) > np.median([*map(posterior.log_density, starts)])
    for mode in modes[:3]:  # the fourth climb stops a little over 1 short of its summit
        nearby = mode + 0.1 * np.random.default_rng(0).normal(size=(20, 3))
        assert max(map(posterior.log_density, nearby)) < posterior.log_density(mode) + 1


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"tempering": 0}, ValueError, "tempering, the number of replicas"),
        ({"tempering": True}, TypeError, "such as 3"),
        ({"tempering": 10**6}, ValueError, "at most 64"),
        ({"tempering": 2, "samplers": nsgp.Ensemble()}, ValueError, "ensemble"),
        ({"initial": {"sd": 1}, "samplers": nsgp.Ensemble()}, ValueError, "must start apart"),
        ({"initial": [{}]}, ValueError, "1 starts for 2 chains"),
        ({"initial": np.zeros(3)}, TypeError, "must map"),
        ({"initial": {"nuget": 1}}, ValueError, "Did you mean 'nugget'"),
        ({"initial": {"nugget": -1}}, ValueError, "initial nugget is not inside its prior"),
        ({"initial": {"anisotropy.squared_range": 2}}, ValueError, "break the anisotropy's bounds"),
    ],
)
def test_bad_arguments_are_named(options, error, cause):
    with pytest.raises(error, match=cause):
        tables.sample(tables.model(anisotropy=nsgp.Isotropic(max_diagonal=1)), **options)


def test_a_family_is_not_tempered():
    table = tables.stations(20).assign(z=np.arange(20) % 4)
    anisotropy = nsgp.Componentwise(angle=nsgp.KnotGP(8))
    model = tables.model(table, family=nsgp.Poisson(), anisotropy=anisotropy)
    assert model.plan().tempering == 1
    with pytest.raises(ValueError, match="needs a Gaussian response"):
        model.plan(tempering=3)


def test_a_released_tempered_run_goes_on_as_it_did():
    tables.assert_goes_on_as_released(DATA / "format6.h5")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda s: s["replicas"].pop(), "lacks some of 2 replicas"),
        (lambda s: s.update(gaps=-s["gaps"]), "powers do not fall"),
        (lambda s: s["replicas"][0].update(x=np.zeros((1, 9))), "a chain's position"),
        (lambda s: s.update(tour=-1), "first mode"),
        (lambda s: s["samplers"][0][0].pop("stats"), "lacks its statistics"),
        (lambda s: s["samplers"][0][0].update(step=1e-320), "too small"),
        (lambda s: s["samplers"][0][0].update(remaining=3), "count of warm-up"),
        (lambda s: s["samplers"][0][0]["flows"].update(axes=np.eye(4)), "a component's axes"),
    ],
)
def test_a_damaged_state_is_refused(damage, cause, tmp_path):
    fit = nsgp.load(DATA / "format6.h5")
    damage(fit._run.state(0))
    fit.save(tmp_path / "a")
    with pytest.raises(nsgp.FileFormatError, match=cause):
        nsgp.load(tmp_path / "a")
