"""Expectation propagation: its evidence and gradient, and the fits that rest on them."""

import families
import numpy as np
import oracles
import pytest
import responses
import tables
from scipy import special, stats

import nsgp
from nsgp.observation import propagation
from nsgp.posterior.density import Posterior
from nsgp.posterior.problem import problem_of

VARYING = {
    "mean": nsgp.Linear("elevation"),
    "sd": nsgp.Linear("x"),
    "nugget": nsgp.Linear("y"),
    "smoothness": nsgp.LogNormal(0, 0.3),
}


def differences(function, x, step=1e-4):
    return [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))]


@pytest.mark.parametrize("name", responses.FAMILIES)
def test_the_evidence_is_near_that_of_importance_sampling(name):
    rows = responses.table(name, 6, seed=3)
    model = tables.model(rows, family=responses.FAMILIES[name])
    values = {"mean": 0.2, "sd": 0.9, "nugget": 0.6, "anisotropy.squared_range": 0.3}
    values |= {key: 4.0 if "df" in key else 0.3 for key in model.priors if "family" in key}
    u = (density := model.log_posterior()).unconstrain(values)
    ones, rng = np.ones(6), np.random.default_rng(0)
    fields = nsgp.Fields(0 * ones, 0.9 * ones, 0 * ones, np.tile(0.3 * np.eye(2), (6, 1, 1)))
    matrix = oracles.covariance(rows[["x", "y"]].to_numpy(), fields, 0.5)
    f = rng.multivariate_normal(0.2 * ones, matrix, 400_000)
    z, y, size = f + 0.6 * rng.standard_normal(f.shape), rows.z.to_numpy(), rows["size"].to_numpy()
    side = rows.above.to_numpy(float) - rows.below.to_numpy(float)
    chances = {
        "binary": lambda: special.expit((2 * y - 1) * z),
        "binomial": lambda: stats.binom.pmf(y, size, special.expit(z)),
        "poisson": lambda: stats.poisson.pmf(y, size * np.exp(z)),
        "negative binomial": lambda: stats.nbinom.pmf(y, 1 / 0.3, 1 / (1 + 0.3 * size * np.exp(z))),
        "censored": lambda: np.where(
            side, special.ndtr(side * (f - y) / 0.6), stats.norm.pdf(y, f, 0.6)
        ),
        "student": lambda: stats.t.pdf(y, 4, f, 0.6),
    }[name]().prod(axis=1)
    error = chances.std() / chances.mean() / len(chances) ** 0.5
    assert error < 0.06
    assert abs(density(u) + u @ u / 2 - np.log(chances.mean())) < 0.03 + 3 * error


@pytest.mark.parametrize("name", [name for name in responses.FAMILIES if name != "student"])
def test_the_gradient_at_a_fixed_point_needs_no_implicit_term(name):
    density = responses.model(name, 30, **VARYING).log_posterior()
    u = density.initial + 0.1
    np.testing.assert_allclose(density.value_and_grad(u)[1], differences(density, u), 1e-3, 1e-3)


@pytest.mark.parametrize("name", responses.FAMILIES)
@pytest.mark.parametrize("likelihood", tables.LIKELIHOODS[1:], ids=repr)
def test_held_pseudo_data_give_a_value_that_has_its_gradient(name, likelihood, monkeypatch):
    monkeypatch.setattr(propagation, "FOLLOWED_ROWS", 0)
    problem = problem_of(responses.model(name, likelihood=likelihood, **VARYING))
    posterior = Posterior(problem, "mean.coefficients")
    x = posterior.layout.initial()
    assert posterior.settle(x)
    gradient = posterior.relaxed(x + 0.1, frozenset(posterior.layout.slices)).gradient
    np.testing.assert_allclose(gradient, differences(posterior.log_density, x + 0.1), 1e-3, 1e-3)


def test_an_integrated_mean_keeps_the_fixed_point_stationary():
    problem = problem_of(responses.model("binary", 30, mean=nsgp.Linear("elevation + soil")))
    rows = problem.observation.row_model(precise=True)
    posterior = Posterior(problem, "mean.coefficients", rows)
    x = posterior.layout.initial() + 0.2
    gradient = posterior.relaxed(x, frozenset(posterior.layout.slices)).gradient
    np.testing.assert_allclose(gradient, differences(posterior.log_density, x), 1e-4, 1e-4)


