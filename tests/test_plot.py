"""Every plot draws, on the axes given, what it says it draws."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp import plot

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
ODD = r"cost $\notmath{$"
PLOTS = {
    "mean": lambda fit, **ax: plot.mean(fit.predict(), **ax),
    "sd": lambda fit, **ax: plot.sd(fit.predict(), **ax),
    "field": lambda fit, **ax: plot.field(fit, "ratio", **ax),
    "ellipses": plot.ellipses,
    "correlation": lambda fit, **ax: plot.correlation(fit, fit.predict().coords.iloc[0], **ax),
    "coefficients": plot.coefficients,
    "trace": plot.trace,
    "calibration": plot.calibration,
    "residuals": lambda fit, **ax: plot.residuals(fit.predict(), fit.model.data[ODD + "z"], **ax),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module", params=["line", "plane", "three", "sphere"])
def fit(request):
    table = tables.stations().rename(columns={"x": ODD, "z": ODD + "z"})
    coords = [ODD, "y", "elevation"][: {"line": 1, "three": 3}.get(request.param, 2)]
    geometry = "sphere" if request.param == "sphere" else "euclidean"
    return tables.laplace(
        nsgp.Model(table, ODD + "z", coords, sd=nsgp.Linear("y"), geometry=geometry), 40
    )


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes(fit, name):
    figure, ax = plt.subplots(dpi=30)
    assert PLOTS[name](fit, ax=ax) is ax
    figure.canvas.draw()
    assert ax.has_data()
    assert ax.get_xlabel()
    assert all(each.has_data() for each in np.ravel(PLOTS[name](fit)))


def test_a_grid_is_drawn_as_cells_in_place():
    x, y = np.random.default_rng(0).permutation(np.indices((4, 3)).reshape(2, -1), axis=1)
    image = plot.values({"x": x, "y": y}, 10 * x + y).collections[0].get_array()
    np.testing.assert_array_equal(image, 10 * np.arange(4) + np.arange(3)[:, None])


def test_geometry_of_a_known_anisotropy():
    known = nsgp.Componentwise(nsgp.Fixed(0.09), nsgp.Fixed(0.01), nsgp.Fixed(np.pi / 6))
    fit, axis = tables.laplace(tables.model(anisotropy=known)), np.array([3**0.5, 1]) / 2
    for name, value in {"angle": 30, "ratio": 3, "major_range": 0.3, "minor_range": 0.1}.items():
        np.testing.assert_allclose(plot.field(fit, name)[0].collections[0].get_array(), value)
    outline = plot.ellipses(fit, scale=1).collections[0].get_segments()[0]
    assert np.ptp(outline @ axis) == pytest.approx(0.6, rel=0.01)
    x, y = np.outer(axis, [0, 0.3])
    shown = plot.correlation(fit, [0, 0], {"x": x, "y": y}).collections[0].get_array()
    np.testing.assert_allclose(shown, [1, np.exp(-1)])


def test_dates_stay_dates(tmp_path):
    days = pd.date_range("2020-01-01", periods=60, freq="20D")
    table = tables.stations().assign(day=days)
    tables.laplace(nsgp.Model(table, "z", "day"), 40).save(tmp_path / "fit.h5")
    fit = nsgp.load(tmp_path / "fit.h5")
    assert (fit.predict(table).to_frame().day == days).all()
    folds = nsgp.cross_validate(fit.model, 2, method="laplace", draws=5, progress=False, workers=1)
    assert (folds.coords.day == days).all()
    prediction = fit.predict()
    assert (prediction.coords.day == days).all()
    ax = nsgp.plot.mean(prediction)
    ax.figure.canvas.draw()
    assert "2021" in [tick.get_text() for tick in ax.get_xticklabels()]
