"""Values for each site are matched to the right site."""

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
EVERY = tables.stations(30, 1)
INDEXES = {
    "numbers": pd.RangeIndex(100, 130),
    "text": pd.Index([f"station {i}" for i in range(30)]),
    "dates": pd.date_range("2020-01-01", periods=30),
    "pairs": pd.MultiIndex.from_product([range(10), list("abc")]),
}


@pytest.fixture(scope="module")
def fit():
    return tables.laplace(tables.model())


@pytest.mark.parametrize("index", INDEXES)
def test_a_series_is_matched_by_its_index(fit, index):
    new = EVERY.set_axis(INDEXES[index])
    p, z = fit.predict(new, joint=True, seed=1), new.z.to_numpy()
    shuffled = new.sample(frac=1, random_state=0)
    np.testing.assert_allclose(p.scores(shuffled.z)["mspe"], (z - p.mean) ** 2)
    np.testing.assert_allclose(p.exceedance(shuffled.z), (p.draws > z).mean(axis=0))
    np.testing.assert_allclose(p.area_average(shuffled.x), np.average(p.draws, 1, new.x))
    np.testing.assert_allclose(p.area_exceedance(shuffled.z), (p.draws > z).mean(axis=1))


def test_a_longer_series_gives_the_rows_that_were_predicted(fit):
    p = fit.predict(EVERY[10:20])
    np.testing.assert_allclose(p.scores(EVERY.z)["mae"], np.abs(EVERY.z[10:20] - p.mean))
    with pytest.raises(ValueError, match="observed has 30 rows rather than 10"):
        fit.predict(EVERY[10:20].reset_index()).scores(EVERY.z)


@pytest.mark.parametrize("labels", [np.arange(30) + 5, np.arange(30) // 2])
def test_other_labels_are_paired_by_position_with_a_notice(fit, labels):
    p = fit.predict(EVERY)
    with pytest.warns(nsgp.DataWarning, match="index of observed.*by position"):
        scores = p.scores(EVERY.z.set_axis(labels))
    np.testing.assert_allclose(scores["mae"], np.abs(EVERY.z - p.mean))


def test_masked_values_are_left_out(fit):
    p, hidden = fit.predict(EVERY, joint=True, seed=1), np.arange(30) % 10 == 0
    scores = p.scores(np.ma.masked_array(np.where(hidden, -9999, EVERY.z), hidden))
    assert scores[hidden].isna().all(axis=None)
    pd.testing.assert_frame_equal(scores[~hidden], p.scores(EVERY.z)[~hidden])
    weights = np.ma.masked_array(np.ones(30, int), hidden)
    np.testing.assert_allclose(p.area_average(weights), p.draws[:, ~hidden].mean(axis=1))
    with pytest.raises(ValueError, match="threshold is missing; see rows 0, 10, 20"):
        p.area_exceedance(weights)


def test_labels_that_may_only_count_rows_get_a_notice(fit):
    shuffled = EVERY.sample(frac=1, random_state=0)
    for table, observed in ((EVERY, shuffled.z), (shuffled, EVERY.z)):
        p = fit.predict(table)
        with pytest.warns(nsgp.DataWarning, match="observed are reordered"):
            np.testing.assert_allclose(p.scores(observed)["mae"], np.abs(table.z - p.mean))
    p = fit.predict({name: shuffled[name].to_numpy() for name in "xy"})
    with pytest.warns(nsgp.DataWarning, match="by position"):
        np.testing.assert_allclose(p.scores(shuffled.z)["mae"], np.abs(shuffled.z - p.mean))


def test_an_xarray_is_matched_by_its_coordinates(fit):
    cells = pd.MultiIndex.from_product([[0.1, 0.5, 0.7], [0.2, 0.9]], names=["y", "x"])
    grid = pd.Series(np.arange(6.0), cells, name="z").to_xarray()
    p = fit.predict(grid)
    np.testing.assert_allclose(p.scores(grid[::-1].T)["mae"], np.abs(np.arange(6) - p.mean))
