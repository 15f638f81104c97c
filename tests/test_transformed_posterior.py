"""The posterior with a transform or outliers, against dense formulas and differences."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nsgp
from nsgp.posterior import information
from nsgp.posterior.density import Posterior
from nsgp.posterior.mean import integrated_mean
from nsgp.posterior.problem import problem_of

XY = ["x", "y"]
LEARNT = [nsgp.BoxCox(), nsgp.BoxCox(shift=nsgp.LogNormal(-1, 0.5)), nsgp.SinhArcsinh()]
MASK = np.isin(np.arange(40), [3, 17, 18])


def skewed(n=40, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(n, 2)), columns=XY)
    return table.assign(v=np.exp(np.sin(4 * table.x) + table.y + 0.4 * rng.standard_normal(n)))


def near_start(posterior):
    step = np.random.default_rng(1).normal(0, 0.5, posterior.size)
    return posterior.layout.initial() + posterior.scales * step


def differences(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


def by_definition(transform, y, values):
    """z and dz/dy, the latter by differences."""
    m = np.median(y)
    s = 1.4826 * np.median(np.abs(y - m))

    def g(v):
        if isinstance(transform, str):
            return getattr(np, transform)(v)
        if isinstance(transform, nsgp.BoxCox):
            return special.boxcox(v + values.get("transform.shift", 0), values["transform.power"])
        return np.sinh(
            values["transform.tail"] * np.arcsinh((v - m) / s) - values["transform.skew"]
        )

    def slope(v):
        return (g(v + 1e-6) - g(v - 1e-6)) / 2e-6

    if isinstance(transform, str):
        return g(y), slope(y)
    scale = stats.gmean(slope(np.quantile(y, (np.arange(200) + 0.5) / 200)))
    return m + (g(y) - g(m)) / scale, slope(y) / scale


@pytest.mark.parametrize("transform", ["log", "sqrt", *LEARNT], ids=str)
def test_the_density_is_a_normal_times_the_jacobian(transform):
    table = skewed()
    model = nsgp.Model(table, "v", XY, transform=transform)
    density = model.log_posterior()
    values = density.constrain(u := near_start(Posterior(problem_of(model), None)))
    z, slope = by_definition(transform, table.v.to_numpy(), values)
    fit = nsgp.Fit(model, {name: x[None, None] for name, x in values.items()}, {})
    f = nsgp.Fields(
        *(getattr(fit.fields(), k)[0, 0] for k in ("mean", "sd", "nugget", "anisotropy"))
    )
    normal = stats.multivariate_normal(f.mean, nsgp.covariance(table[XY], f) + np.diag(f.nugget**2))
    assert density(u) == pytest.approx(normal.logpdf(z) + np.log(slope).sum() - u @ u / 2, abs=1e-6)
    pd.testing.assert_series_equal(model.data.v, table.v)


class _BoundPlain(nsgp.BoundLikelihood):
    def __init__(self, inner):
        self.inner = inner

    def log_density(self, z, fields):
        return self.inner.log_density(z, fields)


class Plain(nsgp.Likelihood):
    def bind(self, coords, smoothness=0.5):
        return _BoundPlain(nsgp.Exact().bind(coords, smoothness))


def posterior_of(transform, likelihood, integrate=True):
    parts = {"mean": nsgp.Linear("x"), "nugget": nsgp.Linear("y"), "likelihood": likelihood}
    problem = problem_of(nsgp.Model(skewed(), "v", XY, transform=transform, outliers=MASK, **parts))
    return Posterior(problem, integrated_mean(problem) if integrate else None)


@pytest.mark.parametrize("integrate", [False, True])
@pytest.mark.parametrize("likelihood", [nsgp.Exact(), nsgp.NNGP(5), nsgp.SGV(5), Plain()], ids=str)
@pytest.mark.parametrize("transform", LEARNT, ids=str)
def test_the_gradient_matches_differences(transform, likelihood, integrate):
    posterior = posterior_of(transform, likelihood, integrate)
    assert bool(posterior.numerical) == isinstance(likelihood, Plain)
    found = posterior.relaxed(x := near_start(posterior), frozenset(posterior.layout.slices))
    expected = differences(posterior.log_density, x)
    np.testing.assert_allclose(found.gradient, expected, rtol=1e-5, atol=1e-5)


def test_the_gradient_holds_at_a_power_near_zero():
    posterior = posterior_of(nsgp.BoxCox(nsgp.Uniform(0, 1e-6)), nsgp.Exact())
    x = near_start(posterior)
    found = posterior.relaxed(x, frozenset(posterior.layout.slices)).gradient[-1] + x[-1]
    expected = differences(lambda v: posterior.log_density(v) + v @ v / 2, x, 1e-2)[-1]
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("whole", [0, 10**9])
@pytest.mark.parametrize("transform", LEARNT, ids=str)
def test_the_information_is_that_of_the_conditionals(transform, whole, monkeypatch):
    monkeypatch.setattr(information, "_WHOLE_JACOBIAN", whole)
    posterior = posterior_of(transform, nsgp.NNGP(39, "given"), integrate=False)
    problem, x = posterior.problem, near_start(posterior)

    def conditionals(v):
        values = posterior.layout.constrain(v)
        f, z = posterior.fields(values).take(~MASK), problem.observation.z(values)[~MASK]
        matrix = nsgp.covariance(problem.data.sites.coords[~MASK], f) + np.diag(f.nugget**2)
        sd = np.diag(lower := np.linalg.cholesky(matrix))
        return np.array([sd * np.linalg.solve(lower, z - f.mean), sd])

    slopes = differences(conditionals, x) / conditionals(x)[1]
    expected = slopes[:, 0] @ slopes[:, 0].T + 2 * slopes[:, 1] @ slopes[:, 1].T
    np.testing.assert_allclose(
        information.information(posterior, x).toarray(), expected, 1e-3, 1e-3
    )


def test_the_means_gradients_span_those_of_its_conditional():
    posterior = posterior_of(nsgp.SinhArcsinh(), nsgp.Exact())
    x = near_start(posterior)
    rows = posterior.mean_gradients(x)[:2]
    given = posterior.mean_given(x)
    # The first rows are those of X' C^-1 (r - X b), which move b's mean.
    moves = differences(lambda v: posterior.mean_given(v).mean, x)
    np.testing.assert_allclose(-given.root @ rows / 2, moves.T, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("transform", [None, "log", *LEARNT], ids=str)
def test_outliers_count_as_rows_that_are_not_there(transform):
    table = skewed()
    spoilt = table.assign(v=np.where(MASK, -3 * table.v, table.v), bad=MASK)
    marked = nsgp.Model(spoilt, "v", XY, transform=transform, outliers="bad")
    dropped = nsgp.Model(table[~MASK], "v", XY, transform=transform)
    assert repr(marked.priors) == repr(dropped.priors)
    assert "outliers    3 (rows 3, 17, 18)" in repr(marked)
    u = dropped.log_posterior().initial + 0.1
    one, other = (model.log_posterior().value_and_grad(u) for model in (marked, dropped))
    assert one[0] == pytest.approx(other[0], abs=1e-4)
    np.testing.assert_allclose(one[1], other[1], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("lowered", [0, 3])
@pytest.mark.parametrize("transform", ["log", "sqrt", nsgp.BoxCox(), nsgp.SinhArcsinh()], ids=str)
def test_zeros_and_negative_values_work_in_any_unit(transform, lowered):
    table, found = skewed(), []
    v = np.maximum(table.v - table.v.quantile(0.6), 0) - lowered
    for unit in (1, 1e-9):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = nsgp.Model(table.assign(v=v * unit), "v", XY, transform=transform)
        shifted = transform == "log" or (transform == "sqrt" and lowered > 0)
        assert [f"{transform}(v + " in str(w.message) for w in caught] == [True] * shifted
        assert ("response + " in repr(model)) == (shifted or isinstance(transform, nsgp.BoxCox))
        density = model.log_posterior()
        found.append(density(density.initial + 0.1) + len(v) * np.log(unit))
    assert np.isfinite(found[0])
    assert found[0] == pytest.approx(found[1], abs=1e-7)


@pytest.mark.parametrize(
    ("outliers", "cause"),
    [
        (MASK[1:], "each of the table's 40 rows"),
        (True, "each of the table's 40 rows"),
        (MASK.astype(int), "must be boolean"),
        ("x", "must be boolean"),
        ("absent", "no column 'absent'"),
        (pd.array([None, *MASK[1:]], "boolean"), "missing values; see row 0"),
        (np.ma.masked_array(MASK, MASK), "missing values; see rows 3"),
        (~MASK, "37 of 40 rows"),
    ],
)
def test_a_bad_mask_is_refused(outliers, cause):
    with pytest.raises(ValueError, match=cause):
        nsgp.Model(skewed(), "v", XY, outliers=outliers)


def test_a_mask_follows_labels_and_rows_with_no_response():
    table = skewed().set_axis([f"s{i}" for i in range(40)])
    table.loc[["s0", "s17"], "v"] = np.nan
    with pytest.warns(nsgp.DataWarning, match="left out"):
        model = nsgp.Model(table, "v", XY, outliers=pd.Series(MASK, table.index)[::-1])
    assert "2 (rows s3, s18)" in repr(model)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "exp", "transform must be"),
        (lambda: np.log, "transform must be"),
        (lambda: nsgp.BoxCox(-1), "at least 0"),
        (lambda: nsgp.BoxCox(nsgp.Normal()), "reaches outside"),
        (lambda: nsgp.BoxCox(shift=-5), "response \\+ shift > 0"),
        (lambda: nsgp.BoxCox(shift=nsgp.Normal()), "response \\+ shift > 0"),
        (lambda: nsgp.SinhArcsinh(tail=0), "positive"),
        (lambda: nsgp.SinhArcsinh("a"), "a prior or a number"),
    ],
)
def test_a_bad_transform_is_refused(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nsgp.Model(skewed(), "v", XY, transform=make())


@pytest.mark.parametrize("predictor", [None, nsgp.AdaptiveKriging(), nsgp.LocalKriging(40)])
def test_each_draw_kriges_its_own_z_without_the_outliers(predictor):
    table, new = skewed(), skewed(5, 1)
    model = nsgp.Model(table, "v", XY, transform=nsgp.BoxCox(), outliers=MASK)
    problem, expected = problem_of(model), []
    u = problem.layout.initial() + np.random.default_rng(0).normal(0, 0.3, (1, 2, 5))
    for values in map(problem.layout.constrain, u[0]):
        z = by_definition(nsgp.BoxCox(), table.v[~MASK].to_numpy(), values)[0]
        plain = nsgp.Model(table[~MASK].assign(v=z), "v", XY)
        fit = nsgp.Fit(plain, {name: values[name][None, None] for name in plain.priors}, {})
        expected.append(fit.predict(new, target="process").mean)
    fit = nsgp.Fit(model, problem.layout.constrain(u), {})
    found = fit.predict(new, target="process", predictor=predictor).mean
    np.testing.assert_allclose(found, np.mean(expected, axis=0), rtol=1e-5)
