"""`check_family` passes sound families and names planted faults; a plugin's family is fitted."""

import numpy as np
import pytest
import tables
from scipy import special, stats

import nsgp
from nsgp.testing import check_family

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


class Gamma(nsgp.Family):
    """No more than a family must have, with a learnt shape."""

    def parameters(self):
        return {"shape": nsgp.Parameter(nsgp.LogNormal(1, 1))}

    def log_density(self, y, z, values):
        shape, ratio = values["shape"], y * np.exp(-z)
        return shape * (np.log(shape * ratio) - ratio) - np.log(y) - special.gammaln(shape)

    def sample(self, z, values, rng):
        return rng.gamma(values["shape"], np.exp(z) / values["shape"])


class Spiked(Gamma):
    """Its density has a pole at zero."""

    def parameters(self):
        return {"shape": nsgp.Parameter(nsgp.Uniform(0.2, 0.5))}


class Hurdle(Gamma):
    """Continuous, but for an atom at zero."""

    def log_density(self, y, z, values):
        return np.where(y == 0, np.log(0.3), np.log(0.7) + super().log_density(y, z, values))

    def sample(self, z, values, rng):
        return super().sample(z, values, rng) * (rng.uniform(size=z.shape) > 0.3)


class Probit(nsgp.Family):
    """Its formula gives nonsense at 2, which a binary response cannot be."""

    discrete, flags = True, ("response",)

    def log_density(self, y, z, values):
        return special.log_ndtr((2 * y - 1) * z)

    def sample(self, z, values, rng):
        return rng.normal(z) > 0


class Thinned(nsgp.Family):
    """It needs a column that the default values do not suit."""

    discrete = True

    def columns(self):
        return {"share": "seen"}

    def faults(self, y, values):
        yield "share", values["share"] > 1, "must be at most 1"

    def log_density(self, y, z, values):
        return stats.poisson.logpmf(y, values["share"] * np.exp(z))

    def sample(self, z, values, rng):
        return rng.poisson(values["share"] * np.exp(z))


@pytest.mark.parametrize(
    "family",
    [
        *("binomial", "poisson", "negative_binomial", "student_t"),
        nsgp.Binomial("n"),
        nsgp.Poisson("hours"),
        nsgp.NegativeBinomial("hours", 2.0),
        nsgp.Censored(below="low"),
        nsgp.Censored(above="high"),
        nsgp.Censored("low", "high"),
        nsgp.StudentT(1.5),
        nsgp.StudentT(2.5),
        *(Gamma(), Spiked(), Hurdle(), Probit()),
    ],
    ids=repr,
)
def test_a_sound_family_conforms(family):
    check_family(family)


def test_columns_and_latent_values_can_be_given():
    with pytest.raises(AssertionError, match=r"at most 1.*columns="):
        check_family(Thinned())
    with pytest.raises(ValueError, match=r"keys.*share"):
        check_family(Thinned(), {"seen": 0.5})
    check_family(Thinned(), {"share": [0.1, 1]})
    check_family(nsgp.Poisson("hours"), {"exposure": [0.01, 1e4]}, latent=[-3, 4])


def planted(base, method, change):
    """`base`, with `change(result, *arguments)` in place of one method's result."""

    def faulty(self, *arguments):
        return change(getattr(base, method)(self, *arguments), *arguments)

    return type("Planted", (base,), {method: faulty})()


def spoiling(found, y, z, values):
    z += 1
    return found


POISSON, LEGACY = nsgp.Poisson, np.random.RandomState(0)


