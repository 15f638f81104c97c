"""`Model.auto` on the kinds of data that tempt a flexible model to misbehave."""

import warnings

import numpy as np
import pandas as pd
import pytest
import robustness
import tables
from awkward import random_field
from scipy import special
from test_auto import XY, auto, crps

import nsgp

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def survey(n, seed=0, length=0.15):
    """A generator, random sites in the unit square, and a smooth unit field at them."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 2)), columns=XY)
    return rng, table, random_field(rng, 2, length)(table.to_numpy())


def predicted(table, rows, **options):
    """From the first rows at the others. Any warning is an error."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        return tables.laplace(auto(table[:rows], **options), 200).predict(table[rows:])


def over_stationary(table, rows, covariates):
    known, hidden = table[:rows], table[rows:]
    plain = tables.model(known, mean=nsgp.Linear(" + ".join(covariates)))
    return crps(auto(known, covariates=covariates), hidden) / crps(plain, hidden)


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_the_sd_between_survey_lines_is_in_proportion():
    rng = np.random.default_rng(1)
    line, along = rng.integers(0, 11, 6000), rng.random(6000)
    points = np.column_stack([line / 10 + 0.008 * rng.uniform(-1, 1, 6000), along])
    spread = np.exp(1.2 * np.tanh(2 * random_field(rng, 2, 0.025)(points)))
    z = spread * random_field(rng, 2, 0.004)(points) + 0.05 * rng.normal(size=6000)
    table = pd.DataFrame(points, columns=XY).assign(z=z)
    known, between = table[line % 2 == 0], table[line % 2 == 1]
    found = tables.laplace(auto(known), 64).predict(between)
    assert found.sd.max() < 2.5 * z.std()
    assert found.scores(between.z).crps.mean() < 1.05 * crps(tables.model(known), between)


def test_long_tailed_covariates_need_no_logs():
    rng, table, field = survey(700)
    table["a"], table["b"] = 1 + rng.pareto(1.2, (2, 700))
    noise = 0.15 * np.minimum(table.a, 4) * rng.normal(size=700)
    table["z"] = field - 0.5 * np.log(table.a) + np.tanh(table.b / 3) + noise
    assert over_stationary(table, 400, ["a", "b"]) < 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_dozen_rows_show_a_strong_covariate(seed):
    rng, table, field = survey(312, seed)
    table["rock"] = np.resize(["chalk", "clay", "granite"], 312)
    table["z"] = np.resize([0, 10, 30], 312) + 0.5 * field + 0.2 * rng.normal(size=312)
    assert over_stationary(table, 12, ["rock"]) < 1.5


def test_strong_covariates_leave_the_sd_its_own_size():
    rng, table, field = survey(300, length=0.1)
    table["a"] = rng.normal(size=300)
    table["z"] = 50 * table.a + field + 0.3 * rng.normal(size=300)
    sd = tables.laplace(auto(table, covariates="a"), 200).fields().sd
    assert 0.6 < np.median(sd) < 1.7


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_a_flat_twice_the_largest_is_priced_in_proportion():
    rng, table, field = survey(300)
    table["area"] = 80 * rng.lognormal(0, 0.4, 300)
    table["z"] = 3000 * table.area * np.exp(0.4 * field + 0.1 * rng.normal(size=300))
    new = table.nlargest(1, "area").assign(area=lambda t: 2 * t.area)
    price = tables.laplace(auto(table, covariates="area"), 200).predict(new).mean[0]
    assert new.z.iloc[0] < price < 4 * table.z.max()


@pytest.mark.parametrize("background", [1e-2, 1e-6])
def test_clean_and_polluted_ground_gives_means_within_reach(background):
    rng, table, field = survey(160)
    table["z"] = np.where(field > np.median(field), 20, background) * rng.lognormal(0, 0.5, 160)
    found = predicted(table, 60)
    assert found.mean.max() < 2 * table.z.max() and found.quantile(0.001).min() >= 0


def test_zeros_that_a_covariate_explains_do_not_bend_the_nugget():
    """They form no patch on the map, and a nugget that shrank at them would swell elsewhere."""
    rng, table, field = survey(1000)
    table["depth"] = rng.normal(size=1000)
    present = (table.depth.abs() < 0.8) & (rng.random(1000) < 0.9)
    table["z"] = present * rng.lognormal(3 + field / 2, 1.2)
    fit = tables.laplace(auto(table, covariates="bs(depth, df=4)"), 64)
    assert np.ptp(np.log(fit.fields().nugget)) < 1
    assert 0.7 < fit.predict().mean.mean() / table.z.mean() < 1.4


