"""A plugin family can do all that a built-in one can, since no code tests for a built-in class."""

import ast

import numpy as np
import pytest
import responses
import sources
import tables
from scipy import integrate, special, stats

import nsgp
from nsgp.families.integrated import Integrated
from nsgp.predictive.prediction import pit_of, quantity_of
from nsgp.testing import check_family

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")

HOMES = {
    "Binomial": "binomial",
    "Censored": "censored",
    "NegativeBinomial": "counts",
    "Poisson": "counts",
    "StudentT": "student",
}


def mentions(package):
    """Where code outside a built-in family's module names its class, or compares with its words."""
    found = []
    for module, text in package.items():
        for node in ast.walk(ast.parse(text)):
            names = [getattr(node, key, None) for key in ("id", "attr", "name")]
            if isinstance(node, ast.Compare):
                names = [x.value for x in ast.walk(node) if isinstance(x, ast.Constant)]
                if not module.startswith("nsgp.families."):
                    found += [(module, x) for x in names if x in ("trials", "exposure")]
            found += [
                (module, name)
                for name in names
                if name in HOMES and module not in (f"nsgp.families.{HOMES[name]}", "nsgp.__init__")
            ]
    return found


def test_no_code_outside_a_built_in_family_tests_for_it():
    assert mentions(sources.read(nsgp)) == []


@pytest.mark.parametrize(
    "text",
    [
        "from nsgp.families.counts import Poisson as P",
        "isinstance(family, counts.Poisson)",
        "type(family) is Binomial",
        "type(family).__name__ == 'StudentT'",
        "key in ('trials', 'size')",
    ],
)
def test_a_planted_test_of_a_family_is_found(text):
    assert len(mentions({"nsgp.families.censored" if "==" in text else "nsgp.plot.x": text})) == 1


class Rain(nsgp.Family):
    """Dry with probability `expit(-z)`, and otherwise gamma with mean `exp(z)`."""

    point_masses, exact_quantiles = (0.0,), True

    def __init__(self, shape=4.0):
        self.shape = shape

    def log_density(self, y, z, values):
        wet = stats.gamma.logpdf(y, self.shape, scale=np.exp(z) / self.shape)
        return np.where(y == 0, special.log_expit(-z), special.log_expit(z) + wet)

    def sample(self, z, values, rng):
        wet = rng.uniform(size=np.shape(z)) < special.expit(z)
        return wet * rng.gamma(self.shape, np.exp(z) / self.shape)

    def cdf(self, y, z, values):
        wet = special.gammainc(self.shape, self.shape * np.maximum(y, 0) * np.exp(-z))
        return (y >= 0) * (special.expit(-z) + special.expit(z) * wet)


class BareRain(nsgp.Family):
    """The same with no optional member, as a plugin for an earlier release may be."""

    shape, log_density, sample = 4.0, Rain.log_density, Rain.sample


def brute_cdf(family, y, mean, sd):
    def integrand(u):
        return family.cdf(y, mean + sd * u, {}).mean() * stats.norm.pdf(u)

    return integrate.quad(integrand, -9, 9, points=np.arange(-4, 5), limit=400, epsabs=1e-10)[0]


@pytest.mark.parametrize(("shape", "spread"), [(4, 0.6), (0.5, 2), (2000, 1)])
def test_a_plugin_with_an_atom_has_exact_quantiles_and_probabilities(shape, spread):
    family, rng = Rain(shape), np.random.default_rng(0)
    mean, sd = rng.normal(0.4, 0.3, (1, 5)), spread * rng.uniform(0.7, 1.3, (1, 5))
    law = Integrated(family, nsgp.Latent(mean, sd**2, 0 * sd, {}))
    dry = brute_cdf(family, 0.0, mean, sd)
    assert law.cdf(np.zeros(1)) == pytest.approx(dry, abs=1e-6)
    assert law.log_density(np.zeros(1)) == pytest.approx(np.log(dry), abs=1e-5)
    levels = np.array([0.01, dry - 1e-4, dry + 0.01, 0.8, 0.999])
    quantiles = law.quantile(levels)[:, 0]
    assert quantiles[:2].tolist() == [0, 0]
    for level, y in zip(levels[2:], quantiles[2:], strict=True):
        assert brute_cdf(family, y, mean, sd) == pytest.approx(level, abs=1e-5)
    draws = np.sort(family.sample(rng.normal(mean, sd, (100_000, 5)), {}, rng), axis=None)
    ranks = (np.arange(len(draws)) + 0.5) / len(draws)
    for y in (0.0, 1.5):
        expected = 2 * np.mean((draws - y) * ((draws > y) - ranks))
        assert law.crps(np.array([y])) == pytest.approx(expected, rel=0.02)


