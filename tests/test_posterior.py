"""Priors, the log posterior and its gradient, against SciPy and finite differences."""

import pickle

import emcee
import numpy as np
import oracles
import pytest
import tables
from scipy import optimize, stats

import nsgp
from nsgp.posterior.density import Posterior

PRIORS = [
    (nsgp.Normal(1, 2), stats.norm(1, 2)),
    (nsgp.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (nsgp.Uniform(1, 4), stats.uniform(1, 3)),
    (nsgp.HalfNormal(2), stats.halfnorm(scale=2)),
    (nsgp.Gamma(2.5, 4), stats.gamma(2.5, scale=0.25)),
    (nsgp.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
]


class Slope(nsgp.ParameterProcess):
    def parameters(self, context):
        self.center = context.center
        return {"slope": nsgp.Parameter(nsgp.Normal(0, 1))}

    def evaluate(self, values, sites):
        return self.center + np.tanh(values["slope"]) * sites.coords[:, 0]


MODELS = {
    "linear": {
        "mean": nsgp.Linear("elevation + soil"),
        "sd": nsgp.Linear("elevation"),
        "nugget": nsgp.Constant(variance=nsgp.InverseGamma(3, 1)),
        "anisotropy": nsgp.CovarianceRegression("elevation"),
    },
    "knots": {
        "mean": nsgp.KnotGP(4),
        "nugget": nsgp.KnotGP(4),
        "anisotropy": nsgp.Componentwise(nsgp.KnotGP(4), shared="range"),
        "smoothness": 2.0,
    },
    "axes": {"anisotropy": nsgp.Axiswise(nsgp.Linear("x")), "smoothness": nsgp.LogNormal(0, 0.3)},
    "no vjp": {"sd": Slope(), "anisotropy": nsgp.Isotropic(Slope())},
}


@pytest.mark.parametrize(("prior", "reference"), PRIORS, ids=lambda x: type(x).__name__)
def test_priors_are_quantile_maps(prior, reference):
    u = np.linspace(-4, 4, 17)
    x = prior._constrain(u)
    np.testing.assert_allclose(x, reference.ppf(stats.norm.cdf(u)), rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(prior._unconstrain(x), u, atol=1e-8)
    slope = stats.norm.pdf(u) / reference.pdf(x)
    np.testing.assert_allclose(prior._pull_back(u, x, np.ones(17)), slope, rtol=1e-8)


@pytest.mark.parametrize("likelihood", tables.LIKELIHOODS, ids=repr)
@pytest.mark.parametrize("name", MODELS)
def test_gradient_matches_finite_differences(name, likelihood):
    model = tables.model(likelihood=likelihood, **MODELS[name])
    for integrated in {None, model.plan().integrated}:
        posterior = Posterior(model._problem, integrated)
        x = 0.3 * np.random.default_rng(0).normal(size=posterior.size)
        value, gradient, *_ = posterior.relaxed(x, frozenset(posterior.layout.slices))
        f, steps = posterior.log_density, 1e-5 * np.eye(len(x))
        assert value == pytest.approx(f(x))
        np.testing.assert_allclose(
            gradient, [(f(x + h) - f(x - h)) / 2e-5 for h in steps], 1e-4, 1e-4
        )


def test_integrated_mean_matches_the_dense_marginal():
    table = tables.stations()
    mean = nsgp.Linear("elevation", nsgp.Normal(0.5, 3))
    model = tables.model(
        table, mean=mean, sd=1.2, nugget=nsgp.Constant(nsgp.LogNormal()), anisotropy=0.1
    )
    design, ones = np.column_stack([np.ones(60), table.elevation]), np.ones(60)
    fields = nsgp.Fields(ones, 1.2 * ones, ones, np.tile(0.1 * np.eye(2), (60, 1, 1)))
    matrix = oracles.covariance(table[["x", "y"]].to_numpy(), fields, 0.5) + np.eye(60)
    expected = stats.multivariate_normal(design.sum(1) / 2, matrix + 9 * design @ design.T)
    found = Posterior(model._problem, "mean.coefficients").log_density(np.zeros(1))
    assert found == pytest.approx(expected.logpdf(table.z))


def test_a_block_update_recomputes_only_its_own_field():
    calls = []

    class Counted(Slope):
        def evaluate(self, values, sites):
            calls.append(1)
            return super().evaluate(values, sites)

    density = tables.model(sd=Counted()).log_posterior()
    u, nugget = density.initial, np.array(density.names) == "nugget"
    density(u)
    calls.clear()
    assert len({density(u + t * nugget) for t in (0.1, 0.2, 0.3)}) == 3
    assert not calls


def test_log_posterior_serves_scipy_and_emcee():
    density = pickle.loads(pickle.dumps(tables.model(sd=Slope()).log_posterior()))
    best = optimize.minimize(lambda u: -density(u), density.initial)
    assert np.abs(density.value_and_grad(best.x)[1]).max() < 1e-2
    np.testing.assert_allclose(density.unconstrain(density.constrain(best.x)), best.x)
    sampler = emcee.EnsembleSampler(10, density.size, density)
    sampler.run_mcmc(best.x + 0.01 * np.random.default_rng(0).normal(size=(10, density.size)), 20)
    assert -np.inf < sampler.get_log_prob().max() <= -best.fun + 1e-6
