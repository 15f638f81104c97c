"""Sums, smooths, group effects and offsets: against dense formulas, and as a user meets them."""

import re
import warnings
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
import sbc
import tables
from scipy import stats
from scipy.interpolate import CubicSpline

import nsgp
from nsgp import Additive, Groups, Linear, Offset, Smooth

KNOWN = {"sd": 0.5, "nugget": 0.3, "anisotropy": 0.04}
FULL = "soil + s(depth) + (1 | vessel) + offset(log(area))"


def hauls(n=150, seed=0):
    rng = np.random.default_rng(seed)
    table = tables.stations(n, seed).assign(depth=rng.uniform(0, 100, n), area=rng.uniform(1, 3, n))
    table["vessel"] = np.array(list("abcdefgh"))[level := rng.integers(8, size=n)]
    curve = 1.5 * np.sin(table.depth / 15)
    return table.assign(
        z=0.3 * (table.z - table.elevation) + curve + rng.normal(size=8)[level] + np.log(table.area)
    )


@pytest.fixture(scope="module")
def fit():
    return tables.laplace(tables.model(hauls(), mean=Additive(FULL)), 400)


def narrow(value):
    return nsgp.LogNormal(np.log(value), 1e-3)


def noise_of(table, other=None):
    both = table if other is None else pd.concat([table, other])
    ones = np.ones(len(both))
    fields = nsgp.Fields(ones, 0.5 * ones, ones, 0.04 * np.eye(2) * ones[:, None, None])
    return oracles.covariance(both[["x", "y"]].to_numpy(), fields, 0.5) + 0.09 * np.eye(len(both))


def same_level(labels):
    return np.equal.outer(*[np.asarray(labels)] * 2)


@pytest.mark.parametrize("engine", [tables.laplace, tables.sample])
def test_known_and_new_levels_are_predicted_as_by_the_dense_formula(engine):
    table, new = hauls(50), hauls(6, 1).assign(vessel=["a", "b", "new", "new", "other", "c"])
    slopes = Groups("vessel", "elevation", sd=narrow(0.4))
    mean = Linear("depth", nsgp.Normal(0, [3, 0.1])) + Groups("vessel", sd=narrow(0.8)) + slopes
    found = engine(tables.model(table, mean=mean + Offset("log(area)"), **KNOWN), 600)
    both = pd.concat([table, new])
    effects = same_level(both.vessel) * (0.64 + 0.16 * np.outer(both.elevation, both.elevation))
    matrix = noise_of(table, new) + effects + 9 + 0.01 * np.outer(both.depth, both.depth)
    weights = np.linalg.solve(matrix[:50, :50], matrix[:50, 50:])
    centre = np.log(new.area) + (table.z - np.log(table.area)) @ weights
    covariance = matrix[50:, 50:] - matrix[50:, :50] @ weights
    sd, p = np.sqrt(covariance.diagonal()), found.predict(new, draws=1200)
    np.testing.assert_array_less(np.abs(p.mean - centre), 4 * sd / 600**0.5)
    np.testing.assert_allclose(p.sd, sd, rtol=0.06)
    joint = np.corrcoef(found.predict(new, joint=True, draws=600, seed=1).draws.T)
    np.testing.assert_allclose(joint, covariance / np.outer(sd, sd), atol=4 / 600**0.5)


def test_the_sd_between_groups_has_the_posterior_of_quadrature():
    table, grid = hauls(60), np.linspace(0.005, 5, 1000)
    mean = nsgp.Constant(nsgp.Normal(0, 3)) + Groups("vessel", sd=nsgp.HalfNormal(1.5))
    matrices = (noise_of(table) + 9 + sd**2 * same_level(table.vessel) for sd in grid)
    logs = [stats.multivariate_normal(cov=matrix).logpdf(table.z) for matrix in matrices]
    mass = np.exp(logs - np.max(logs)) * stats.halfnorm(scale=1.5).pdf(grid)
    draws = tables.laplace(tables.model(table, mean=mean, **KNOWN), 2000).draws
    levels = [0.025, 0.5, 0.975]
    found = np.interp(np.quantile(draws["mean.(1 | vessel).sd"], levels), grid, mass.cumsum())
    np.testing.assert_allclose(found / mass.sum(), levels, atol=0.025)


