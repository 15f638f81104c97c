"""A likelihood's own parameters are fitted with the rest, and reach every result."""

import numpy as np
import oracles
import pytest
import tables
import unknowns
from scipy import stats
from unknowns import BoundDense, Damped, Noisier

import nsgp
from nsgp.posterior.density import Posterior
from nsgp.posterior.information import information
from nsgp.posterior.problem import problem_of

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
DATA = tables.stations(30)
COORDS = DATA[["x", "y"]].to_numpy()
KNOWN = {"mean": 2.0, "sd": 1.3, "nugget": 0.8, "anisotropy": 0.25}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr("nsgp.registry._registered", {})
    unknowns.register()


def matrix(length, coords=COORDS):
    ones = np.ones(len(coords))
    fields = nsgp.Fields(ones, 1.3 * ones, ones, 0.25 * ones[:, None, None] * np.eye(2))
    squares = np.square(coords[:, None] - coords).sum(axis=2)
    return oracles.covariance(coords, fields, 0.5) * np.exp(-squares / length**2)


@pytest.mark.parametrize("engine", ["mcmc", "laplace"])
def test_the_posterior_is_that_of_quadrature(engine):
    model = tables.model(DATA, likelihood="damped", **KNOWN)
    prior, u = model.priors["likelihood.length"], np.linspace(-5, 5, 201)
    logs = prior.log_mean + prior.log_sd * u
    normals = (stats.multivariate_normal(cov=matrix(x) + 0.64 * np.eye(30)) for x in np.exp(logs))
    weights = np.array([normal.pdf(DATA.z - 2) for normal in normals]) * stats.norm.pdf(u)
    mean = np.average(logs, weights=weights)
    sd = np.average((logs - mean) ** 2, weights=weights) ** 0.5
    assert abs(mean - prior.log_mean) > 0.5 * sd  # so that the prior alone would fail
    fit = tables.sample(model, 500) if engine == "mcmc" else tables.laplace(model, 1000)
    found = np.log(fit.draws["likelihood.length"])
    assert abs(found.mean() - mean) < 0.18 * sd and abs(found.std() / sd - 1) < 0.15


def test_predictions_scores_and_maps_use_each_draw_and_survive_a_file(tmp_path):
    model = tables.model(DATA, likelihood=Damped(), **KNOWN)
    tables.sample(model, 15, path=tmp_path / "a")
    fit, new = nsgp.resume(tmp_path / "a", 20, progress=False, workers=1), [[0.3, 0.6]]
    tables.assert_same_draws(fit, tables.sample(model, 20))
    matrices = np.array(
        [matrix(x, np.r_[COORDS, new]) for x in fit.draws["likelihood.length"].flat]
    )
    scores = np.linalg.inv(matrices[:, :30, :30] + 0.64 * np.eye(30)) @ (DATA.z.to_numpy() - 2)
    expected = 2 + (matrices[:, 30, :30] * scores).sum(axis=1).mean()
    assert fit.predict({"x": [0.3], "y": [0.6]}).mean == pytest.approx([expected])
    ax = nsgp.plot.correlation(fit, COORDS[0], draws=40)
    shown = np.sort(ax.collections[0].get_array())
    np.testing.assert_allclose(shown, np.sort(matrices[:, 0, :30].mean(axis=0)) / 1.69)
    assert "likelihood.length" in fit.describe() and np.isfinite(fit.loo().scores).all()
    with pytest.raises(ValueError, match=r"Outside\(\) would ignore the taper of Damped"):
        fit.predict(predictor=type("Outside", (nsgp.ExactKriging,), {"__module__": "plugin"})())


def test_each_model_learns_its_own_priors_and_leaves_the_callers_object_alone():
    class Keeping(Damped):
        def parameters(self, context):
            self.extent = context.extent
            return super().parameters(context)

    given = Keeping()
    one, other = (tables.model(DATA.assign(x=k * DATA.x), likelihood=given) for k in (1, 100))
    assert not hasattr(given, "extent") and other.likelihood.extent > 50 * one.likelihood.extent


class Rescaled(nsgp.ParametricLikelihood):
    """It has a gradient and an information in the fields, and none in its own parameter."""

    def parameters(self, context):
        return {"scale": nsgp.Parameter(nsgp.LogNormal(0, 1), latent=True, mirrored=True)}

    def bind(self, coords, smoothness=0.5, values=None):
        return nsgp.Exact().bind(coords / values["scale"], smoothness)

    def predictor(self, sites, joint):
        raise NotImplementedError


@pytest.mark.parametrize("family", [None, "poisson"])
def test_the_gradient_covers_its_parameters(family):
    counts = DATA.assign(z=DATA.z.abs().round())
    density = tables.model(counts, likelihood=Rescaled(), family=family).log_posterior()
    u = density.initial + 0.2
    steps = 1e-4 * np.eye(density.size)
    expected = [(density(u + step) - density(u - step)) / 2e-4 for step in steps]
    np.testing.assert_allclose(density.value_and_grad(u)[1], expected, atol=2e-3)


