"""What a fit with a family gives: predictions, scores, validation, text and plots."""

import functools
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nsgp
from nsgp.posterior import gaussian_data
from nsgp.predictive import forecaster, mixture, prediction

pytestmark = [
    pytest.mark.filterwarnings("error::nsgp.DataWarning", "error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning"),
]
COORDS = ["x", "y"]


class Bare(nsgp.Family):
    """The Poisson, with nothing optional."""

    discrete = True

    def columns(self):
        return {"time": "hours"}

    def log_density(self, y, z, values):
        return y * (log := z + np.log(values["time"])) - np.exp(log) - special.gammaln(y + 1)

    def sample(self, z, values, rng):
        return rng.poisson(values["time"] * np.exp(z))


class Full(Bare):
    def mean(self, z, values):
        return values["time"] * np.exp(z)

    variance = mean

    def cdf(self, y, z, values):
        return stats.poisson.cdf(y, self.mean(z, values))


def survey(n, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(n, 2)), 100 + np.arange(n), COORDS)
    z = 1.5 * np.sin(5 * table.x) + table.y + 0.3 * rng.normal(size=n)
    hours, tested = rng.uniform(1, 4, n), rng.integers(1, 30, n)
    return table.assign(
        hours=hours,
        tested=tested,
        count=rng.poisson(hours * np.exp(z)),
        positive=rng.binomial(tested, special.expit(z)),
        state=np.where(rng.uniform(size=n) < special.expit(z), "present", "absent"),
        reading=z + 0.2 * rng.standard_t(3, n),
        level=np.exp(np.clip(z, -0.5, 1.8)),
        low=z < -0.5,
        high=z > 1.8,
    )


TABLE, NEW = survey(60, 1), survey(12, 2)
MODELS = {
    "poisson": ("count", {"family": nsgp.Poisson("hours")}),
    "negative": ("count", {"family": nsgp.NegativeBinomial("hours")}),
    "binomial": ("positive", {"family": nsgp.Binomial("tested")}),
    "binary": ("state", {"family": nsgp.Binomial()}),
    "student": ("reading", {"family": nsgp.StudentT(nsgp.priors.Uniform(5, 20))}),
    "censored": ("level", {"family": nsgp.Censored("low", "high")}),
    "logged": ("level", {"family": nsgp.Censored("low", "high"), "transform": "log"}),
}


def model(kind, table=TABLE, **more):
    response, options = MODELS[kind]
    return nsgp.Model(table, response, COORDS, **options | more)


@functools.cache
def fitted(kind):
    return model(kind).approximate(40, seed=1, progress=False)


@functools.cache
def simulated(kind, target):
    """Draws of the target at `NEW`, (40,000, site), from each posterior draw's own process."""
    fit, rng, found = fitted(kind), np.random.default_rng(0), []
    hours, tested = NEW.hours.to_numpy(), NEW.tested.to_numpy()
    errors, weights = np.polynomial.hermite_e.hermegauss(20)
    # Under StudentT all draws share the pseudo-data of a typical one.
    shared = gaussian_data.typical([{k: x[0, i] for k, x in fit.draws.items()} for i in range(40)])
    for i in range(40):
        one = {name: x[:, [i]] for name, x in fit.draws.items()}
        alone = nsgp.Fit(fit.model, one, {}, True)
        with mock.patch.object(gaussian_data, "typical", return_value=shared):
            p, nugget = alone.predict(NEW, target="process"), alone.fields(NEW).nugget[0, 0]
        process = rng.normal(p.mean, p.sd, (1000, len(NEW)))
        z = rng.normal(process, nugget)
        if target == "mean":
            nodes = process + nugget * errors[:, None, None]
            mean = hours * np.exp(nodes) if kind == "poisson" else special.expit(nodes)
            found.append(np.tensordot(weights / weights.sum(), mean, 1))
        elif kind == "student":
            found.append(process + nugget * rng.standard_t(one["family.df"].item(), z.shape))
        elif kind == "negative":
            size = 1 / one["family.dispersion"].item()
            found.append(rng.negative_binomial(size, size / (size + hours * np.exp(z))))
        elif kind == "poisson":
            found.append(rng.poisson(hours * np.exp(z)))
        else:
            found.append(rng.binomial(tested if kind == "binomial" else 1, special.expit(z)))
    return 1.0 * np.concatenate(found)