@pytest.mark.parametrize("cyclic", [None, 100])
def test_a_smooths_prior_is_the_roughness_penalty(cyclic):
    """With even knots, -2 log prior is the integral of f''^2, scaled so that `sd` is f's RMS."""
    table = hauls().assign(depth=np.arange(150) % 8 * 12.5)
    model = tables.model(table, mean=Smooth("depth", 8, cyclic=cyclic))
    count = 6 if cyclic is None else 7
    dense = pd.DataFrame({"depth": np.linspace(table.depth.min(), table.depth.max(), 4001)})
    dense = dense if cyclic is None else pd.DataFrame({"depth": np.linspace(0, 100, 4001)})
    values = {name: np.zeros((1, count)) for name in model.priors} | {
        "mean.sd": np.ones((1, count))
    }
    fit = nsgp.Fit(model, values | {"mean.weights": np.eye(count)[None]}, {})
    shapes = fit.fields(dense.assign(x=0.5, y=0.5)).mean[0]
    second = CubicSpline(dense.depth, shapes.T)(dense.depth, 2)
    penalty = second.T @ second
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(count), atol=5e-3)
    training = fit.fields().mean[0]
    assert np.square(training).sum(axis=0).mean() == pytest.approx(1)
    free = [np.ones(len(table))] + [table.depth] * (cyclic is None)
    np.testing.assert_allclose(training @ np.transpose(free), 0, atol=1e-7)


def test_a_smooths_penalty_is_weighted_by_the_spacing_of_uneven_knots():
    """The penalty is the integral of h^1.5 f''^2, where h averages three neighbouring intervals."""
    knots = np.array([0.0, 1, 2, 4, 8, 16, 40, 100])
    table = hauls().assign(depth=knots[np.arange(150) % 8])
    model, count = tables.model(table, mean=Smooth("depth", 8)), 6
    values = {name: np.zeros((1, count)) for name in model.priors}
    values |= {"mean.sd": np.ones((1, count)), "mean.weights": np.eye(count)[None]}
    shapes = nsgp.Fit(model, values, {}).fields(table[:8]).mean[0]
    depth, widths = np.arange(0.005, 100, 0.01), np.diff(knots)
    second = CubicSpline(knots, shapes.T, bc_type="natural")(depth, 2)
    spacing = (np.r_[widths[0], widths[:-1]] + widths + np.r_[widths[1:], widths[-1]]) / 3
    penalty = second.T * spacing[knots.searchsorted(depth) - 1] ** 1.5 @ second
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(count), atol=1e-3)


def test_the_terms_add_up_to_the_mean_and_find_the_truth(fit):
    assert fit.terms == ["Intercept", "soil", "s(depth)", "(1 | vessel)", "offset(log(area))"]
    total = sum(fit.term(name).mean for name in fit.terms)
    np.testing.assert_allclose(total, fit.fields().mean.mean(axis=(0, 1)), atol=1e-9)
    curve, truth = fit.term("s( depth )"), 1.5 * np.sin(hauls().depth / 15)
    assert np.all(np.abs(curve.mean - truth + truth.mean()) < 4 * curve.sd) and curve.sd.max() < 0.2
    assert "term s(depth)" in repr(curve)


def test_a_term_needs_only_its_own_columns(fit):
    whole = fit.term("soil", table := hauls(5))
    np.testing.assert_allclose(fit.term("soil", table[["soil"]]).mean, whole.mean)
    assert whole.mean[0] == whole.sd[0] == 0
    assert whole.mean[1] == pytest.approx(fit.summary()["mean"]["mean.coefficients[soil[T.loam]]"])
    with pytest.raises(ValueError, match="depth"):
        fit.term("s(depth)", table[["x", "y"]])
    with pytest.raises(ValueError, match=r"no term 's\(dept\)'.*s\(depth\)"):
        fit.term("s(dept)")