@pytest.mark.parametrize("engine", ["mcmc", "laplace"])
def test_a_parameter_in_the_likelihood_is_fitted_as_it_would_be_in_a_field(engine):
    data, prior = tables.stations(100), nsgp.Constant(nsgp.LogNormal(-1, 0.5))
    options = {"mean": nsgp.Linear("elevation"), "anisotropy": 0.09}
    models = (
        tables.model(data, **options, **x) for x in ({"nugget": prior}, {"likelihood": Noisier()})
    )
    usual, own = (
        tables.sample(m, 400) if engine == "mcmc" else tables.laplace(m, 800) for m in models
    )
    one, other = np.log(usual.draws["nugget"]), np.log(own.draws["likelihood.noise"])
    assert abs(one.mean() - other.mean()) < 0.3 * one.std()
    assert other.std() == pytest.approx(one.std(), rel=0.25)
    np.testing.assert_allclose(own.fields().nugget[..., 0], own.draws["likelihood.noise"])
    assert "nugget      from the likelihood" in repr(own.model)


def test_its_information_is_not_taken_for_that_of_its_parameters():
    model = tables.model(tables.stations(150), likelihood=Rescaled(), **KNOWN | {"nugget": 0.1})
    assert information(Posterior(problem_of(model), None), np.zeros(1)) is None
    density = model.log_posterior()
    u = np.linspace(-5, 5, 1001)
    weights = np.exp((logs := np.array([density([x]) for x in u])) - logs.max())
    sd = np.sqrt(np.cov(u, aweights=weights, ddof=0))
    found = np.log(tables.laplace(model, 2000).draws["likelihood.scale"]).std()
    assert sd < 0.3 and found == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("nugget", [0.1, nsgp.Linear("x"), nsgp.Constant(nsgp.Gamma(1, 1))])
def test_a_field_cannot_come_from_two_places(nugget):
    with pytest.raises(ValueError, match=r"Noisier\(\) gives the nugget itself"):
        tables.model(DATA, likelihood=Noisier(), nugget=nugget)


def test_a_released_likelihood_may_use_the_new_names_for_its_own_ends():
    class Released(nsgp.NNGP):
        parameters, slots = "its own", 3

        def taper(self):
            raise AssertionError

    fits = [tables.laplace(tables.model(DATA, likelihood=x)) for x in (Released(), nsgp.NNGP())]
    np.testing.assert_array_equal(*(fit.predict().mean for fit in fits))


@pytest.mark.parametrize("likelihood", [Damped(), Noisier()], ids=repr)
def test_sound_ones_conform(likelihood):
    nsgp.testing.check_likelihood(likelihood)


def test_one_that_reads_covariates_is_checked_with_them():
    class BySoil(Noisier):
        def field(self, slot, values, sites):
            return sites.design("soil")[:, 1] * values["noise"]

    nsgp.testing.check_likelihood(BySoil(), columns={"soil": ["clay", "sand"]})


class Untapered(Damped):
    def bind(self, coords, smoothness=0.5, values=None):
        return BoundDense(coords, smoothness, 1.0)


class WrongPredictor(Damped):
    def predictor(self, sites, joint):
        return nsgp.ExactKriging()


class FalseClaim(Damped):
    def predictor(self, sites, joint):
        return type("Claiming", (nsgp.ExactKriging,), {"tapered": True})()


class Indefinite(Damped):
    def taper(self, values, coords, other_coords):
        return 1.0 * (super().taper(values, coords, other_coords) > 0.5)


class Stale(Damped):
    def bind(self, coords, smoothness=0.5, values=None):
        bound = super().bind(coords, smoothness, values)
        bound.with_values = lambda values: bound
        return bound


class Centred(Noisier):
    def field(self, slot, values, sites):
        return sites.coords[:, 0] - sites.coords[:, 0].mean()


class BarePrior(Damped):
    def parameters(self, context):
        return {"length": nsgp.LogNormal()}


class Misspelt(Noisier):
    slots = ("nuget",)


@pytest.mark.parametrize(
    ("likelihood", "cause"),
    [
        (Untapered, "log_density and taper disagree"),
        (WrongPredictor, "set tapered = True"),
        (FalseClaim, "its predictor ignores the taper"),
        (Indefinite, "not positive semidefinite"),
        (Stale, "with_values differs from bind"),
        (Centred, "a site's nugget depends on the other sites"),
        (BarePrior, "not an nsgp.Parameter or an nsgp.Structure"),
        (Misspelt, "Did you mean 'nugget'"),
    ],
)
def test_a_planted_fault_is_found(likelihood, cause):
    with pytest.raises(AssertionError, match=cause):
        nsgp.testing.check_likelihood(likelihood())
