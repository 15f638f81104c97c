"""The information in a model's parameters, and the search that it preconditions."""

import hierarchies
import numpy as np
import oracles
import paper_models
import pytest
import tables
from scipy import optimize, stats

import nsgp
from nsgp.laplace.objective import Objective
from nsgp.laplace.quasi_newton import maximize
from nsgp.laplace.search import find_laplace
from nsgp.posterior.density import Posterior
from nsgp.posterior.information import information
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.problem import problem_of

KNOTS = nsgp.KnotGP(4)
FIXED = {"sd": 1, "nugget": 0.3, "anisotropy": 0.09}
SHARED = nsgp.Componentwise(KNOTS, angle="constant", shared=("sd", "range"))


class StaleBasis(nsgp.KnotGP):
    """Its `basis` is declared beside `evaluate`, but is not the derivative."""

    def evaluate(self, values, sites):
        return np.tanh(super().evaluate(values, sites))

    def basis(self, values, sites, name):
        return super().basis(values, sites, name)


class Plain(nsgp.Likelihood):
    """A plugin with a gradient and no information."""

    def bind(self, coords, smoothness=0.5):
        exact = nsgp.Exact().bind(coords, smoothness)

        class Bound(nsgp.BoundLikelihood):
            def log_density(self, z, fields):
                return exact.log_density(z, fields)

            def value_and_grad(self, z, fields):
                return exact.value_and_grad(z, fields)

        return Bound()


MODELS = {
    "stationary": {},
    "regressions": {
        "mean": nsgp.Linear("elevation"),
        "sd": nsgp.Linear("soil"),
        "nugget": nsgp.Linear("x", nsgp.Uniform(-2, 1)),
        "anisotropy": nsgp.CovarianceRegression("elevation"),
    },
    "knots": {"mean": KNOTS, "nugget": KNOTS, "anisotropy": SHARED},
    "axes": {"anisotropy": nsgp.Axiswise(), "axis_scale": [1, 5], "nugget": 0.3},
    "smoothness": {"smoothness": nsgp.LogNormal(0, 0.3)},
    "stale": {"sd": StaleBasis(4)},
}


def posterior_of(table=None, **options):
    problem = tables.model(table, **options)._problem
    return Posterior(problem, integrated_mean(problem))


def near_start(posterior):
    noise = np.random.default_rng(0).normal(size=posterior.size)
    return posterior.layout.initial() + 0.3 * posterior.scales * noise


@pytest.mark.parametrize("whole", [True, False], ids=["everywhere", "by blocks"])
@pytest.mark.parametrize("name", MODELS)
def test_the_information_is_the_dense_one(name, whole, monkeypatch):
    monkeypatch.setattr("nsgp.posterior.information._WHOLE_JACOBIAN", whole * 10**9)
    monkeypatch.setattr("nsgp.likelihoods.information._SPARSE_ENTRIES", 1)
    posterior = posterior_of(tables.stations(40), likelihood=nsgp.NNGP(39, "given"), **MODELS[name])
    problem, x = posterior.problem, near_start(posterior)
    fitted = posterior.fitted_mean(x) if posterior.integrated else 0

    def terms(x):
        values = posterior.layout.constrain(x)
        f = posterior.fields(values)
        matrix = oracles.covariance(problem.data.sites.coords, f, problem.smoothness(values))
        lower = np.linalg.cholesky(matrix + np.diag(f.nugget**2))
        white = np.linalg.solve(lower, problem.z - fitted - f.mean)
        return np.array([np.log(lower.diagonal()), white * lower.diagonal()])

    steps = 1e-5 * np.diag(posterior.scales)
    slopes = np.array([(terms(x + s) - terms(x - s)) / (2 * s.sum()) for s in steps])
    root = np.hstack([2**0.5 * slopes[:, 0], slopes[:, 1] / np.exp(terms(x)[0])])
    expected = root @ root.T
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(information(posterior, x).dense / sizes, expected / sizes, atol=1e-3)


def test_exact_and_full_conditioning_have_one_information():
    options = MODELS["regressions"] | {"table": tables.stations(40)}
    exact, full = (posterior_of(likelihood=each, **options) for each in ("exact", nsgp.SGV(39)))
    x = near_start(exact)
    np.testing.assert_allclose(
        information(exact, x).dense, information(full, x).dense, rtol=1e-5, atol=1e-7
    )


def test_the_fitted_mean_is_generalised_least_squares():
    table = tables.stations(30)
    posterior = posterior_of(table, mean=nsgp.Linear("elevation", nsgp.Normal(1, 2)))
    f = posterior.fields(posterior.layout.constrain(x := near_start(posterior)))
    design = np.column_stack([np.ones(30), table.elevation])
    matrix = oracles.covariance(table[["x", "y"]].to_numpy(), f, 0.5) + np.diag(f.nugget**2)
    prior, centre = 4 * design @ design.T, design.sum(axis=1)
    expected = centre + prior @ np.linalg.solve(prior + matrix, table.z - centre)
    np.testing.assert_allclose(posterior.fitted_mean(x), expected, atol=1e-8)


def hessian(posterior, x):
    wanted, steps = frozenset(posterior.layout.slices), 1e-5 * np.eye(len(x))
    rows = [
        posterior.relaxed(x - s, wanted)[1] - posterior.relaxed(x + s, wanted)[1] for s in steps
    ]
    return np.array(rows) / 2e-5


