"""Leave-one-out when draws are tied or the weights degenerate."""

import copy
import warnings

import numpy as np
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