CASES = [(kind, "response") for kind in list(MODELS)[:5]]
CASES += [("poisson", "mean"), ("binomial", "mean")]


@pytest.mark.parametrize(("kind", "target"), CASES)
def test_summaries_match_simulation(kind, target):
    p, draws = fitted(kind).predict(NEW, target=target), simulated(kind, target)
    assert np.all(np.abs(p.mean - draws.mean(axis=0)) < 0.03 * p.sd)
    assert p.sd == pytest.approx(draws.std(axis=0), rel=0.1)
    y = np.quantile(draws, 0.7, axis=0, method="lower")
    assert p.cdf(y) == pytest.approx((draws <= y).mean(axis=0), abs=0.012)
    assert p.exceedance(y) == pytest.approx(1 - p.cdf(y))
    ends = p.quantile(0.9)
    assert np.all((draws < ends).mean(axis=0) < 0.91) and np.all((draws <= ends).mean(0) > 0.89)
    spread = np.abs(draws - np.random.default_rng(0).permutation(draws)).mean(axis=0)
    scores = p.scores(y)
    crps = np.abs(draws - y).mean(axis=0) - spread / 2
    assert scores.crps.to_numpy() == pytest.approx(crps, rel=0.04, abs=0.003)
    if target == "response" and kind != "student":
        assert not np.any(ends % 1)
        chance = np.exp(-scores.log_score.to_numpy())
        assert chance == pytest.approx((draws == y).mean(axis=0), abs=0.01)


@pytest.mark.parametrize(("kind", "target"), CASES)
def test_joint_draws_follow_the_marginals(kind, target):
    fit = fitted(kind)
    joint = fit.predict(NEW, target=target, joint=True, draws=200, seed=1)
    p = fit.predict(NEW, target=target)
    assert np.all(np.abs(joint.area_average().mean() - p.mean.mean()) < 0.15 * p.sd.mean())
    assert np.mean(joint.sd / p.sd) == pytest.approx(1, abs=0.12)
    if target == "response" and kind != "student":
        assert not np.any(joint.interval(0.83) % 1) and not np.any(joint.draws % 1)


@pytest.mark.parametrize("kind", ["negative", "student", "logged"])
def test_tiles_and_executors_change_nothing(kind, monkeypatch):
    fit, y = fitted(kind), NEW[MODELS[kind][0]]
    kept = fit.predict(NEW)
    monkeypatch.setattr(mixture, "_KEPT_COMPONENTS", 130)
    monkeypatch.setattr(forecaster, "TILE_SITES", 7)
    with ThreadPoolExecutor(1) as executor:
        tiled = fit.predict(NEW, executor=executor)
    pd.testing.assert_frame_equal(tiled.to_frame([0.1]), kept.to_frame([0.1]))
    pd.testing.assert_frame_equal(tiled.scores(y), kept.scores(y))
    assert tiled.cdf(y) == pytest.approx(kept.cdf(y))


@pytest.mark.parametrize("family", [Bare(), Full()])
@pytest.mark.parametrize("target", ["response", "mean"])
def test_a_plugin_predicts_as_the_family_that_it_copies(family, target):
    table = NEW.assign(hours=NEW.hours * np.resize([1, 0.1, 1e4], 12))
    exact = fitted("poisson").predict(table, target=target)
    fit = nsgp.Fit(model("poisson", family=family), fitted("poisson").draws, {}, True)
    p, y = fit.predict(table, target=target), exact.quantile(0.6)
    assert p.mean == pytest.approx(exact.mean, rel=0.02)
    assert p.sd == pytest.approx(exact.sd, rel=1e-3 if isinstance(family, Full) else 0.15)
    assert p.cdf(y) == pytest.approx(exact.cdf(y), abs=0.02)
    assert np.all(np.abs(p.quantile(0.6) - y) <= 0.1 * exact.sd + (target == "response"))
    scores, expected = p.scores(y), exact.scores(y)
    assert scores.crps.to_numpy() == pytest.approx(expected.crps.to_numpy(), rel=0.06, abs=0.01)
    pd.testing.assert_frame_equal(scores, p.scores(y))
    if target == "response":
        assert scores.log_score.to_numpy() == pytest.approx(expected.log_score.to_numpy(), abs=0.01)
    assert fit.predict(table, target=target, joint=True, draws=3).draws.shape == (3, 12)
    with pytest.raises(ValueError, match="needs the column 'hours'"):
        fit.predict(NEW[COORDS], target=target)


