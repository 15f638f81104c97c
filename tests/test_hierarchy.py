"""Whole posteriors of plugins' latent weights, signs and linear means, against quadrature."""

import warnings

import hierarchies
import numpy as np
import pytest
import tables
from arviz_stats.base import array_stats
from hierarchies import MEANS, SIZE, UNIT, WEIGHTS, Custom, Waves

import nsgp
from nsgp.laplace.hierarchy import Hierarchy
from nsgp.laplace.search import find_laplace
from nsgp.mcmc.records import run_from_plain, run_to_plain
from nsgp.posterior.density import Posterior
from nsgp.posterior.draws import natural_draws


def assert_sampled(fit, outer):
    mean, sd = hierarchies.quadrature(fit.model, outer)
    white = np.moveaxis((hierarchies.series(fit, outer) - mean) / sd, 2, 0)[: len(outer) + 5]
    for moment, expected in [(white, 0), (white**2, 1)]:
        error = np.array([array_stats.mcse(each, method="mean") for each in moment])
        assert error.max() < 0.35
        np.testing.assert_array_less(np.abs(moment.mean(axis=(1, 2)) - expected), 4 * error)


def assert_approximated(model, outer, skipped=0):
    """The fields are nearly normal. A hyperparameter's skew moves its mean from its mode."""
    mean, sd = hierarchies.quadrature(model, outer)
    white = ((hierarchies.series(tables.laplace(model, 600), outer) - mean) / sd)[0, :, skipped:]
    np.testing.assert_array_less(np.abs(white.mean(axis=0)), 0.4)
    np.testing.assert_allclose(white.std(axis=0), 1, atol=0.25)


@pytest.mark.parametrize("name", MEANS)
def test_approximate_is_near_quadrature(name):
    mean, outer = MEANS[name]
    assert_approximated(hierarchies.model(mean), outer)


def test_sample_matches_quadrature():
    mean, outer = MEANS["shared weights"]
    assert_sampled(tables.sample(hierarchies.model(mean), 400, warmup=60, chains=1), outer)


@pytest.mark.parametrize("mirrored", [False, True])
def test_an_amplitude_may_start_at_zero(mirrored):
    model = hierarchies.model(Waves(size=nsgp.Parameter(UNIT, mirrored=mirrored)))
    assert_approximated(model, ["size"], skipped=1)
    mean, sd = hierarchies.quadrature(model, ["size"])
    found = tables.sample(model, 60, chains=1).fields().mean.mean(axis=(0, 1))
    np.testing.assert_array_less(np.abs(found - mean[1:]), sd[1:])


def test_a_single_start_leaves_a_saddle(monkeypatch):
    model = hierarchies.model(Waves(0, nsgp.Parameter(UNIT), nsgp.Parameter(UNIT, 4)))
    monkeypatch.setattr("nsgp.laplace.starts._SINGLE_START_SITES", 0)
    posterior = Posterior(model._problem, None)
    mode = find_laplace(posterior, np.random.default_rng(0)).mode
    assert posterior.log_density(mode) > posterior.log_density(0 * mode) + 50


def test_both_signs_of_a_mirrored_parameter_get_their_prior_weight():
    model = hierarchies.model(Waves(size=nsgp.Parameter(nsgp.Normal(0.3, 0.7), mirrored=True)))
    fit = tables.sample(model, 500, warmup=60, chains=1)
    assert 0.15 < np.mean(fit.draws["mean.size"] < 0) < 0.45
    assert_sampled(fit, ["size"])


def test_weights_that_act_at_few_sites_are_seen():
    def groups(x, size, weights):
        return size * weights[np.searchsorted([0.002, 0.5, 0.998], x)]

    mean = Custom(groups, size=SIZE, weights=WEIGHTS)
    assert_approximated(hierarchies.model(mean, 1500, likelihood=nsgp.NNGP(1)), ["size"])


