"""The stopping rule, and the warnings that follow a fit."""

import copy

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.fitting import advice
from nsgp.laplace.approximation import Laplace
from nsgp.mcmc import diagnostics

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
SHAPE = (2, 2000, 1)


def noise(seed=0, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=shape)


def fields(mean=0.0, tilt=0.0, shape=SHAPE):
    ones = np.ones(shape)
    return nsgp.Fields(
        mean * ones, ones, ones, np.eye(2) + np.where(np.eye(2), 0, (tilt * ones)[..., None, None])
    )


def sticky_tail():
    """Each chain's lowest 5% of draws come in two runs, and the bulk barely shows it."""
    x = noise()
    for chain in x[..., 0]:
        low = np.argsort(chain)[:100]
        rest = np.delete(chain, low)
        chain[:] = np.concatenate(
            [rest[:400], chain[low[::2]], rest[400:1400], chain[low[1::2]], rest[1400:]]
        )
    return x


FLAWED = {
    "tail": sticky_tail(),
    "scale": noise() * np.array([1, 1.3])[:, None, None],
    "stuck": np.ones(SHAPE),
    "stuck apart": np.ones(SHAPE) * np.array([1, 2])[:, None, None],
    "nan": np.where(noise() > 3, np.nan, noise()),
    "infinite": np.where(noise() > 3, np.inf, noise()),
    "few": noise()[:, :3],
}


def warnings_of(entries, walkers=1):
    summary = pd.DataFrame(diagnostics.convergence(entries, walkers), ["theta"])
    return " ".join(advice.of_mixing(summary, len(entries)))


@pytest.mark.parametrize("flaw", FLAWED)
def test_a_flawed_parameter_goes_on_and_is_named(flaw):
    assert not diagnostics.converged(fields(noise(1)), FLAWED[flaw], 1)
    assert "theta" in warnings_of(FLAWED[flaw])


@pytest.mark.parametrize("flaw", ["tail", "scale", "stuck apart", "nan", "infinite"])
def test_a_flawed_field_goes_on(flaw):
    assert not diagnostics.converged(fields(FLAWED[flaw]), noise(1), 1)
    assert not diagnostics.converged(fields(tilt=0.1 * FLAWED[flaw]), noise(1), 1)


def test_a_stuck_chain_has_no_effective_sample_size():
    assert np.isnan(list(diagnostics.convergence(FLAWED["stuck"]).values())).all()


def test_constant_fields_let_a_run_stop():
    drift = 1e-16 * np.linspace(0, 9, 2000)[:, None]
    for steady in (fields(), fields(noise(2), 0.1 * noise(3)), fields(1 + drift, drift)):
        assert diagnostics.converged(steady, noise(), 1)
    assert not warnings_of(noise())


def test_walkers_that_never_move_have_not_converged():
    entries = noise(shape=(1, 8, 1)).repeat(500, axis=1)
    assert not diagnostics.converged(fields(shape=entries.shape), entries, 8)
    assert "never move" in warnings_of(entries, 8)


def test_a_run_with_only_the_smoothness_free_stops_without_a_warning(monkeypatch):
    # Each new smoothness is dear, so the run and the rule are scaled down.
    monkeypatch.setattr("nsgp.mcmc.orchestrator.FIRST_DRAWS", 40)
    monkeypatch.setattr(diagnostics, "LEAST_ESS_PER_CHAIN", 10)
    monkeypatch.setattr(diagnostics, "LARGEST_R_HAT", 1.1)
    fixed = {"mean": 2, "sd": 1, "nugget": 0.5, "anisotropy": 0.1}
    model = tables.model(tables.stations(15), smoothness=nsgp.LogNormal(0, 0.3), **fixed)
    fit = tables.sample(model, None, chains=1)
    assert 40 <= fit.draws["smoothness"].shape[1] < 200
    assert not fit.diagnose()