def test_coefficients_are_in_their_own_units_beside_other_terms():
    table = hauls().assign(height=lambda t: 5000 + 1000 * t.elevation)
    table["z"] += 0.002 * table.height
    summary = tables.laplace(tables.model(table, mean=Additive(f"height + {FULL}")), 400).summary()
    slope = summary.loc["mean.coefficients[height]"]
    assert abs(slope["mean"] - 0.002) < 3 * slope.sd < 1e-4


def test_a_new_level_has_the_variance_between_levels(fit):
    found = fit.term("(1|vessel)", {"vessel": ["a", "new"]})
    expected = np.sqrt(np.mean(fit.draws["mean.(1 | vessel).sd"] ** 2))
    assert found.mean[1] == 0 and found.sd[1] == pytest.approx(expected) and found.sd[0] < expected


@pytest.mark.parametrize("field", ["sd", "nugget"])
@pytest.mark.parametrize("joint", [False, True])
def test_a_new_levels_variance_is_averaged_over_its_effect(field, joint):
    process = nsgp.Fixed(0.5) + Groups("vessel", sd=narrow(0.4))
    model = tables.model(hauls(30), mean=0.0, **KNOWN | {"anisotropy": 1e-8, field: process})
    new = pd.DataFrame({"x": np.linspace(0.1, 0.9, 400), "y": 0.5, "vessel": np.arange(400)})
    p = tables.laplace(model, 200).predict(new, joint=joint, seed=1)
    other = 0.09 if field == "sd" else 0.25
    assert np.mean(p.sd**2) == pytest.approx(0.25 * np.exp(2 * 0.16) + other, rel=0.03)


def test_a_smooth_shrinks_to_a_line():
    table = hauls().assign(
        z=lambda t: 0.03 * t.depth + np.random.default_rng(3).normal(0, 0.3, 150)
    )
    fit = tables.laplace(tables.model(table, mean=Smooth("depth")), 400)
    assert np.median(fit.draws["mean.sd"]) < 0.1
    assert fit.draws["mean.slope"].mean() == pytest.approx(0.03, abs=0.003)


@pytest.mark.filterwarnings("ignore::nsgp.DataWarning")
def test_beyond_the_data_a_smooth_stays_sane_and_its_doubt_grows(fit):
    far = fit.term("s(depth)", {"depth": [99, 110, 150, 300, 1e3, 1e6]})
    assert np.abs(far.mean).max() < 5 and np.all(np.diff(far.sd) > 0)


@pytest.mark.filterwarnings("ignore::nsgp.DataWarning")
@pytest.mark.parametrize("stretch", [lambda b: np.exp(3 * b), lambda b: np.r_[1e4, b[1:]]])
def test_a_smooth_follows_a_covariate_with_a_long_tail(stretch):
    b, noise = np.random.default_rng(2).normal(size=(2, 150))
    table = hauls().assign(v=stretch(b), z=np.tanh(b) + 0.3 * noise)
    fit = tables.laplace(tables.model(table, mean=Smooth("v"), **KNOWN | {"sd": 0.01}), 200)
    curve = fit.term("s(v)")
    # The noise alone leaves an error of about 0.3 (7 / 150)^0.5 = 0.065.
    assert np.std(curve.mean - np.tanh(b)) < 0.12
    assert abs(fit.term("s(v)", {"v": [-100.0]}).mean[0]) < 5


@pytest.mark.filterwarnings("error::nsgp.DataWarning")
def test_a_cyclic_smooth_repeats():
    table = hauls().assign(day=lambda t: 7 * t.depth)
    table["z"] = np.cos(2 * np.pi * table.day / 365) + 0.1 * table.elevation
    fit = tables.laplace(tables.model(table, mean=Additive("s(day, cyclic=365)")), 100)
    days = np.array([0, 0.001, 100, 364.999])
    found = fit.term("s(day, cyclic=365)", {"day": np.r_[days, days + 3650]}).mean
    np.testing.assert_allclose(found[:4], found[4:], atol=1e-9)
    np.testing.assert_allclose(
        found[:4] - found[2], np.cos(2 * np.pi * days / 365) + 0.15, atol=0.1
    )