@pytest.mark.parametrize("likelihood", tables.LIKELIHOODS, ids=repr)
def test_the_precision_of_several_columns_is_the_gradient_of_each(likelihood):
    coords, fields = nsgp.testing.common.random_sites(40, 2, rng := np.random.default_rng(0))
    bound, columns = likelihood.bind(coords), rng.standard_normal((40, 3))
    expected = [bound.value_and_grad(fields.mean + z, fields)[1].mean for z in columns.T]
    np.testing.assert_allclose(bound.precision_products(columns, fields)[0].T, expected, atol=1e-9)


def test_with_no_row_censored_the_density_is_the_gaussian_one():
    rows = tables.stations().assign(below=False, z=lambda rows: np.exp(rows.z))
    plain, censored = (
        tables.model(rows, transform="log", family=family).log_posterior()
        for family in (None, nsgp.Censored("below"))
    )
    assert censored(plain.initial) == pytest.approx(plain(plain.initial), abs=1e-8)


def test_a_transform_gives_no_jacobian_to_a_censored_row():
    rows, family = responses.table("censored"), responses.FAMILIES["censored"]
    plain = tables.model(rows, family=family).log_posterior()
    logged = tables.model(rows.assign(z=np.exp(rows.z)), family=family, transform="log")
    expected = plain(plain.initial) - rows.z[~rows.below & ~rows.above].sum()
    assert logged.log_posterior()(plain.initial) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "response", "family", "evidences", "estimates"),
    [
        (
            "rongelap",
            "count",
            nsgp.Poisson("seconds"),
            [-1317.19, -1317.26, -1317.33],
            [1.821, 0.265, 0.035, 151.8],
        ),
        (
            "loaloa",
            "npos",
            nsgp.Binomial("ntot"),
            [-682.98, -683.50, -683.49],
            [-2.305, 2.51, 0.040, 0.751],
        ),
    ],
)
def test_published_data_give_the_reference(shared, name, response, family, evidences, estimates):
    rows = families.read(shared / "data", name)
    found = [
        families.most_evidence(
            nsgp.Model(rows, response, list(rows)[:2], family=family, likelihood=likelihood)
        )
        for likelihood in ("exact", "sgv", "nngp")
    ]
    np.testing.assert_allclose([evidence for evidence, _ in found], evidences, atol=0.02)
    mean, sd, nugget, squared_range = found[0][1].values()
    np.testing.assert_allclose([mean, sd**2, nugget**2, squared_range**0.5], estimates, 0.015)


@pytest.mark.parametrize("name", ["binomial", "negative binomial", "censored"])
def test_held_and_followed_pseudo_data_give_one_fit(name, monkeypatch):
    model, medians = responses.model(name, 150, mean=nsgp.Linear("elevation")), []
    for rows in (1000, 0):
        monkeypatch.setattr(propagation, "FOLLOWED_ROWS", rows)
        draws = tables.laplace(model, 1000).draws
        logs = [x[0] if "mean" in key else np.log(x.T) for key, x in draws.items()]
        medians.append(np.median(table := np.hstack(logs), axis=0))
    np.testing.assert_array_less(np.abs(medians[0] - medians[1]), 0.5 * table.std(axis=0))


def test_heavy_tails_keep_gross_errors_out_of_the_map():
    rows, rng = families.latent(900, seed=1)
    clean = rows.f + 0.3 * rng.standard_normal(900)
    rows = rows.assign(clean=clean, spoilt=clean + 12 * (rows.index % 20 == 0))
    errors = [
        families.map_scores(rows, response, 450, family=family)["rmse"]
        for response, family in [("clean", None), ("spoilt", "student_t"), ("spoilt", None)]
    ]
    assert errors[1] < 1.15 * errors[0] < errors[2]