class Stretch(nsgp.ParameterProcess):
    matrix = True

    def __init__(self, link):
        self.link = link

    def parameters(self, context):
        return {"size": nsgp.Parameter(nsgp.Uniform(0, 0.1)), "weights": WEIGHTS}

    def evaluate(self, values, sites):
        field = hierarchies.scaled(sites.column("x"), **values)
        return 0.1 * self.link(field)[:, None, None] * np.eye(2)


class Bent(nsgp.KnotGP):
    def evaluate(self, values, sites):
        return np.tanh(super().evaluate(values, sites))


@pytest.mark.parametrize(
    ("fields", "latent"),
    [
        ({"anisotropy": Stretch(lambda field: 1 + field)}, 4),
        ({"anisotropy": Stretch(np.exp)}, 0),
        ({"sd": Bent(4)}, 0),
        ({"anisotropy": nsgp.Componentwise(nsgp.KnotGP(4), shared="weights")}, 8),
    ],
)
def test_weights_are_integrated_only_where_the_field_is_linear(fields, latent):
    model = tables.model(tables.stations(20), **{"sd": 1, "nugget": 0.3} | fields)
    assert len(Hierarchy(Posterior(model._problem, None)).latent) == latent
    assert tables.laplace(model).stats["shortfall"].max() < 1
    fit = tables.sample(model, 4, warmup=0, chains=1)
    assert all(np.ptp(draws, axis=1).all() for draws in fit.draws.values())


def test_a_run_of_the_first_release_with_shared_weights_warns_and_resumes():
    mean, outer = MEANS["shared size and weights"]
    fit = tables.sample(hierarchies.model(mean), 1, warmup=60, chains=1)
    recipe = fit._run.recipe
    recipe.laplace["origin"] = np.zeros(1)
    with pytest.warns(nsgp.ConvergenceWarning, match="shared latent weights such as mean.weights"):
        fit._run = run_from_plain(run_to_plain(fit._run), recipe.problem, fit.walkers)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
        assert_sampled(fit.extend(300, progress=False, workers=1), outer)


class TwoSigns(hierarchies.Sum):
    def __init__(self):
        size = nsgp.Parameter(nsgp.Normal(0.1, 1), mirrored=True)
        super().__init__(nsgp.Child(Waves(0, size)), nsgp.Child(Waves(4, size)))


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_a_file_keeps_every_sign(tmp_path, monkeypatch):
    monkeypatch.setattr("nsgp.registry._registered", {})
    nsgp.register("two_signs")(TwoSigns)
    model, options = hierarchies.model(TwoSigns()), {"warmup": 0, "chains": 4}
    fit = tables.sample(model, 2, path=tmp_path / "a", **options)
    assert any(fit._run.state(chain)["flags"] > 1 for chain in range(4))
    resumed = nsgp.resume(tmp_path / "a", 4, progress=False, workers=1)
    tables.assert_same_draws(resumed, tables.sample(model, 4, **options))


class Folded(Waves):
    def identify(self, draws):
        sign = np.sign(draws["size"])
        return {"size": sign * draws["size"], "weights": sign[..., None] * draws["weights"]}


class Raised(Folded):
    def evaluate(self, values, sites):
        return super().evaluate(values, sites) + values["size"]


SIGNED = nsgp.Parameter(UNIT)


@pytest.mark.parametrize(
    ("mean", "settles"),
    [
        (Folded(0, SIGNED), True),
        (hierarchies.sharing(Folded(0, SIGNED), Folded(4, SIGNED), hierarchies.BOTH), True),
        (hierarchies.sharing(Folded(0, SIGNED), Waves(4, SIGNED), {"size": "size"}), False),
        (Raised(0, SIGNED), False),
    ],
)
def test_identify_never_changes_a_field(mean, settles):
    model = hierarchies.model(mean)
    layout = model._problem.layout
    u = np.random.default_rng(0).normal(size=(2, 20, layout.size))
    draws, settled = layout.constrain(u), natural_draws(model._problem, u)
    assert (settled["mean.size"] > 0).all() == settles
    before, after = (nsgp.Fit(model, each, {}).fields().mean for each in (draws, settled))
    np.testing.assert_allclose(after, before, atol=1e-12)