@pytest.mark.parametrize(
    "process",
    [
        Smooth("t"),
        Smooth("t", cyclic=0.7),
        Groups("g"),
        Groups(["g", "h"], "t"),
        Additive("t + s(elevation) + (1 | g) + offset(0.1 * x)"),
        Linear("t") + Linear("elevation") + nsgp.KnotGP(3) + nsgp.Multiscale(levels=[3]),
    ],
    ids=repr,
)
def test_each_conforms_in_every_field(process):
    table = hauls(40).assign(t=lambda t: t.depth / 100, g=lambda t: t.vessel, h=lambda t: t.soil)
    nsgp.testing.check_process(process, table)


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
@pytest.mark.parametrize("field", ["sd", "nugget", "anisotropy", "time_range"])
def test_both_engines_fit_terms_in_any_field_and_a_file_keeps_them(field, tmp_path):
    table = hauls(40).assign(day=np.arange(40.0) % 5)
    process = Additive("elevation + s(depth / 10, k=4) + (1 | vessel)") + nsgp.KnotGP(3)
    model = tables.model(table, time="day" if field == "time_range" else None, **{field: process})
    for number, fit in enumerate([tables.laplace(model), tables.sample(model, 3, warmup=3)]):
        fit.save(path := tmp_path / str(number))
        tables.assert_same_draws(loaded := nsgp.load(path), fit)
        assert loaded.terms == fit.terms and len(fit.terms) == 6
        np.testing.assert_array_equal(loaded.term("(1|vessel)").mean, fit.term("(1|vessel)").mean)
        np.testing.assert_array_equal(loaded.predict(seed=1).sd, fit.predict(seed=1).sd)
    assert loaded.extend(2, workers=1, progress=False).stats["lp"].shape == (2, 5)


@pytest.mark.parametrize(
    ("family", "likelihood"),
    [("poisson", "nngp"), ("binomial", "sgv"), ("student_t", "exact"), (None, "sgv")],
)
def test_a_curve_is_found_under_each_family_and_likelihood(family, likelihood):
    rng, table = np.random.default_rng(0), hauls(400)
    truth = np.sin(table.depth / 15)
    z = truth + 0.5 * (table.vessel < "e")
    drawn = {"poisson": rng.poisson(np.exp(z)), "binomial": rng.logistic(z) > 0}
    table["z"] = drawn.get(family, z + 0.3 * rng.standard_t(5, 400))
    mean = Additive("s(depth) + (1 | vessel)")
    model = tables.model(table, mean=mean, family=family, likelihood=likelihood)
    curve = tables.laplace(model, 200).term("s(depth)")
    assert np.mean(np.abs(curve.mean - truth + truth.mean()) < 2.5 * curve.sd) > 0.9
    assert curve.sd.mean() < 0.3


def test_an_offset_is_an_exposure():
    table = hauls(60).assign(z=lambda t: np.random.default_rng(0).poisson(3 * t.area))
    parts = {"sd": 0.3, "nugget": 0.1, "anisotropy": 0.04}
    prior = nsgp.Normal(1, 1)
    one = tables.model(table, mean=Additive("offset(log(area))", prior), family="poisson", **parts)
    other = tables.model(table, mean=Linear("1", prior), family=nsgp.Poisson("area"), **parts)
    first, second = (tables.laplace(m, 1000).draws["mean.coefficients"] for m in (one, other))
    assert first.mean() == pytest.approx(second.mean(), abs=4 * second.std() / 500**0.5)


def test_a_sum_has_one_level():
    model = tables.model(hauls(), sd=nsgp.KnotGP(3) + Groups("vessel") + Linear("elevation"))
    names = [name for name in model.priors if name.startswith("sd.")]
    assert [name for name in names if name.endswith(("mean", "constant", "coefficients"))] == [
        "sd.coefficients"
    ]
    assert "mean.(1 | soil).constant" in tables.model(mean=Linear("0 + x") + Groups("soil")).priors