@pytest.mark.parametrize(
    ("base", "method", "change", "cause"),
    [
        (Gamma, "log_density", lambda x, *_: x + 0.01, "not normalised"),
        (POISSON, "log_density", lambda x, y, *_: x + special.gammaln(y + 1), "not normalised"),
        (Gamma, "log_density", lambda x, *_: x.sum(), "shape"),
        (Gamma, "log_density", lambda x, y, z, _: x + z - z.mean(), "not elementwise"),
        (Gamma, "log_density", lambda x, y, z, v: x + 0 * float(v["shape"]), "fails on arrays"),
        (Gamma, "log_density", spoiling, "changes its inputs"),
        (Gamma, "sample", lambda x, *_: 1.05 * x, "sample disagrees"),
        (POISSON, "sample", lambda x, z, v, rng: rng.poisson(x), "sample disagrees"),
        (POISSON, "sample", lambda x, *_: x + 0.5, "more than counts"),
        (Gamma, "sample", lambda x, *_: np.ceil(x), "set discrete"),
        (Gamma, "sample", lambda x, *_: x[0], "shape"),
        (POISSON, "sample", lambda x, z, *_: LEGACY.poisson(np.exp(z)), "from rng"),
        (POISSON, "sample", lambda x, z, *_: np.random.default_rng(0).poisson(z**2), "from rng"),
        (nsgp.Binomial, "mean", lambda x, *_: 1.01 * x, "mean disagrees"),
        (nsgp.NegativeBinomial, "variance", lambda x, z, _: np.exp(z), "variance disagrees"),
        (nsgp.StudentT, "variance", lambda x, *_: x * np.inf, "variance disagrees"),
        (POISSON, "cdf", lambda x, y, z, _: stats.poisson.cdf(y - 1, np.exp(z)), "cdf disagrees"),
        (POISSON, "cdf", lambda x, y, *_: np.where(y % 1, 0, x), "cdf disagrees"),
        (POISSON, "tilted", lambda x, *_: x + np.c_[[0.01, 0, 0]], "its log integral"),
        (POISSON, "tilted", lambda x, *_: x + np.c_[[0, 0.01, 0]], "its mean"),
        (nsgp.StudentT, "tilted", lambda x, *_: x * np.c_[[1, 1, 1.01]], "its variance"),
        (POISSON, "tilted", lambda x, *_: x.T, r"shape \(3, n\)"),
        (POISSON, "scale", lambda *_: (0.0, 0.0), "positive SD"),
        (Gamma, "faults", lambda x, y, _: [("response", y > 0, "is odd")], "its own draws"),
        (Gamma, "faults", lambda x, y, _: [("response", ~(y > 0), "is odd")], "table to predict"),
        (Gamma, "faults", lambda x, y, _: [("hours", y < 0, "is odd")], "names 'hours'"),
        (Gamma, "parameters", lambda _: {"shape": nsgp.Parameter(nsgp.Uniform(1, 2), 2)}, "shape"),
    ],
)
def test_a_planted_fault_is_named(base, method, change, cause):
    with pytest.raises(AssertionError, match=cause):
        check_family(planted(base, method, change))


def test_a_family_that_cannot_be_rebuilt_is_named():
    class Linked(Gamma):
        def __init__(self, link):
            self.link = link

    with pytest.raises(AssertionError, match="cannot be saved"):
        check_family(Linked(lambda z: z))
    changed = nsgp.NegativeBinomial(dispersion=1.0)
    changed.dispersion = 2.0
    with pytest.raises(AssertionError, match="cannot be saved"):
        check_family(changed)


def test_a_registered_family_is_fitted_saved_and_resumed(tmp_path, monkeypatch):
    monkeypatch.setattr("nsgp.registry._registered", {})
    table, path = tables.stations(80), tmp_path / "fit.h5"
    table["z"] = np.random.default_rng(0).gamma(8, np.exp(table.x) / 8)
    with pytest.raises(nsgp.PluginError, match="Gamma is not registered"):
        tables.sample(tables.model(table, family=Gamma()), path=path)
    nsgp.register("gamma")(Gamma)
    check_family("gamma")
    model = tables.model(table, family="gamma", nugget=0)
    approximate, whole = tables.laplace(model, 100), tables.sample(model, 20, warmup=20, chains=1)
    for fit in (approximate, whole):
        assert 5 < np.median(fit.draws["family.shape"]) < 13
    approximate.save(path)
    tables.assert_same_draws(nsgp.load(path), approximate)
    tables.sample(model, 15, warmup=20, chains=1, path=path, overwrite=True)
    tables.assert_same_draws(nsgp.resume(path, 20, progress=False, workers=1), whole)
    monkeypatch.setattr("nsgp.registry._registered", {})
    with pytest.raises(nsgp.PluginError, match="'gamma' among the families"):
        nsgp.load(path)