class Counted(nsgp.NegativeBinomial):
    """With a second parameter, so that its draws cannot be merged."""

    exact_quantiles = True

    def parameters(self):
        return {**super().parameters(), "idle": nsgp.Parameter(nsgp.Normal(0, 1))}


def test_the_exact_law_of_a_count_is_the_compiled_one():
    rng, family = np.random.default_rng(0), Counted()
    mean = np.array([[-3], [1], [6]]) + rng.normal(0, 0.2, (3, 20))
    values = {key: rng.uniform(0.1, 0.5, 20) + 0 * mean for key in family.parameters()}
    latent = nsgp.Latent(mean, 0.5 + 0 * mean, 0 * mean, values)
    found, expected = Integrated(family, latent), family.predictive_law(latent, "response")
    levels, y = np.array([0.05, 0.5, 0.99]), np.array([0, np.nan, 300])
    np.testing.assert_array_equal(found.quantile(levels), expected.quantile(levels))
    np.testing.assert_allclose(found.cdf(y), expected.cdf(y), atol=5e-5)
    np.testing.assert_allclose(found.crps(y), expected.crps(y), rtol=5e-3)


def rain(n, seed):
    rows = tables.stations(n, seed)
    return rows.assign(
        z=Rain().sample(np.sin(4 * rows.x.to_numpy()) - 0.5, {}, np.random.default_rng(seed))
    )


@pytest.mark.parametrize("family", [Rain(), BareRain()], ids=repr)
def test_the_pit_is_randomised_at_an_atom(family):
    fit, new = tables.laplace(tables.model(rain(120, 0), family=family, nugget=0), 32), rain(200, 1)
    predicted, loo = fit.predict(new, draws=16), fit.loo().pointwise
    found = pit_of(predicted, new.z.to_numpy())
    assert stats.kstest(found, "uniform").pvalue > 0.01
    assert stats.kstest(loo.pit, "uniform").pvalue > 0.01
    assert stats.kstest((found / predicted.cdf(0))[new.z == 0], "uniform").pvalue > 0.01
    assert not predicted.quantile(0.05).any()


def test_a_fit_predicts_by_the_exact_law():
    fit = tables.laplace(tables.model(rain(60, 0), family=Rain(), nugget=0), 20)
    amount, process = (fit.predict(rain(3, 1), target=x, draws=1) for x in ("response", "process"))
    for y, mean, sd in zip(amount.quantile(0.9), process.mean, process.sd, strict=True):
        assert brute_cdf(Rain(), y, mean, sd) == pytest.approx(0.9, abs=1e-5)


class Steering(Rain):
    def auto_options(self, y, values):
        return {"nugget": float(np.mean(y == 0)), "smoothness": 1.5}


def test_a_plugin_steers_auto_but_the_user_comes_first():
    table = rain(60, 0)

    def auto(family, **given):
        return nsgp.Model.auto(table, "z", ["x", "y"], family=family, **given)

    def learnt(model):
        return {name.split(".")[0] for name in model.priors} & {"nugget", "smoothness"}

    assert learnt(auto(Rain())) == {"nugget", "smoothness"}
    assert learnt(auto(Steering())) == set()
    assert f"{np.mean(table.z == 0):.4g}" in repr(auto(Steering()))
    assert learnt(auto(Steering(), nugget="constant")) == {"nugget"}