@pytest.mark.parametrize(
    "labels",
    [
        lambda level: level * 1000 - 999,
        lambda level: level + 2**60,
        lambda level: pd.Categorical(level, range(9, -1, -1)),
        lambda level: pd.Timestamp("2020-01-01") + pd.to_timedelta(level, "D"),
        lambda level: level.astype(str),
    ],
)
def test_any_type_of_column_gives_the_same_groups(labels, tmp_path):
    table = hauls(60)
    level = pd.factorize(table.vessel, sort=True)[0]
    fits = [
        tables.laplace(tables.model(table.assign(vessel=x), mean=Groups("vessel"), **KNOWN), 400)
        for x in (table.vessel, labels(level))
    ]
    fits[1].save(tmp_path / "a")
    new = table.assign(vessel=labels(level))
    first, second = fits[0].term("(1|vessel)"), nsgp.load(tmp_path / "a").term("(1|vessel)", new)
    np.testing.assert_allclose(first.mean, second.mean, atol=0.05)


def test_a_column_may_be_both_a_group_and_a_number():
    table = hauls().assign(year=np.arange(150) % 6 + 2000)
    fit = tables.laplace(tables.model(table, mean=Groups("year"), sd=Linear("year")))
    with warnings.catch_warnings(action="ignore", category=nsgp.DataWarning):
        effects = fit.term("(1|year)", {"year": [2000, 2000.0, 2007]})
    assert effects.mean[0] == effects.mean[1] != effects.mean[2] == 0


def test_folds_may_hold_out_whole_groups():
    model = tables.model(hauls(80), mean=Additive("s(depth) + (1 | vessel)"))
    options = {"method": "laplace", "draws": 40, "seed": 1, "workers": 1, "progress": False}
    held_out, mixed = (nsgp.cross_validate(model, folds, **options) for folds in ("vessel", 4))
    assert held_out.scores["crps"] > 1.5 * mixed.scores["crps"]


def test_a_missing_group_is_an_error_in_training_and_nan_in_prediction(fit):
    table = hauls().assign(vessel=lambda t: t.vessel.where(t.index != 3))
    with pytest.raises(ValueError, match=r"'vessel' has missing.*row 3"):
        tables.model(table, mean=Groups("vessel"))
    with pytest.warns(nsgp.DataWarning, match="missing in 'vessel'"):
        assert np.isnan(fit.predict(table[:5]).mean).tolist() == [i == 3 for i in range(5)]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(one)", "'one' is constant"),
        ("s(flag)", "only two values"),
        ("s(soil)", "must be one column of numbers"),
        ("offset(soil)", "must be one column of numbers"),
        ("(zero | vessel)", "zero in every row"),
        ("depth + s(depth)", r"repeat each other: .*depth, the line within s\(depth\)"),
        ("s(depth) + s(2 * depth)", "repeat each other"),
        ("(1 | vessel) + (1|vessel)", r"\(1 \| vessel\) is given twice"),
        ("(1 | boat)", "boat"),
        ("s(x, y)", "takes one covariate"),
        ("s(depth, k=2)", "at least 3"),
        ("s(depth, cyclic=0)", "positive period"),
        ("s(depth):soil", "term of its own"),
        ("x - s(depth)", "cannot be subtracted"),
        ("x + 1 | vessel", "needs brackets"),
        ("(1 | vessel", "brackets do not match"),
        ("(1 | log(area))", "column's name"),
        ("s(depth) +", "missing after"),
        ("z ~ s(depth)", "right-hand side"),
    ],
)
def test_a_faulty_formula_names_its_fault(formula, message):
    table = hauls(30).assign(one=1.0, zero=0.0, flag=np.arange(30) % 2)
    with pytest.raises(ValueError, match=message):
        tables.model(table, mean=Additive(formula))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(1 + x | soil)", ["Intercept", "(1 | soil)", "(x | soil)"]),
        ("0 + (x || soil)", ["(1 | soil)", "(x | soil)"]),
        ("s(`a + b`) - 1", ["s(`a + b`)"]),
        ("(1 | soil/vessel)", ["Intercept", "(1 | soil)", "(1 | soil:vessel)"]),
        ("x:y + offset(log(one) + 0)", ["Intercept", "x:y", "offset(log(one) + 0)"]),
        ("(0 + I(x - y) | `a + b`)", ["Intercept", "(I(x - y) | a + b)"]),
    ],
)
def test_a_formula_is_read_as_in_mgcv_and_lme4(formula, terms):
    table = hauls(40).assign(one=1.0, **{"a + b": np.arange(40) % 7})
    with warnings.catch_warnings(action="ignore", category=nsgp.ConvergenceWarning):
        assert tables.laplace(tables.model(table, mean=Additive(formula), **KNOWN)).terms == terms