def test_a_sure_success_keeps_the_digits_of_a_failure():
    fit = fitted("binary")
    p = nsgp.Fit(model("binary", mean=45.0, sd=0.01, nugget=0), *_ranges(fit), True).predict(NEW)
    assert p.scores("absent").log_score.to_numpy() == pytest.approx(45, abs=0.05)


def _ranges(fit):
    return {name: x for name, x in fit.draws.items() if name.startswith("anisotropy")}, {}


def test_the_columns_that_each_target_needs():
    counts, trials = fitted("poisson"), fitted("binomial")
    rate = counts.predict(NEW[COORDS], target="mean")
    assert counts.predict(NEW, target="mean").mean == pytest.approx(rate.mean * NEW.hours)
    prevalence = trials.predict(NEW.assign(tested=-1), target="mean")
    assert trials.predict(NEW).mean == pytest.approx(prevalence.mean * NEW.tested)
    with pytest.raises(ValueError, match=r"needs the column 'tested'.*target='mean'"):
        trials.predict(NEW[COORDS])
    with pytest.raises(ValueError, match=r"'hours' must be positive.*row 103"):
        counts.predict(NEW.assign(hours=NEW.hours.mask(NEW.index == 103, -1)))
    for joint in (False, True):
        with pytest.warns(nsgp.DataWarning, match=r"1 of 12 rows get NaN.*'hours'.*row 103"):
            p = counts.predict(NEW.assign(hours=NEW.hours.mask(NEW.index == 103)), joint=joint)
        assert list(p.scores(NEW["count"]).crps.isna()) == list(NEW.index == 103)
        with pytest.warns(nsgp.DataWarning, match="12 of 12"):
            p = counts.predict(NEW.assign(hours=np.nan), joint=joint)
        assert np.isnan([p.mean, p.cdf(1), p.quantile(0.5), p.scores(1).crps]).all()
    assert np.array_equal(*(fitted("logged").predict(x).mean for x in (NEW, NEW[COORDS])))


def test_a_column_that_seems_to_be_forgotten_gets_a_notice():
    with pytest.warns(nsgp.DataWarning, match="no column 'hours'.*'Hour'"):
        fitted("poisson").predict(NEW.rename(columns={"hours": "Hour"}), target="mean")
    p = fitted("logged").predict(TABLE.drop(columns="low"))
    with pytest.warns(nsgp.DataWarning, match="equals a limit.*no column 'low'"):
        p.scores(TABLE.level)
    assert p.scores(TABLE.level.mask(TABLE.low)).crps.isna().equals(TABLE.low)


@pytest.mark.filterwarnings("error::nsgp.ConvergenceWarning")
def test_a_mean_that_rests_on_a_far_tail_gets_a_notice():
    far, draws = {"x": [1.2], "y": [1.2], "hours": [1e-9]}, _ranges(fitted("poisson"))
    draws[0]["anisotropy.squared_range"] = np.full((1, 40), 1e-6)
    narrow, wide = (
        nsgp.Fit(model("poisson", mean=0, sd=x, nugget=0), *draws, True) for x in (2, 5)
    )
    assert narrow.predict(far).mean == pytest.approx(1e-9 * np.exp(2), rel=0.01)
    with pytest.warns(nsgp.ConvergenceWarning, match="rare huge values"):
        wide.predict(far)


@pytest.mark.parametrize(("kind", "cause"), [("poisson", "densities"), ("censored", "censored")])
def test_scores_of_different_things_are_not_ranked(kind, cause):
    plain = model(kind, family=None).approximate(40, seed=1, progress=False)
    with pytest.raises(ValueError, match=cause):
        nsgp.compare([fitted(kind), plain])
    if kind == "poisson":
        assert list(nsgp.compare([fitted(kind), plain], "crps").index) == [0, 1]


