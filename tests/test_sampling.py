"""The orchestrator, and whole posteriors against quadrature, each other and the reference."""

import numpy as np
import oracles
import pandas as pd
import paper_models
import pytest
import reference
import sbc
import tables
from arviz_stats.base import array_stats
from scipy import stats

import nsgp

# Few sites leave the default prior a long lower tail, which short runs cannot measure.
NUGGET = nsgp.Constant(nsgp.LogNormal(-1.3, 0.4))


def test_default_plan_matches_quadrature_at_a_hard_bound():
    table = tables.stations(25)
    anisotropy = nsgp.Isotropic(nsgp.Constant(nsgp.LogNormal(-2, 1)), max_diagonal=0.05)
    mean, sd = nsgp.Constant(nsgp.Normal(0, 3)), nsgp.Constant(nsgp.Uniform(0.5, 4))
    model = tables.model(table, mean=mean, sd=sd, nugget=0.5, anisotropy=anisotropy)
    summary = tables.sample(model, 700, warmup=200).summary()
    distance = np.linalg.norm(
        table[["x", "y"]].to_numpy()[:, None] - table[["x", "y"]].to_numpy(), axis=-1
    )
    cells, rows, z = (np.arange(50) + 0.5) / 50, [], table.z.to_numpy()
    for square in 0.05 * cells:
        correlation = oracles.matern(distance / square**0.5, 0.5)
        prior = stats.norm.pdf(np.log(square), -2, 1) / square
        for sigma in 0.5 + 3.5 * cells:
            matrix = sigma**2 * correlation + 0.25 * np.eye(25) + 9
            weight = prior * stats.multivariate_normal.pdf(z, cov=matrix)
            rows.append([weight, 9 * np.linalg.solve(matrix, z).sum(), sigma, square])
    expected = np.average(np.array(rows)[:, 1:], axis=0, weights=np.array(rows)[:, 0])
    assert summary.ess_bulk.min() > 150
    assert (np.abs(summary["mean"] - expected) < 4 * summary.sd / summary.ess_bulk**0.5).all()


@pytest.fixture(scope="module")
def by_nuts():
    model = tables.model(
        tables.stations(40),
        mean=nsgp.Linear("elevation"),
        sd=nsgp.Linear("elevation"),
        nugget=NUGGET,
        anisotropy=nsgp.Constant(nsgp.LogNormal(-2.5, 1)),
    )
    return tables.sample(model, 500, warmup=150)


@pytest.mark.parametrize(
    ("samplers", "draws"),
    [
        ({"sd": "block_random_walk", ("nugget", "anisotropy"): "random_walk"}, 2500),
        (
            {
                "sd": nsgp.Ensemble(6, ["stretch", "de"]),
                "mean": "block_random_walk",
                "nugget": "slice",
            },
            250,
        ),
    ],
    ids=["random walk", "mixed ensemble"],
)
def test_other_plans_agree_with_nuts(by_nuts, samplers, draws):
    fit = tables.sample(by_nuts.model, draws, warmup=100, samplers=samplers)
    tables.assert_same_posterior(fit, by_nuts)


def test_ensemble_keeps_strong_dependence_between_blocks():
    table = tables.stations(20).assign(t=lambda t: t.x + 1)
    model = tables.model(
        table, mean=nsgp.Linear("t", nsgp.Normal(0, 5)), sd=1e-6, nugget=1, anisotropy=1
    )
    samplers = {"mean.coefficients[Intercept]": nsgp.Ensemble(8), "mean.coefficients[t]": "slice"}
    fit = tables.sample(model, 800, warmup=50, samplers=samplers)
    design = np.column_stack([np.ones(20), table.t])
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 25)
    assert covariance[0, 1] / np.sqrt(covariance.diagonal().prod()) < -0.95
    centred = fit.draws["mean.coefficients"].reshape(-1, 2) - covariance @ design.T @ table.z
    white, ess = (
        np.linalg.solve(np.linalg.cholesky(covariance), centred.T),
        fit.summary().ess_bulk.min(),
    )
    assert np.abs(white.mean(axis=1)).max() < 4 / ess**0.5
    np.testing.assert_allclose(white @ white.T / len(centred), np.eye(2), atol=4 * (2 / ess) ** 0.5)


