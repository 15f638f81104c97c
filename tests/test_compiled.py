"""The compiled path from a vector to a gradient, against the processes' own Python methods."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import oracles
import pytest
import tables
from scipy import stats

import nsgp
from nsgp.posterior.compilation import CompiledFields
from nsgp.posterior.density import Posterior

KNOTS = nsgp.KnotGP(5)
MODELS = {
    "stationary": {},
    "constants": {
        "mean": nsgp.Constant(nsgp.Uniform(0, 5)),
        "sd": nsgp.Constant(variance=nsgp.Gamma(3, 2)),
        "nugget": 0.0,
        "anisotropy": nsgp.Componentwise(max_diagonal=0.02),
    },
    "regressions": {
        "mean": nsgp.Linear("elevation + soil"),
        "sd": nsgp.Linear("elevation", nsgp.Normal([0, 0.1], [1, 0.5])),
        "anisotropy": nsgp.CovarianceRegression("elevation", min_determinant=1e-3),
    },
    "knots": {
        "mean": nsgp.KnotGP(4, range=0.3),
        "sd": nsgp.KnotGP(9, mean=0, sd=0.5),
        "nugget": KNOTS,
        "anisotropy": nsgp.Componentwise(KNOTS, shared=("sd", "range"), max_diagonal=0.02),
        "smoothness": 2.0,
    },
    "transformed": {"transform": nsgp.SinhArcsinh(), "anisotropy": nsgp.Isotropic(KNOTS)},
    "smoothness": {"smoothness": nsgp.Uniform(0.3, 2), "sd": KNOTS},
}


def both(model, integrated):
    compiled, python = (Posterior(model._problem, integrated) for _ in range(2))
    python._map = python._tree
    assert isinstance(compiled._map, CompiledFields)
    return compiled, python


@pytest.mark.parametrize("likelihood", [nsgp.Exact(), nsgp.SGV(6)], ids=repr)
@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_the_python_methods(name, likelihood):
    model = tables.model(tables.stations(37), likelihood=likelihood, **MODELS[name])
    rng = np.random.default_rng(0)
    for integrated in (None, model.plan().integrated):
        compiled, python = both(model, integrated)
        layout = compiled.layout
        x, every = layout.initial(), frozenset(layout.slices)
        # One parameter moves at a time, so that the other processes keep their last fields.
        for moved, where in layout.slices.items():
            x = x.copy()
            x[where] += 0.3 * rng.normal(size=len(x[where]))
            assert compiled.excess(x) == pytest.approx(python.excess(x))
            assert compiled.log_density(x) == pytest.approx(python.log_density(x), rel=1e-9)
            for wanted, part in ((frozenset([moved]), where), (every, slice(None))):
                ours, theirs = compiled.relaxed(x, wanted), python.relaxed(x, wanted)
                assert ours.value == pytest.approx(theirs.value, rel=1e-9)
                np.testing.assert_allclose(ours.gradient[part], theirs.gradient[part], 1e-5, 1e-7)
            assert ours.violation == pytest.approx(theirs.violation)
            if theirs.normal is not None:
                np.testing.assert_allclose(compiled.wall(x, every), theirs.normal, 1e-7, 1e-9)
        assert (ours.violation > 0) == bool(model._problem.bounds)


@pytest.mark.parametrize("n", [1, 7, 8, 9, 61])
def test_it_gives_the_dense_formula_with_the_mean_integrated(n):
    table = tables.stations(max(n, 2)).iloc[:n]
    model = tables.model(table, mean=nsgp.Constant(nsgp.Normal(1, 2)), smoothness=1.5)
    posterior, x = Posterior(model._problem, "mean"), np.array([0.2, -0.3, 0.4])
    fields = posterior.fields(posterior.layout.constrain(x))
    matrix = oracles.covariance(table[["x", "y"]].to_numpy(), fields, 1.5)
    matrix += np.diag(fields.nugget**2)
    expected = stats.multivariate_normal(np.ones(n), matrix + 4).logpdf(table.z)
    assert posterior.log_density(x) == pytest.approx(expected - x @ x / 2, rel=1e-10)
    weights = 2 * np.linalg.solve(matrix, np.ones(n))
    given, precision = posterior.mean_given(x), 1 + 2 * weights.sum()
    assert given.mean[0] == pytest.approx(weights @ (table.z - 1) / precision)
    assert given.root[0, 0] == pytest.approx(precision**-0.5)


def test_a_result_does_not_depend_on_what_came_before():
    model = tables.model(tables.stations(30), **MODELS["knots"])
    used, fresh = (Posterior(model._problem, None) for _ in range(2))
    rng, every = np.random.default_rng(1), frozenset(used.layout.slices)
    for spread in (1, 400, np.nan):
        used.relaxed(spread * rng.normal(size=used.size), every)
    x = 0.3 * rng.normal(size=used.size)
    used.wall(x, every)
    np.testing.assert_array_equal(used.relaxed(x, every).gradient, fresh.relaxed(x, every).gradient)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 500.0, -500.0])
@pytest.mark.parametrize("name", ["stationary", "knots"])
def test_an_absurd_vector_has_no_density(name, value):
    model = tables.model(tables.stations(20), **MODELS[name])
    posterior = Posterior(model._problem, None)
    x = np.full(posterior.size, value)
    with np.errstate(all="ignore"):
        assert not posterior.log_density(x) > -np.inf
        assert posterior.relaxed(x, frozenset(posterior.layout.slices)).value == -np.inf


class Doubled(nsgp.Linear):
    def evaluate(self, values, sites):
        return 2 * super().evaluate(values, sites)


class Shifted(nsgp.Normal):
    def _constrain(self, u):
        return super()._constrain(u) + 0.5


def test_a_subclass_is_never_taken_for_its_base():
    def value(sd):
        return tables.model(tables.stations(20), sd=sd).log_posterior()(np.full(5, 0.1))

    assert value(Doubled("x", nsgp.Normal(0, 1))) == pytest.approx(
        value(nsgp.Linear("x", nsgp.Normal(0, 2)))
    )
    assert value(nsgp.Linear("x", Shifted())) == pytest.approx(
        value(nsgp.Linear("x", nsgp.Normal(0.5, 1)))
    )


class Noisier(nsgp.Exact):
    def bind(self, coords, smoothness=0.5):
        class Bound(type(super().bind(coords, smoothness))):
            def factorize(self, columns, fields):
                return super().factorize(columns, replace(fields, nugget=2 * fields.nugget))

        return Bound(coords, smoothness)


def test_a_subclass_of_the_exact_likelihood_is_called():
    ours, plain = (
        tables.model(nugget=nugget, likelihood=likelihood).log_posterior()(np.zeros(3))
        for nugget, likelihood in ((0.2, Noisier()), (0.4, nsgp.Exact()))
    )
    assert ours == pytest.approx(plain)


def test_threads_may_share_a_log_posterior():
    model = tables.model(tables.stations(20), sd=nsgp.KnotGP(6))
    density = model.log_posterior()
    points, interval = (
        np.random.default_rng(0).normal(size=(1000, density.size)),
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as threads:
            found = list(threads.map(density, points))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(found, list(map(model.log_posterior(), points)))