@pytest.mark.parametrize("process", [Smooth, Offset])
def test_a_name_that_ends_in_a_bracket_is_not_taken_for_a_category(process):
    table = hauls(40).assign(only="clay")
    renamed = table.rename(columns={"area": "area [km2]"})
    first = tables.laplace(tables.model(table, mean=process("area") + Linear("x"), **KNOWN))
    mean = process("area [km2]") + Linear("x")
    second = tables.laplace(tables.model(renamed, mean=mean, **KNOWN))
    np.testing.assert_allclose(second.predict(renamed).mean, first.predict(table).mean)
    for name in ("only", "soil"):
        with pytest.raises(ValueError, match="must be one column of numbers"):
            tables.model(table, mean=process(name))


def test_only_scalar_processes_add():
    assert (
        repr(sum([Linear("x"), Smooth("y"), Groups("g")]))
        == "Linear('x') + Smooth('y') + Groups('g')"
    )
    for other in (2.0, "constant", nsgp.MatrixLog()):
        with pytest.raises(TypeError, match="only scalar processes add up"):
            Linear("x") + other
        with pytest.raises(TypeError, match="only scalar processes add up"):
            other + Linear("x")


@pytest.mark.parametrize("formula", ["s({})", "offset({})", "(I({}) | vessel)"])
def test_a_saved_formula_runs_no_code(formula, tmp_path):
    mean = Additive(formula.format("depth.abs()"))
    with warnings.catch_warnings(action="ignore"):
        tables.laplace(tables.model(hauls(30), mean=mean, **KNOWN)).save(tmp_path / "a")
    with pytest.raises(ValueError, match="not known to be safe"):
        nsgp.load(tmp_path / "a")
    assert nsgp.load(tmp_path / "a", trust_formulas=True).terms


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_a_saved_fit_with_terms_opens():
    """Never regenerate the file, nor the expected values beside it."""
    path = Path(__file__).parent / "data/format11-terms.h5"
    tables.assert_goes_on_as_released(path)


def test_ranks_are_calibrated():
    ranks = sbc.ranks("exact", 12, sites=25, knots=None, warmup=40, draws=9, thin=2)
    assert sbc.least_p_value(ranks, 9) > 0.01


class Vessels(nsgp.Term):
    """A plugin's own group effect, with any one `fault`."""

    def __init__(self, fault=None):
        self.fault = fault

    def construct(self, context):
        self.known = np.unique(context.sites.labels("vessel"))
        return len(self.known) if self.fault == "count" else self.known

    def design(self, sites):
        labels = sites.labels("vessel")
        design = 1.0 * (
            labels[:, None] == (np.unique(labels) if self.fault == "late" else self.known)
        )
        return design * {"zero": 0, "nan": np.nan}.get(self.fault, 1)

    def new_effects(self, sites):
        labels = sites.labels("vessel")
        pair = ~np.isin(labels, self.known) | (self.fault == "everywhere"), labels
        return pair if self.fault == "return" else [pair]


def test_a_plugins_term_needs_only_its_own_columns_and_may_have_new_levels():
    fit = tables.laplace(tables.model(hauls(60), mean=Vessels()), 400)
    found = fit.term("mean.Vessels", {"vessel": ["a", "x", "x", "y"]}, joint=True, seed=1).draws
    effect = fit.draws["mean.sd"] * fit.draws["mean.weights"][..., 0]
    np.testing.assert_allclose(np.sort(found[:, 0]), np.sort(effect[0]))
    assert (found[:, 1] == found[:, 2]).all() and (found[:, 1] != found[:, 3]).all()