def test_identical_walkers_count_once():
    from nsgp.mcmc.diagnostics import convergence

    one = np.random.default_rng(0).normal(size=(2, 500, 1))
    assert 700 < convergence(np.tile(one, (1, 10, 1)), 10)["ess_bulk"][0] < 1400


def test_bad_plans_are_refused_before_sampling():
    model = tables.model()
    with pytest.raises(ValueError, match="at least 8 walkers"):
        model.plan(nsgp.Ensemble(5))
    with pytest.raises(ValueError, match="Did you mean 'nugget'"):
        model.plan({"nuget": "slice"})
    for sampler in (nsgp.ModeJump(leading=[5]), nsgp.NUTS(step_size=0.1, stiff=[5])):
        with pytest.raises(ValueError, match="places in a block of 1 entries"):
            tables.sample(model, samplers={"nugget": sampler})


def test_reflection_leaves_the_posterior_unchanged():
    angle = nsgp.Linear("1", nsgp.Normal(1, 1))
    model = tables.model(
        tables.stations(30),
        nugget=NUGGET,
        anisotropy=nsgp.Componentwise(nsgp.Linear("1"), angle=angle),
    )
    assert model.plan().reflect
    fits = (
        tables.sample(model, 400, warmup=120, samplers=s)
        for s in (None, {"anisotropy.angle": "slice"})
    )
    tables.assert_same_posterior(*fits)


@pytest.mark.parametrize("likelihood", ["exact", "nngp", "sgv"])
def test_simulation_based_calibration(likelihood):
    ranks = sbc.ranks(likelihood, replicates=12, sites=20, knots=3, warmup=40, draws=9, thin=3)
    assert sbc.least_p_value(ranks, 9) > 1e-3


def test_colorado_regression_agrees_with_the_reference(shared):
    fit = tables.sample(
        paper_models.colorado_regression(shared / "data"), 400, warmup=300, chains=1
    )
    scores = reference.errors(
        fit, pd.read_csv(shared / "reference/colorado_regression_posterior.csv")
    )
    assert np.abs(scores).max() < 4.5


def test_one_seed_fixes_everything_and_thinning_keeps_every_other_draw():
    model = tables.model(mean=0)
    first = tables.sample(model, 10)
    tables.assert_same_draws(first, tables.sample(model, 10))
    assert not np.array_equal(first.draws["sd"], tables.sample(model, 10, seed=2).draws["sd"])
    assert not np.array_equal(*first.draws["sd"])
    assert len(np.unique(first.draws["sd"])) > 15
    np.testing.assert_array_equal(
        tables.sample(model, 5, thin=2).draws["sd"], first.draws["sd"][:, 1::2]
    )


def test_a_run_of_unstated_length_goes_on_until_it_converges():
    model = tables.model(tables.stations(20), mean=0, sd=1, anisotropy=0.1)
    fit = tables.sample(model, None, samplers="random_walk")
    assert fit.complete
    assert fit.draws["nugget"].shape[1] > 500
    assert array_stats.ess(fit.draws["nugget"], method="bulk") >= 500


def test_smoothness_is_estimated():
    x = np.linspace(0, 1, 70)
    model = nsgp.Model({"x": x, "z": x}, "z", "x", nugget=1e-3, smoothness=nsgp.Uniform(0.2, 3))
    truth = {"mean": 0, "sd": 1, "anisotropy.squared_range": 0.02, "smoothness": 1.7}
    model = nsgp.Model(
        model.simulate(truth, seed=1), "z", "x", nugget=1e-3, smoothness=nsgp.Uniform(0.2, 3)
    )
    assert "FactorSlice(): smoothness" in repr(model.plan())
    row = tables.sample(model, 50, warmup=40, chains=1).summary().loc["smoothness"]
    assert abs(row["mean"] - 1.7) < 4 * row.sd < 1.6