def test_observed_values_are_read_and_checked():
    p = fitted("binary").predict(NEW)
    pd.testing.assert_frame_equal(p.scores(NEW.state), p.scores(1.0 * (NEW.state == "present")))
    assert p.cdf("absent") == pytest.approx(1 - p.mean)
    assert p.scores([None, *NEW.state[1:]]).isna().all(axis=1).tolist() == [True] + [False] * 11
    with pytest.raises(ValueError, match=r"'absent' or 'present'.*row 100"):
        p.scores(["gone", *NEW.state[1:]])
    p = fitted("binomial").predict(NEW)
    for value, text in [(-1, "negative"), (0.5, "proportion"), (99, "more successes")]:
        for check in (p.scores, functools.partial(nsgp.plot.residuals, p)):
            with pytest.raises(ValueError, match=f"{text}.*row 105"):
                check(NEW.positive.mask(NEW.index == 105, value))
    assert p.cdf(2.5) == pytest.approx(p.cdf(2))
    assert p.cdf(-1).max() == p.exceedance(np.inf).max() == 0
    table = survey(40, 3)
    p = fitted("poisson").predict(table)
    p.scores(np.r_[np.arange(38) // 2, 70, 70])
    with pytest.warns(nsgp.DataWarning, match="missing-value code"):
        p.scores(np.r_[np.arange(39), 9999])


@pytest.mark.parametrize("kind", ["censored", "logged"])
def test_a_censored_row_is_scored_by_what_is_known(kind):
    table = NEW.assign(low=np.arange(12) < 4, high=np.arange(12) > 7, level=1.5)
    p, plain = (fitted(kind).predict(x) for x in (table, table[COORDS]))
    scores, ordinary, below = p.scores(table.level), plain.scores(table.level), plain.cdf(1.5)
    pd.testing.assert_frame_equal(scores[4:8], ordinary[4:8])
    assert np.exp(-scores.log_score[:4].to_numpy()) == pytest.approx(below[:4])
    assert np.exp(-scores.log_score[8:].to_numpy()) == pytest.approx(1 - below[8:])
    assert scores.mae[:4].to_numpy() == pytest.approx(np.maximum(p.mean - 1.5, 0)[:4])
    assert list(scores.coverage[8:]) == list(p.interval()[1, 8:] >= 1.5)
    other = fitted(kind).predict(table.assign(low=table.high, high=table.low)).scores(table.level)
    whole = (scores.crps + other.crps)[table.low | table.high].to_numpy()
    assert whole == pytest.approx(ordinary.crps[table.low | table.high].to_numpy(), rel=0.005)
    joint = fitted(kind).predict(table, joint=True, draws=200, seed=1).scores(table.level)
    assert joint.crps.mean() == pytest.approx(scores.crps.mean(), rel=0.15)


@pytest.mark.parametrize("kind", MODELS)
def test_leave_one_out_is_a_refit_without_the_row(kind):
    # With one set of parameters, no weights are involved.
    fit, response = fitted(kind), MODELS[kind][0]
    same = {name: np.repeat(np.median(x, 1, keepdims=True), 30, 1) for name, x in fit.draws.items()}
    rows = nsgp.Fit(fit.model, same, {}, True).loo().pointwise
    assert rows.residual.to_numpy() == pytest.approx(special.ndtri(rows.pit))
    slack = 0.15 if kind == "censored" else 0.02  # leaving a limit out moves its neighbours' too
    censored = TABLE.index[TABLE.low][0], TABLE.index[TABLE.high][0]
    fields = nsgp.Fit(fit.model, same, {}, True).fields()
    for label in (*censored, 110):
        if kind == "logged":  # z's scale would be learnt again
            assert np.isfinite(rows.loc[label].drop("pareto_k")).all()
            continue
        fixed = {"sd": fields.sd.flat[0], "nugget": fields.nugget.flat[0]}
        rest = model(kind, TABLE.drop(label), **fixed)
        p = nsgp.Fit(rest, {k: same[k] for k in rest.priors}, {}, True).predict(
            TABLE.loc[[label]], draws=1
        )
        found = p.scores(TABLE.loc[[label], response]).assign(mean=p.mean, sd=p.sd).iloc[0]
        names = ["mean", "sd", "crps", "log_score"]
        assert rows.loc[label, names].to_numpy() == pytest.approx(found[names], rel=0.06, abs=slack)


@pytest.mark.parametrize("kind", ["binary", "binomial", "logged"])
def test_the_pit_is_uniform_and_repeatable(kind):
    table = survey(500, 4)
    fit = model(kind, table).approximate(30, seed=1, progress=False)
    pit = fit.loo().pointwise.pit
    assert stats.kstest(pit, "uniform").statistic < 0.06
    assert pit.equals(fit.loo().pointwise.pit)
    fresh = survey(500, 5)
    ax = nsgp.plot.residuals(fit.predict(fresh), fresh[MODELS[kind][0]])
    assert stats.kstest(ax.collections[0].get_array(), "norm").statistic < 0.08


@pytest.mark.parametrize("kind", ["binomial", "logged"])
def test_cross_validation_agrees_with_leave_one_out(kind):
    found = nsgp.cross_validate(
        model(kind), 3, method="laplace", draws=30, seed=1, workers=1, progress=False
    )
    assert np.isfinite(found.pointwise).all(axis=None)
    left_out = fitted(kind).loo()
    assert found.scores.log_score == pytest.approx(left_out.scores.log_score, abs=0.25)
    assert np.corrcoef(found.pointwise.pit, left_out.pointwise.pit)[0, 1] > 0.8


@pytest.mark.parametrize("kind", ["negative", "student", "logged"])
def test_everything_works_on_mcmc_draws(kind):
    fit = model(kind).sample(30, warmup=20, chains=1, seed=1, workers=1, progress=False)
    left_out, name = fit.loo(), type(MODELS[kind][1]["family"]).__name__
    assert left_out.scores.log_score == pytest.approx(fitted(kind).loo().scores.log_score, abs=0.1)
    assert len(nsgp.compare([fit, fitted(kind)])) == 2
    assert name in fit.describe() and name in repr(fit.model)
    assert "latent" not in fit._repr_html_() + "".join(fit.summary().index)
    for plot in (nsgp.plot.trace, nsgp.plot.coefficients, nsgp.plot.ellipses):
        plot(fit)
    nsgp.plot.calibration(left_out)
    assert nsgp.plot.residuals(left_out).child_axes[0].get_ylabel() == "quantile residual"
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("arviz")
    data = fit.to_arviz()
    assert "latent" not in data.posterior and data["latent"]["latent"].shape == (1, 30, 60)
    logs = data.log_likelihood[MODELS[kind][0]].to_numpy()[0]
    harmonic = special.logsumexp(-logs, axis=0) - np.log(30)
    assert harmonic.mean() == pytest.approx(left_out.scores.log_score, abs=0.03)


def test_text_and_labels_name_the_scale():
    assert "'present' is a success" in repr(model("binary"))
    assert "in log odds" in " ".join(fitted("binary").describe().split())
    assert "dispersion" in fitted("negative").describe()
    bare = model("poisson", nugget=0).approximate(30, seed=1, progress=False)
    assert "Nugget: none." in bare.describe()
    assert np.isfinite(bare.predict().scores(TABLE["count"])).all(axis=None)
    labels = {
        ("binary", "mean"): "probability of state = present",
        ("binomial", "process"): "log odds of positive",
        ("poisson", "mean"): "count per unit of hours",
        ("logged", "process"): "transformed level",
    }
    for (kind, target), label in labels.items():
        assert prediction.quantity_of(fitted(kind).predict(NEW[COORDS], target=target)) == label


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize(
    ("name", "size", "response"),
    [("poisson", "hours", "count"), ("binomial", "tested", "positive")],
)
def test_no_exposure_or_no_trial_has_a_count_of_zero(name, size, response, joint):
    none = NEW.index.isin([101, 107])
    table, options = NEW.assign(**{size: NEW[size] * ~none}), {"joint": joint, "seed": 1}
    found, rest = (fitted(name).predict(x, **options) for x in (table, table[~none]))
    np.testing.assert_array_equal(found.mean[~none], rest.mean)
    for values in (found.mean, found.sd, *found.interval(), found.exceedance(0), found.cdf(-1)):
        assert not values[none].any()
    assert found.cdf(0)[none].all() and found.exceedance(-0.5)[none].all()
    scores = found.scores(NEW[response] * ~none)[none]
    assert not scores.crps.any() and scores.coverage.all()
    with pytest.raises(ValueError, match=r"no exposure or no trial.*101"):
        found.scores(NEW[response].clip(1))
    if joint:
        np.testing.assert_allclose(found.area_average(), rest.draws.sum(axis=1) / len(NEW))
    assert not fitted(name).predict(table[none], **options).mean.any()