def test_a_term_that_reads_the_place_asks_for_it():
    fit = tables.laplace(tables.model(hauls(40), mean=Linear("depth") + nsgp.KnotGP(4)), 20)
    with pytest.raises(ValueError, match="no column 'x'"):
        fit.term("KnotGP", {"depth": [1.0]})


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ("count", "construct must return a label"),
        ("zero", "zero at every training site"),
        ("nan", "design returned values that are not finite"),
        ("everywhere", "SD of zero at the training sites"),
        ("return", "must yield pairs"),
        ("late", "must be learnt in construct"),
    ],
)
def test_a_plugins_mistake_is_named(fault, text):
    with pytest.raises((TypeError, ValueError), match=text):
        tables.laplace(tables.model(hauls(40), mean=Vessels(fault)), 4).predict(hauls(2))


def test_two_names_for_one_grouping_are_refused():
    table = hauls(40).assign(skipper=lambda t: t.vessel.str.upper())
    with pytest.raises(
        ValueError, match=r"\(1 \| vessel\) and \(1 \| skipper\) group the rows alike"
    ):
        tables.model(table, mean=Additive("(1 | vessel) + (1 | skipper)"))


def test_a_level_in_another_spelling_is_warned_of(fit):
    with pytest.warns(nsgp.DataWarning, match="'A' is predicted as a new level.*have 'a'"):
        fit.term("(1 | vessel)", {"vessel": ["A", "b"]})


@pytest.mark.parametrize("mean", ["s(depth)", Linear("s(depth)"), Linear("depth + (1 | vessel)")])
def test_a_formula_in_the_wrong_place_points_to_additive(mean):
    with pytest.raises(ValueError, match=r"nsgp\.Additive"):
        tables.model(hauls(40), mean=mean)


def test_the_description_gives_the_sd_between_levels(fit):
    (sd,) = re.findall(r"Levels of vessel: their effects have an SD of ([\d.]+)", fit.describe())
    assert float(sd) == pytest.approx(np.median(fit.draws["mean.(1 | vessel).sd"]), rel=0.01)


def test_the_plot_shows_all_that_a_covariate_does(fit):
    (x, y), table = nsgp.plot.effect(fit, "depth").lines[1].get_data(), hauls()
    np.testing.assert_allclose(y, fit.term("s(depth)", {"depth": x}).mean, atol=0.05)
    ax = nsgp.plot.effect(fit, "vessel")
    assert [label.get_text() for label in ax.get_xticklabels()] == sorted(set(table.vessel))
    with pytest.raises(ValueError, match=r"the sd does not depend on 'depth'.*field='mean'"):
        nsgp.plot.effect(fit, "depth", field="sd")


@pytest.mark.parametrize("field", ["sd", "range"])
def test_the_plot_gives_a_factor_on_other_fields(field):
    fit = tables.laplace(
        tables.model(**{field.replace("range", "anisotropy"): Linear("elevation")})
    )
    x, y = nsgp.plot.effect(fit, "elevation", field=field).lines[1].get_data()
    (slopes,) = (draws[0, :, 1] for name, draws in fit.draws.items() if "coefficients" in name)
    expected = np.median(slopes) / (2 if field == "range" else 1)
    assert np.polyfit(x, np.log(y), 1)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("known", "new"), [([False, True], 1), ([0.1, 0.2], np.float32(0.1)), (["01", "02"], 1)]
)
def test_a_level_in_another_type_is_warned_of(known, new):
    fit = tables.laplace(tables.model(hauls(20).assign(g=known * 10), mean=Groups("g")))
    with pytest.warns(nsgp.DataWarning, match="is predicted as a new level"):
        fit.term("(1 | g)", {"g": np.array([new])})