@pytest.mark.filterwarnings("error")
def test_heavy_tails_are_not_found_in_normal_errors():
    rows, rng = families.latent(600, 0, smoothness=1, reach=0.2)
    rows["z"] = rows.f + 0.3 * rng.standard_normal(600)
    draws = tables.laplace(nsgp.Model.auto(rows, "z", ["x", "y"], family="student_t"), 200).draws
    assert np.median(draws["family.df"]) > 10
    assert np.median(draws["nugget.constant"]) == pytest.approx(np.log(0.3), abs=0.2)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_heavy_tails_take_rows_that_equal_the_median():
    rows, rng = families.latent(101, 0)
    rows["z"] = np.round(3 * rows.f + rng.standard_normal(101))
    fit = tables.sample(tables.model(rows, family="student_t"), 10, warmup=10, chains=1)
    assert np.corrcoef(fit.predict(rows, target="process").mean, rows.f)[0, 1] > 0.8


@pytest.mark.parametrize("followed", [1000, 0])
def test_binary_data_that_say_little_leave_no_absurd_draws(followed, monkeypatch):
    monkeypatch.setattr(propagation, "FOLLOWED_ROWS", followed)
    rows, rng = families.latent(150, 0)
    model = tables.model(rows.assign(z=rng.uniform(size=150) < 0.5), family="binomial")
    draws = tables.laplace(model, 400).draws
    assert np.quantile([draws["sd"], draws["nugget"]], 0.975, axis=2).max() < 8


def test_the_size_of_huge_counts_does_not_change_their_dispersion():
    rows, rng = families.latent(450, 0)
    rate, spreads = np.exp(rows.f) * rng.gamma(20, 0.05, 450), []
    for size in (1e4, 1e6, 1e9):
        model = tables.model(
            rows.assign(z=np.rint(size * rate)), family="negative_binomial", nugget=0
        )
        spreads.append(tables.laplace(model, 200).draws["family.dispersion"].std())
    np.testing.assert_allclose(spreads, spreads[0], rtol=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", responses.FAMILIES)
def test_auto_finds_the_latent_field(name):
    rows = responses.table(name, 240)
    model = nsgp.Model.auto(rows, "z", ["x", "y"], "elevation", family=responses.FAMILIES[name])
    found = tables.laplace(model, 100).predict(target="process", progress=False)
    assert np.corrcoef(found.mean, rows.latent)[0, 1] > (0.7 if name == "binary" else 0.85)
    assert np.mean(np.abs(found.mean - rows.latent) < 2 * np.hypot(found.sd, 0.2)) > 0.85
    assert ("nugget" in "".join(model.priors)) == (name not in ("binary", "negative binomial"))


def test_auto_takes_logs_of_censored_concentrations():
    rows = responses.table("censored", 120)
    family, coords = responses.FAMILIES["censored"], ["x", "y"]
    logged = nsgp.Model.auto(rows.assign(z=np.exp(2 * rows.z)), "z", coords, family=family)
    assert problem_of(logged).spec.transform.power == 0
    assert problem_of(nsgp.Model.auto(rows, "z", coords, family=family)).spec.transform is None


HARD = {
    "separated by a covariate": lambda t: (t.elevation > 0, nsgp.Binomial()),
    "separated by place": lambda t: (t.x > 0.5, nsgp.Binomial()),
    "one presence": lambda t: (t.index == 7, nsgp.Binomial()),
    "one count": lambda t: (3 * (t.index == 7), nsgp.Poisson()),
    "millions": lambda t: (np.rint(3e6 * np.exp(t.z)), nsgp.Poisson()),
    "dispersed millions": lambda t: (np.rint(3e6 * np.exp(t.z)), nsgp.NegativeBinomial()),
    "zeros and millions": lambda t: (np.rint(3e6 * np.exp(t.z)) * (t.x > 0.5), nsgp.Poisson()),
}


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning", "ignore::nsgp.DataWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("engine", ["followed", "held", "mcmc"])
def test_extreme_data_give_a_fit_that_follows_them(case, engine, monkeypatch):
    monkeypatch.setattr(propagation, "FOLLOWED_ROWS", 0 if engine == "held" else 1000)
    y, family = HARD[case](rows := tables.stations(50))
    model = tables.model(rows.assign(z=y), family=family, mean=nsgp.Linear("elevation"))
    fit = (
        tables.sample(model, 15, warmup=15, chains=1) if engine == "mcmc" else tables.laplace(model)
    )
    assert all(np.isfinite(draws).all() for draws in fit.draws.values())
    found, high = fit.predict(target="process", progress=False).mean, y > np.mean(y)
    assert np.isfinite(found).all() and found[high].mean() > found[~high].mean()