class Catch(nsgp.Family):
    """Poisson, with keys of its own."""

    discrete, size_key, count_keys, latent_name = True, "nets", ("nets",), "log catch"

    def columns(self):
        return {"nets": "size"}

    def log_density(self, y, z, values):
        return stats.poisson.logpmf(y, values["nets"] * np.exp(z))

    def sample(self, z, values, rng):
        return rng.poisson(self.mean(z, values))

    def mean(self, z, values):
        return values["nets"] * np.exp(z)

    def faults(self, y, values):
        yield "nets", (values["nets"] < 1) | (values["nets"] % 1 > 0), "must count the nets"


def test_a_plugins_size_acts_as_an_exposure():
    table = responses.table("poisson").assign(size=lambda t: t["size"] + 1e-13)
    fit, new = tables.laplace(tables.model(table, family=Catch()), 20), table[:3]
    assert fit.predict(new.assign(size=[0, 1, 2])).exceedance(0)[0] == 0
    rate, total = (fit.predict(x, target="mean") for x in (new.drop(columns="size"), new))
    assert total.mean == pytest.approx(rate.mean * [1, 2, 3])
    assert quantity_of(rate) == "z per unit of size"
    assert "log catch per unit of size" in " ".join(fit.describe().split())


class Detected(nsgp.Family):
    flags = ("missed",)

    def columns(self):
        return {"missed": "below"}

    def log_density(self, y, z, values):
        return np.where(np.where(values["missed"], z <= y, z == y), 0.0, -np.inf)

    def sample(self, z, values, rng):
        return z

    def censored_sides(self, values):
        return -values["missed"]


class Robust(nsgp.Family):
    def log_density(self, y, z, values):
        return stats.t.logpdf(y, 4, z, values["nugget"])

    def sample(self, z, values, rng):
        return z + values["nugget"] * rng.standard_t(4, np.shape(z))

    def error_df(self, values):
        return 4.0


@pytest.mark.parametrize(
    ("name", "plugin", "built_in"),
    [("censored", Detected(), nsgp.Censored("below")), ("student", Robust(), nsgp.StudentT(4))],
)
def test_a_plugin_may_be_censored_or_have_t_errors(name, plugin, built_in):
    table = responses.table(name, 40)
    fits = (tables.laplace(tables.model(table, family=x), 30) for x in (plugin, built_in))
    found, expected = (fit.predict(table[:12], seed=1).scores(table.z[:12]) for fit in fits)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("family", [Rain(), Steering(), Catch(), Detected(), Robust()], ids=repr)
def test_these_plugins_conform(family):
    check_family(family)


def shifted_law(self, latent, target):
    return nsgp.Poisson().predictive_law(latent._replace(mean=latent.mean + 0.1), target)


@pytest.mark.parametrize(
    ("base", "member", "value", "cause"),
    [
        (Rain, "point_masses", (0.0, 1.0), "1 is in point_masses"),
        (Rain, "point_masses", (-1.0,), "add it to point_masses"),
        (Rain, "response_range", lambda *_: (0, 5), "leaves response_range"),
        (Rain, "auto_options", lambda *_: {"nuget": 0}, "not ..nuget"),
        (BareRain, "exact_quantiles", True, "needs a cdf"),
        (Robust, "error_df", lambda *_: 5.0, "with error_df"),
        (Detected, "censored_sides", lambda _, values: values["missed"], "censored_sides"),
        (nsgp.Poisson, "predictive_law", shifted_law, "predictive_law of the response"),
    ],
)
def test_a_faulty_hook_is_named(base, member, value, cause):
    with pytest.raises(AssertionError, match=cause):
        check_family(type("Planted", (base,), {member: value})())


def test_a_size_that_does_not_scale_the_mean_is_named():
    class Planted(nsgp.Poisson):
        size_key = "other"

        def columns(self):
            return {"other": "depth"}

    with pytest.raises(AssertionError, match="not proportional"):
        check_family(Planted())
