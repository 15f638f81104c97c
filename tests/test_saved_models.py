"""Whatever is saved loads as the same model, or else is refused when it is saved."""

import collections

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp import registry
from nsgp.storage import codec

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})


@pytest.fixture
def same(tmp_path):
    def check(fit):
        fit.save(tmp_path / "a")
        loaded = nsgp.load(tmp_path / "a")
        tables.assert_same_draws(loaded, fit)
        np.testing.assert_array_equal(loaded.predict(seed=1).mean, fit.predict(seed=1).mean)
        u = np.full(fit.model._problem.layout.size, 0.3)
        first, second = (x.model._problem.layout.constrain(u) for x in (loaded, fit))
        np.testing.assert_equal(first, second)
        return loaded

    return check


def fitted(**options):
    return tables.laplace(tables.model(tables.stations(20), **options), 4)


class Slope(nsgp.ParameterProcess):
    def __init__(self, weights, name="slope"):
        self._weights, self.name = weights, name

    def parameters(self, context):
        return {self.name: nsgp.Parameter(nsgp.Normal())}

    def evaluate(self, values, sites):
        return values[self.name] * (sites.coords @ np.asarray(self._weights))


def test_an_array_reused_after_it_made_a_prior(same):
    means = np.array([1.0, 2.0])
    prior = nsgp.Normal(means, 0.1)
    means += 5
    fit = fitted(mean=nsgp.Linear("elevation", prior))
    means += 5
    assert repr(same(fit).model.priors["mean.coefficients"]) == "Normal([1, 2], 0.1)"


def test_a_constructor_that_changes_its_arguments(same):
    @nsgp.register
    class Doubled(Slope):
        def __init__(self, weights, options):
            weights *= options.pop("factor")
            super().__init__(weights)

    same(fitted(mean=Doubled(np.array([1.0, 2.0]), {"factor": 2})))


def shift_knots(process):
    process.knots += 0.1


def shift_weights(process):
    process._weights[0] = 3


@pytest.mark.parametrize(
    ("make", "change", "name"),
    [
        (lambda: nsgp.KnotGP(np.eye(2)), shift_knots, "knots"),
        (lambda: nsgp.KnotGP(pd.DataFrame(np.eye(2))), shift_knots, "knots"),
        (lambda: Slope([1, 2]), shift_weights, "_weights"),
        (lambda: nsgp.KnotGP(3), lambda p: setattr(p, "smoothness", 1.5), "smoothness"),
        (lambda: nsgp.Isotropic(nsgp.KnotGP(3)), lambda p: setattr(p.process, "knots", 2), "knots"),
        (
            lambda: nsgp.Constant(nsgp.LogNormal()),
            lambda p: setattr(p.prior, "log_sd", 2),
            "log_sd",
        ),
        (nsgp.Isotropic, lambda p: setattr(p, "bounds", type(p.bounds)(9.0)), "bounds"),
    ],
)
def test_a_process_changed_in_place_is_refused_before_sampling(tmp_path, make, change, name):
    nsgp.register(Slope)
    change(process := make())
    with pytest.raises(TypeError, match=f"no longer give its '{name}'"):
        tables.sample(tables.model(anisotropy=process), path=tmp_path / "a")
    assert not (tmp_path / "a").exists()


def test_a_random_constructor_is_refused_but_a_counter_is_not(same):
    @nsgp.register
    class Random(Slope):
        def __init__(self):
            super().__init__(np.random.default_rng().normal(size=2))

    @nsgp.register
    class Counting(nsgp.NNGP):
        def __init__(self):
            super().__init__(5)
            self.calls, self.log = 0, []

        def bind(self, coords, smoothness=0.5):
            self.calls += 1
            self.log.append(len(coords))
            return super().bind(coords, smoothness)

    with pytest.raises(TypeError, match="anything random"):
        same(fitted(mean=Random()))
    same(fitted(likelihood=Counting()))