def test_the_final_curvature_is_the_observed_one_where_the_information_is_not():
    coords, ones = np.random.default_rng(0).uniform(size=(1500, 2)), np.ones(1500)
    fields = nsgp.Fields(ones, ones, ones, np.tile(0.01 * np.eye(2), (1500, 1, 1)))
    z = nsgp.SGV().bind(coords, 1.5).simulate(fields, np.random.default_rng(1))
    table = {"x": coords[:, 0], "y": coords[:, 1], "z": z}
    posterior = posterior_of(table, smoothness=1.5, likelihood=nsgp.SGV(5))
    laplace = find_laplace(posterior, np.random.default_rng(0))
    observed = hessian(posterior, laplace.mode)

    def error(precision):
        return np.abs(np.log(np.linalg.eigvals(np.linalg.solve(observed, precision)).real)).max()

    assert error(information(posterior, laplace.mode).dense + np.eye(3)) > 0.3
    assert error(laplace.precision) < 0.05


@pytest.mark.parametrize("likelihood", [*tables.LIKELIHOODS, Plain()], ids=repr)
def test_the_mode_is_the_one_that_scipy_finds_in_few_gradients(likelihood):
    parts = {"mean": nsgp.Linear("elevation"), "sd": nsgp.Linear("elevation + soil")}
    posterior, calls = posterior_of(likelihood=likelihood, **parts), []
    mode = find_laplace(posterior, np.random.default_rng(0), lambda: calls.append(1)).mode
    best = optimize.minimize(lambda x: -posterior.log_density(x), posterior.layout.initial())
    assert posterior.log_density(mode) > -best.fun - 1e-3
    assert len(calls) < (100 if isinstance(likelihood, Plain) else 45)


def test_many_weights_need_fewer_gradients_than_there_are_parameters():
    posterior, calls = posterior_of(tables.stations(150), sd=nsgp.KnotGP(60)), []
    laplace = find_laplace(posterior, np.random.default_rng(0), lambda: calls.append(1))
    assert laplace.shortfall() < 0.5 and len(calls) < posterior.size


def test_a_singular_information_falls_back_on_differences(monkeypatch):
    def singular(*args, **options):
        raise ValueError("singular")
        yield

    posterior = posterior_of()
    expected = find_laplace(posterior, np.random.default_rng(0)).mode
    monkeypatch.setattr(posterior.problem.bound, "information_roots", singular)
    assert information(posterior, expected) is None
    found = find_laplace(posterior, np.random.default_rng(0)).mode
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("sd", ["constant", nsgp.Multiscale("elevation", [3])], ids=repr)
def test_the_surrogates_marginal_has_the_gradient_that_differences_show(sd):
    objective = Objective(posterior := posterior_of(**MODELS["knots"], sd=sd))
    h = objective.hierarchy
    surrogate = objective.surrogate(y := h.centred(near_start(posterior)))
    y[h.basis_parameters] += 0.1 * posterior.scales[h.basis_parameters]
    steps = 1e-5 * np.eye(len(y))[h.basis_parameters]
    expected = [(surrogate.marginal(y + s)[0] - surrogate.marginal(y - s)[0]) / 2e-5 for s in steps]
    np.testing.assert_allclose(surrogate.marginal(y)[1], expected, atol=1e-3, rtol=1e-4)


def test_the_surrogate_is_exact_for_knots_and_scales_in_the_mean():
    """The data are then normal given the hyperparameters, so their evidence is a dense formula."""
    parts = nsgp.KnotGP(4, range=0.3), nsgp.Multiscale("elevation", [3])
    mean = hierarchies.Sum(*map(nsgp.Child, parts))
    posterior = posterior_of(table := tables.stations(30), mean=mean, **FIXED)
    objective, layout = Objective(posterior), posterior.layout
    h, x = objective.hierarchy, near_start(posterior)
    assert len(h.basis_parameters) == 2 and len(h.scales) == 2
    surrogate = objective.surrogate(h.centred(x), final=True)
    fields = posterior.fields(layout.constrain(x))
    noise = oracles.covariance(table[["x", "y"]].to_numpy(), fields, 0.5) + 0.09 * np.eye(30)

    def evidence(x):
        rows = np.tile(x, (len(h.inner) + 1, 1))
        rows[:, h.inner] = np.eye(len(h.inner) + 1, len(h.inner), k=-1)
        offset, *others = (posterior.fields(layout.constrain(row)).mean for row in rows)
        basis = np.array(others) - offset
        prior = -np.square(x[h.basis_parameters]).sum() / 2
        return prior + stats.multivariate_normal(offset, noise + basis.T @ basis).logpdf(table.z)

    points = x + 0.3 * np.random.default_rng(1).normal(size=(5, len(x)))
    errors = [surrogate.conditional(h.centred(p)).log_evidence - evidence(p) for p in points]
    assert np.ptp(errors) < 1e-3


def test_the_optimiser_steps_back_from_where_there_is_no_density():
    def walled(x):
        return (-optimize.rosen(x), -optimize.rosen_der(x)) if x[1] < 1.3 else (-np.inf, 0 * x)

    found = maximize(walled, np.array([-1.2, 1.0]), lambda _: np.copy, np.ones(2), 1e-12, 300)
    np.testing.assert_allclose(found.point, 1, atol=1e-3)


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_the_search_crosses_dips_in_the_evidence_of_the_papers_knot_model(shared):
    """The evidence is rugged, so no one seed is sure to reach the top; most of them must."""
    model, gains = paper_models.colorado_knots(shared / "data"), []
    posterior = Posterior(problem := problem_of(model), integrated_mean(problem))
    for seed in range(5):
        laplace = find_laplace(posterior, np.random.default_rng(seed))
        gains.append(posterior.log_density(laplace.mode) + laplace.given.log_volume())
    # It is near -120 at the starting hyperparameters, and near -80 at the best mode known.
    assert np.median(gains) > -100