def test_the_advice_on_divergences_can_be_followed(tmp_path):
    model, steps = tables.model(tables.stations(20)), []
    for target, advised in (
        (None, "target_accept=0.95"),
        (0.95, "target_accept=0.99"),
        (0.99, "try a tighter"),
    ):
        path = tmp_path / f"{target}.h5"
        tables.sample(model, 4, chains=1, target_accept=target, path=path)
        fit = nsgp.resume(path, 8, progress=False)
        tables.assert_same_draws(
            fit, tables.sample(model, 8, chains=1, samplers=model.plan(target_accept=target))
        )
        fit.stats["diverging"][:, :3] = 1
        assert advised in " ".join(fit.diagnose())
        steps.append(fit.stats["step_size"].max())
    assert steps[0] > steps[2]
    for call in (model.sample, model.plan, lambda **given: nsgp.cross_validate(model, **given)):
        with pytest.raises(ValueError, match="target_accept must lie"):
            call(target_accept=95)


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"sd": nsgp.Constant(nsgp.Uniform(0, 0.2)), "nugget": 0.1}, "sd is pressed.*LogNormal"),
        (
            {"mean": nsgp.Constant(nsgp.Uniform(-9, 0)), "sd": 1, "anisotropy": 0.01},
            r"mean is pressed.* nsgp\.Normal",
        ),
        (
            {"sd": 30, "nugget": 0.1, "anisotropy": nsgp.Isotropic(max_diagonal=0.05)},
            "anisotropy is pressed",
        ),
        (
            # The estimate is 1.3 to 2.8 over seeds and builds, against a limit of 0.53.
            {
                "anisotropy": nsgp.CovarianceRegression(
                    "x + y + elevation + soil", max_diagonal=0.05
                )
            },
            "approximation is poor",
        ),
    ],
)
def test_a_laplace_fit_says_what_shaped_it_and_its_file_does_too(options, phrase, tmp_path):
    with pytest.warns(nsgp.ConvergenceWarning, match=phrase):
        fit = tables.laplace(tables.model(**options), 60)
    fit.save(tmp_path / "fit.h5")
    assert nsgp.load(tmp_path / "fit.h5").diagnose() == fit.diagnose()


@pytest.mark.parametrize(
    "options",
    [
        {"sd": nsgp.KnotGP(6)},
        {"anisotropy": nsgp.Componentwise(max_diagonal=5)},
        {"mean": nsgp.Constant(nsgp.Uniform(0, 1000)), "sd": nsgp.Constant(nsgp.Uniform(0, 9))},
    ],
)
def test_an_ordinary_laplace_fit_has_no_warning(options):
    assert not tables.laplace(tables.model(**options), 200).diagnose()


def test_a_distant_bound_is_not_blamed_for_a_poor_approximation():
    # With 60 sites and ten parameters, MCMC puts the nugget's mean at 0.51 and this at 0.30.
    model = tables.model(anisotropy=nsgp.CovarianceRegression("x", max_diagonal=5))
    fit = tables.laplace(model, 200)
    fit.stats["divergence"][:] = 0.8  # its estimate is from 0.2 to that, by the seed
    (message,) = fit.diagnose()
    assert "approximation is poor" in message


def test_draws_that_fall_back_are_reported(monkeypatch):
    monkeypatch.setattr("nsgp.laplace.draws._PATIENCE", 0)
    walled = nsgp.CovarianceRegression("x + y", max_diagonal=0.05, min_determinant=0.002)
    assert "fell back" in " ".join(tables.laplace(tables.model(anisotropy=walled), 60).diagnose())


def test_a_mode_held_back_from_a_hard_bound_is_pressed_against_it():
    walled = nsgp.Isotropic(max_diagonal=0.05)
    model = tables.model(
        tables.stations(150), mean=nsgp.Linear("elevation"), sd=30, nugget=0.1, anisotropy=walled
    )
    assert "anisotropy is pressed" in " ".join(tables.laplace(model, 60).diagnose())


@pytest.mark.parametrize("shortfall", [np.nan, np.inf, 9.0])
def test_an_unknown_shortfall_is_not_a_small_one(monkeypatch, tmp_path, shortfall):
    monkeypatch.setattr(Laplace, "shortfall", lambda self: shortfall)
    tables.laplace(tables.model()).save(tmp_path / "fit.h5")
    assert "search for the mode stopped" in nsgp.load(tmp_path / "fit.h5").diagnose()[0]


def test_draws_and_fields_that_are_not_finite_are_named():
    fit = tables.laplace(tables.model(sd=nsgp.Linear("x")))
    for value, name in ((np.nan, "sd.coefficients[Intercept]"), (1e4, "the sd field")):
        broken = copy.copy(fit)
        broken.draws = copy.deepcopy(fit.draws)
        broken.draws["sd.coefficients"][0, 3, 0] = value
        assert f"{name} are not finite" in broken.diagnose()[0]


def test_draws_that_cannot_be_factorised_are_counted():
    x = np.linspace(0, 1, 80)
    model = nsgp.Model({"x": x, "z": np.sin(5 * x)}, "z", "x", smoothness=np.inf, nugget=0)
    assert "could not be factorised" in " ".join(tables.laplace(model, 100).diagnose())


@pytest.mark.parametrize(("count", "warnings"), [(3, 0), (50, 1)])
def test_only_frequent_failed_factorisations_earn_a_warning(count, warnings):
    stats = {"failures": (np.arange(4000) < count).reshape(SHAPE[:2])}
    assert len([*advice.of_transitions(["a"], np.zeros(SHAPE), stats, None)]) == warnings