def test_numpy_scalars_and_sets(same):
    knots = nsgp.KnotGP(np.int8(2), smoothness=np.float32(1.1), sd=np.float32(0.3))
    anisotropy = nsgp.Componentwise(knots, angle="constant", shared={"mean", "range"})
    same(fitted(anisotropy=anisotropy, smoothness=np.float16(0.7), nugget=np.float64(0.3)))


def test_dates_in_columns_and_among_the_knots(same):
    days = pd.date_range("2300-03-20", periods=20, tz="Europe/Paris", unit="s")
    table = tables.stations(20).assign(y=days, age=days[::-1] - days[0])
    knots = nsgp.KnotGP(table[["x", "y"]][::8])
    fit = tables.laplace(tables.model(table, sd=knots, mean=nsgp.Linear("age")), 4)
    pd.testing.assert_frame_equal(same(fit).model.data, fit.model.data)


@pytest.mark.parametrize("name", ["m/s", "/a//b/", "50%2F"])
def test_any_name_of_a_parameter(same, name):
    assert f"mean.{name}" in same(fitted(mean=nsgp.register(Slope)([1, 2], name))).draws


def test_a_very_vague_prior_may_overflow(tmp_path):
    fit = fitted(nugget=nsgp.Constant(nsgp.InverseGamma(0.01, 0.01)))
    with np.errstate(divide="ignore"):
        fit.draws["nugget"][0, 0] = fit.model.priors["nugget"]._constrain(np.array(9.0))
    fit.save(tmp_path / "a")
    assert nsgp.load(tmp_path / "a").draws["nugget"][0, 0] == np.inf


def test_a_laplace_fit_that_is_marked_as_mcmc_is_not_saved(tmp_path):
    fit = tables.laplace(tables.model())
    with pytest.raises(ValueError, match=r"would not load.*marked as MCMC"):
        nsgp.Fit(fit.model, fit.draws, fit.stats).save(tmp_path / "a")


class Wider(nsgp.Normal):
    def _constrain(self, u):
        return 2 * super()._constrain(u)


def endless():
    (items := []).append(items)
    return items


@pytest.mark.parametrize(
    "value",
    [Wider(), {"a", "b"}, np.eye(2).view(np.matrix), np.zeros(2, "f8,f8"), endless(), len],
    ids=lambda value: type(value).__name__,
)
def test_what_would_come_back_different_is_refused(value):
    with pytest.raises(TypeError, match="cannot be stored"):
        codec.encode(value)


def test_a_lost_class_is_noticed():
    with pytest.warns(UserWarning, match="but not its class"):
        codec.encode(collections.defaultdict(float))


def test_arrays_reused_after_the_model_was_built(same):
    knots, lengths = np.random.default_rng(0).uniform(size=(4, 2)), np.array([1.0, 5.0])
    fit = tables.laplace(tables.model(sd=nsgp.KnotGP(knots), axis_scale=lengths))
    knots[0], lengths[1] = 0.5, 1.0
    same(fit)


def test_edited_draws_load_or_are_not_saved(same, tmp_path):
    fit = tables.sample(tables.model(), 10, warmup=5)
    fit.draws = {name: values[:, ::2] for name, values in fit.draws.items()}
    same(fit)
    fit.draws["sd"] = -fit.draws["sd"]
    with pytest.raises(ValueError, match=r"would not load.*sd"):
        fit.save(tmp_path / "edited")
    assert not (tmp_path / "edited").exists()


@pytest.mark.parametrize("family", [nsgp.Poisson("effort"), nsgp.Poisson(exposure="effort")])
def test_a_loaded_fit_is_shown_as_it_was_written(family, tmp_path):
    table = tables.stations(20).assign(z=np.arange(20) % 4, effort=2.0)
    parts = {"sd": nsgp.KnotGP(knots=4), "mean": nsgp.Linear("x"), "likelihood": nsgp.NNGP()}
    fit = loaded = tables.laplace(tables.model(table, family=family, **parts))
    for name in "ab":
        loaded.save(tmp_path / name)
        loaded = nsgp.load(tmp_path / name)
        assert (repr(loaded.model), loaded.describe()) == (repr(fit.model), fit.describe())