def test_mostly_undetected_concentrations_stay_positive():
    rng, table, field = survey(180, 4)
    truth = np.exp(1.2 * field + 0.4 * rng.normal(size=180))
    limit = np.quantile(truth, 0.7)
    table = table.assign(z=np.maximum(truth, limit), undetected=truth < limit)
    found = predicted(table, 80, family=nsgp.Censored(below="undetected"))
    assert found.mean.min() > 0 and found.quantile(0.001).min() >= 0


REAL_EXTREMES = {
    "lognormal": lambda rng, field: np.exp(2.3 * field) * rng.lognormal(0, 1.1, len(field)),
    "hauls": lambda rng, field: rng.lognormal(field, 1.3) * (rng.random(len(field)) < 0.4),
    "rain": lambda rng, field: rng.lognormal(3 + field, 0.5) * (rng.random(len(field)) < 0.1),
    "counts": lambda rng, field: rng.poisson(np.exp(field - 0.5)),
}


@pytest.mark.parametrize("kind", REAL_EXTREMES)
def test_real_extremes_are_kept(kind):
    for seed in range(10):
        rng, table, field = survey(20 * (seed + 1), seed)
        model = auto(table.assign(z=REAL_EXTREMES[kind](rng, field)), transform=None)
        assert "outliers" not in str(model)


def test_a_gross_error_is_counted_among_long_tailed_values():
    rng, table, field = survey(200)
    table["z"] = np.where(table.index.isin([3, 90]), 1e6, np.exp(field + rng.normal(size=200)))
    with pytest.warns(nsgp.DataWarning, match="set aside 2 of 200 rows.*rows 3, 90"):
        auto(table)


def test_smooth_data_without_noise_are_interpolated():
    table = survey(500)[1].assign(z=lambda t: np.sin(5 * t.x) * np.cos(4 * t.y))
    found = tables.laplace(auto(table[:300], smoothness=5), 64).predict(table[300:])
    assert np.median(np.abs(found.mean - table.z[300:])) < 1e-4
    assert found.scores(table.z[300:]).coverage.mean() > 0.9


def test_repeated_fields_at_a_few_stations_show_a_varying_range():
    rng, places, _ = survey(60)
    ranges = 0.04 * 8 ** places.x.to_numpy()
    fields = nsgp.Fields(
        0 * ranges, 1 + 0 * ranges, 0.1 + 0 * ranges, ranges[:, None, None] ** 2 * np.eye(2)
    )
    bound = nsgp.Exact().bind(places.to_numpy(), 0.5)
    years = [places.assign(year=year, z=bound.simulate(fields, rng)) for year in range(20)]
    fit = tables.laplace(auto(pd.concat(years, ignore_index=True), time="year"), 100)
    ends = fit.fields(pd.DataFrame({"x": [0.05, 0.95], "y": 0.5, "year": 10}))
    west, east = np.median(ends.anisotropy[..., 0, 0], axis=(0, 1)) ** 0.5
    assert east > 2 * west


def test_a_row_for_each_person_says_no_more_than_the_villages_totals():
    rng, places, field = survey(50, 2, 0.3)
    people = places.assign(w=places.x).loc[places.index.repeat(30)]
    people["z"] = 1 * (rng.random(1500) < special.expit(field.repeat(30)))
    totals = people.groupby([*XY, "w"]).z.agg(z="sum", tested="size").reset_index()
    ends, spreads = pd.DataFrame({"x": 0.5, "y": 0.5, "w": [0.0, 1.0]}), []
    for table, family in [(people, nsgp.Binomial()), (totals, nsgp.Binomial("tested"))]:
        fit = tables.laplace(auto(table, covariates="w", family=family), 400)
        spreads.append(np.diff(fit.fields(ends).mean).std())
    assert spreads[0] > 0.75 * spreads[1]


def test_a_sample_of_the_robustness_benchmark():
    """These seeds have every layout, response and kind of covariates."""
    results = pd.DataFrame(robustness.trial(seed, 100) for seed in range(20_000, 20_030, 3))
    assert results[["layout", "response", "covariates"]].nunique().tolist() == [6, 6, 5]
    assert not results.crash.any() and results.ratio.max() < robustness.USUAL
    # Sites of one data set are dependent, so ten sets give a coverage to about two points.
    assert robustness.coverage(results).between(0.87, 0.995).all()
