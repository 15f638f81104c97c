"""Leave-one-out when draws are tied or antithetic, or the weights degenerate."""

import copy
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


def with_outlier(size):
    table = tables.stations()
    table.loc[7, "z"] += size
    return tables.model(table, mean=nsgp.Linear("elevation"))


def redrawn(fit, places):
    other = copy.copy(fit)
    other.draws = {name: values[:, places] for name, values in fit.draws.items()}
    return other


def loo(fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fit.loo().pointwise, " ".join(str(item.message) for item in caught)


@pytest.fixture(scope="module")
def clean():
    return tables.laplace(tables.model(), 100)


@pytest.fixture(scope="module")
def swayed():
    return tables.laplace(with_outlier(9), 100)


@pytest.mark.parametrize("repeats", [2, 5, 9])
def test_repeating_every_draw_changes_nothing(swayed, repeats):
    expected, _ = loo(swayed)
    found, text = loo(redrawn(swayed, np.arange(100).repeat(repeats)))
    assert found.pareto_k[7] > 0.7
    assert "Pareto k is above 0.7 for row" in text
    columns = ["pareto_k", "log_score"]
    np.testing.assert_allclose(found[columns], expected[columns], atol=1e-9)


def test_few_distinct_draws_get_plain_weights_and_no_k(clean):
    # Of twenty draws, one from a tail could sway a row.
    clean = redrawn(clean, np.argsort(clean.stats["depth"][0]))
    places = np.arange(20).repeat(np.arange(20) % 4 + 1)
    found, text = loo(redrawn(clean, places))
    assert found.pareto_k.isna().all()
    assert not text
    singles = [loo(redrawn(clean, [i] * 30))[0].log_score for i in range(20)]
    harmonic = np.log(np.exp(singles)[places].mean(axis=0))
    np.testing.assert_allclose(found.log_score, harmonic)


def test_bad_weights_are_reported_without_a_k(clean, swayed):
    found, text = loo(redrawn(swayed, np.arange(20).repeat(5)))
    assert np.isnan(found.pareto_k[7])
    assert "could not be measured for row 7," in text
    for stuck in ([0] * 40, [0] * 400 + list(range(100))):
        found, text = loo(redrawn(clean, stuck))
        assert not (found.pareto_k < 0.7).any()
        assert "very few distinct draws" in text


def test_a_ratio_that_dwarfs_the_rest_gets_no_small_k(swayed):
    fit = redrawn(swayed, np.arange(100))
    fit.draws["sd"][0, 0] = fit.draws["nugget"][0, 0] = 0.02
    found, text = loo(fit)
    assert not found.pareto_k[7] < 0.7
    assert np.isfinite(found.log_score).all()
    assert "could not be measured" in text


def test_a_row_that_no_parameter_touches_is_no_alarm():
    table = tables.stations().assign(dose=np.arange(60.0) % 2)
    mean = nsgp.Linear("0 + dose", nsgp.Normal(0, 5))
    model = tables.model(table, mean=mean, sd=1, nugget=1, anisotropy=1e-12)
    found, text = loo(tables.laplace(model, 400))
    np.testing.assert_array_equal(found.pareto_k.isna(), table.dose == 0)
    assert not text


def survey(n, seed):
    """A smooth field, a slope and normal noise."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 3)), columns=["x", "y", "c"])
    h = np.hypot(*(table[[axis]].to_numpy() - table[axis].to_numpy() for axis in "xy")) / 0.1
    factor = np.linalg.cholesky((1 + h) * np.exp(-h) + 0.1 * np.eye(n))
    return table.assign(z=table.c + factor @ rng.normal(size=n))


def auto(table):
    return nsgp.Model.auto(table, "z", ["x", "y"], ["c"], outliers=None)


@pytest.mark.parametrize(("n", "seed"), [(30, 0), (50, 1), (80, 2), (120, 3)])
def test_an_automatic_fit_to_clean_rows_is_no_alarm(n, seed):
    assert not loo(tables.laplace(auto(survey(n, seed)), 1000))[1]


def test_an_automatic_fit_scores_its_most_swaying_rows_as_refits_do():
    table = survey(50, 1)
    found, _ = loo(tables.laplace(auto(table), 1000))
    rows, refitted = found.sway.nlargest(4).index, []
    for row in rows:
        prediction = tables.laplace(auto(table.drop(row)), 200).predict(table.loc[[row]])
        refitted.append(prediction.scores(table.z[[row]]).log_score.item())
    assert np.abs(found.log_score[rows] - refitted).mean() < 0.3


@pytest.mark.parametrize(("n", "error"), [(40, 30), (150, 10)])
def test_a_gross_error_in_an_automatic_fit_is_named(n, error):
    table = survey(n, 0)
    table.loc[7, "z"] += error
    _, text = loo(tables.laplace(auto(table), 1000))
    assert "unreliable" in text
    assert "nsgp.cross_validate" in text
    assert "Check row 7 for errors" in text


def test_only_surprising_rows_are_to_be_checked(swayed):
    assert "Check row 7 for errors" in loo(swayed)[1]
    # This row alone settles a slope, and its response lies on the line.
    table = tables.stations()
    table.loc[7, ["elevation", "z"]] = 100, 102
    _, text = loo(tables.laplace(tables.model(table, mean=nsgp.Linear("elevation")), 400))
    assert "unreliable" in text
    assert "Check" not in text


@pytest.mark.parametrize("draws", [60, 100])
def test_the_limit_for_k_follows_the_number_of_draws(draws):
    rows, said = loo(tables.laplace(with_outlier(2), draws))
    limit = 1 - 1 / np.log10(draws)
    first = rows.index[rows.pareto_k.between(limit, 0.7)][0]
    assert re.search(f"above {limit:.2g} for rows? {first}.* {draws} draws are too few", said)