def test_a_slope_in_a_covariate_far_from_zero_is_warned_of_once(tmp_path):
    table = hauls(40).assign(year=2000 + np.arange(40) % 21)
    with pytest.warns(nsgp.DataWarning, match=r"Centre it, as in I\(year - 2010\)"):
        model = tables.model(table, mean=Additive("(1 + year | vessel)"))
    tables.laplace(model).save(tmp_path / "fit.h5")
    with warnings.catch_warnings(action="error"):
        nsgp.load(tmp_path / "fit.h5")
        tables.model(table, mean=Additive("(1 + I(year - 2010) | vessel) + (area | vessel)"))


def test_an_offset_does_not_meet_a_rescaled_response_unnoticed():
    table = hauls().assign(z=lambda t: t.area * np.exp(t.z))
    mean = Additive("offset(log(area))")
    assert "SinhArcsinh" not in repr(auto := nsgp.Model.auto(table, "z", ["x", "y"], mean=mean))
    assert "transform.power" not in auto.priors
    with pytest.warns(nsgp.DataWarning, match="For a rate, use transform='log'"):
        tables.model(table, mean=mean, transform=nsgp.BoxCox(power=0))


@pytest.mark.parametrize("formula", ["(1 | g)", "C(g)", "offset(shift)"])
def test_auto_keeps_rows_that_its_users_mean_explains(formula):
    rare = np.arange(150) < 3
    table = hauls().assign(g=np.where(rare, 9, np.arange(150) % 5), shift=50.0 * rare)
    table["z"] += table["shift"]
    with pytest.warns(nsgp.DataWarning, match="gross errors"):
        nsgp.Model.auto(table, "z", ["x", "y"], mean=Additive("(1 | vessel)"))
    with warnings.catch_warnings(action="error"):
        nsgp.Model.auto(table, "z", ["x", "y"], mean=Additive(formula))


@pytest.mark.parametrize("engine", [tables.laplace, tables.sample])
@pytest.mark.parametrize("slope", [None, "elevation"])
def test_leave_one_out_with_small_groups_is_that_of_the_dense_formula(engine, slope):
    level = np.r_[:20, np.arange(20, 60) // 2 + 20, np.arange(60, 80) // 10 + 60]
    table = hauls(80).assign(g=level, elevation=lambda t: t.elevation * (np.arange(80) != 30))
    size = np.ones(80) if slope is None else table.elevation.to_numpy()
    matrix = noise_of(table) + 4 * same_level(level) * np.outer(size, size)
    table["z"] = z = np.linalg.cholesky(matrix) @ np.random.default_rng(1).normal(size=80)
    mean = nsgp.Fixed(0.0) + Groups("g", slope, sd=narrow(2))
    found = engine(tables.model(table, mean=mean, **KNOWN), 400).loo().pointwise
    sd = (precision := np.linalg.inv(matrix)).diagonal() ** -0.5
    np.testing.assert_allclose((found["mean"] - z) / sd, -precision @ z * sd, atol=0.25)
    np.testing.assert_allclose(found.sd, sd, rtol=0.1)


def test_leave_one_out_of_counts_in_small_groups_agrees_with_refits():
    rng, level = np.random.default_rng(1), np.r_[:40, np.arange(40, 80) // 2 + 20]
    table = hauls(80).assign(g=level, z=rng.poisson(np.exp(3 + rng.normal(size=60)[level])))
    model = tables.model(table, mean=Groups("g"), family="poisson", **KNOWN | {"sd": 0.1})
    folds = nsgp.cross_validate(
        model, folds=20, method="laplace", seed=1, workers=1, progress=False
    )
    found = tables.laplace(model, 200).loo()
    assert found.scores["log_score"] == pytest.approx(folds.scores["log_score"], abs=0.1)


def test_scikit_learn_takes_a_grouping_for_no_covariate():
    from nsgp.sklearn import SpatialRegressor

    X = (table := hauls(40))[["x", "y", "depth", "vessel"]]
    options = {"mean": Additive("depth + (1 | vessel)")}
    fitted = SpatialRegressor(["x", "y"], options=options, draws=40, random_state=1).fit(X, table.z)
    assert fitted.covariates_ == ["depth"]
    assert np.isfinite(fitted.predict(X[:2].assign(vessel="new"))).all()