def test_laplace_is_close_to_mcmc_and_says_so(by_nuts):
    fit = tables.laplace(by_nuts.model, 400)
    assert fit.approximate
    assert "Laplace" in repr(fit)
    assert "Laplace" in fit.summary().index.name
    ours, exact = (f.summary().filter(like="coefficients", axis=0) for f in (fit, by_nuts))
    assert (np.abs(ours["mean"] - exact["mean"]) < 0.7 * exact.sd).all()


def test_warnings_name_the_parameter_and_a_remedy():
    model = tables.model(sd=nsgp.Constant(nsgp.Uniform(0, 0.2)), nugget=0.1)
    with pytest.warns(nsgp.ConvergenceWarning) as caught:
        model.sample(20, warmup=0, samplers="random_walk", seed=1, progress=False, workers=1)
    text = "\n".join(str(warning.message) for warning in caught)
    for phrase in ("R-hat is above", "(ESS) is low for", "sd is pressed against", "fit.extend"):
        assert phrase in text
    walled = nsgp.Isotropic(max_diagonal=0.05)
    fit = tables.sample(tables.model(sd=3, nugget=0.1, anisotropy=walled), 60)
    fit.stats["diverging"][:, :3] = 1
    text = "\n".join(fit.diagnose())
    assert "divergent, most of all at unusual values of" in text
    assert "anisotropy is pressed against its bound" in text


def test_nuts_reports_divergences():
    sampler, rng = nsgp.NUTS(), np.random.default_rng(0)
    target, x = nsgp.Target(None, lambda x: (-1e8 * x @ x, -2e8 * x)), np.zeros(2)
    state = sampler.start(x, np.eye(2), 0)
    np.testing.assert_array_equal(sampler.step(target, x, state, rng), x)
    assert state["stats"]["diverging"]


def test_the_papers_schemes(shared):
    model = paper_models.colorado_knots(shared / "data")
    assert model.log_posterior().size == 201
    for number in range(1, 17):
        updates = model.plan(paper_models.paper_scheme(model, number)).updates
        assert sorted(e for u in updates for e in u.entries) == sorted(model.log_posterior().names)
    sizes = [len(u.entries) for u in model.plan(paper_models.paper_scheme(model, 6)).updates]
    assert sizes[2:] == [24] * 8


def test_an_unfinished_search_for_the_mode_warns(monkeypatch):
    monkeypatch.setattr("nsgp.laplace.objective._ITERATIONS", 0)
    model = tables.model(sd=nsgp.Constant(nsgp.LogNormal(-3, 0.05)), anisotropy=0.1)
    with pytest.warns(nsgp.ConvergenceWarning, match="search for the mode stopped"):
        fit = tables.laplace(model)
    assert "search for the mode stopped" in fit.diagnose()[0]
    with pytest.warns(nsgp.ConvergenceWarning, match="in 3 of 3 folds.*search for the mode"):
        nsgp.cross_validate(model, 3, method="laplace", draws=5, seed=1, progress=False, workers=1)


def test_the_plan_for_an_angle_on_knots_agrees_with_plain_nuts():
    angle = nsgp.KnotGP(7, range=0.3)
    eigenvalue = nsgp.Linear("1", nsgp.Normal(-2.5, 1))
    model = tables.model(
        tables.stations(25),
        sd=1,
        nugget=0.3,
        anisotropy=nsgp.Componentwise(eigenvalue, angle=angle),
    )
    assert "NUTS(step_size=" in repr(model.plan())
    fits = (tables.sample(model, 300, warmup=100, chains=1, samplers=s) for s in (None, "nuts"))
    tables.assert_same_posterior(*fits)
