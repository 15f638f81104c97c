"""Titles, units, legends and observations say what is so."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp import plot

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
GRID = pd.MultiIndex.from_product([np.linspace(0, 1, 5)] * 2, names=["x", "y"]).to_frame(
    index=False
)
PLOTS = {
    "mean": lambda fit, **options: plot.mean(fit.predict(GRID), **options),
    "sd": lambda fit, **options: plot.sd(fit.predict(GRID), **options),
    "field": lambda fit, **options: plot.field(fit, "range", GRID, statistic="mean", **options),
    "ellipses": lambda fit, **options: plot.ellipses(fit, GRID, **options),
    "correlation": lambda fit, **options: plot.correlation(fit, [0, 0], GRID, **options),
    "values": lambda fit, **options: plot.values(GRID, GRID.x, **options),
    "residuals": lambda fit, **options: plot.residuals(fit.predict(GRID), GRID.x, **options),
    "calibration": lambda fit, **options: plot.calibration(fit.predict(GRID), GRID.x, **options),
    "coefficients": plot.coefficients,
    "trace": plot.trace,
    "variogram": plot.variogram,
}


@pytest.fixture(scope="module")
def fit():
    return tables.laplace(tables.model(), 4)


def bar(ax):
    return ax.child_axes[0].get_ylabel()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def marks(ax, label):
    (found,) = (x for x in ax.collections if x.get_label() == label)
    return found


def rows(points):
    return sorted(map(tuple, np.asarray(points)))


@pytest.mark.parametrize("name", PLOTS)
def test_titles(fit, name):
    default, given, none, kept = plt.subplots(4)[1]
    kept.set_title("mine")
    assert PLOTS[name](fit, ax=default).get_title()
    assert PLOTS[name](fit, ax=given, title="$5 or $6").get_title() == "$5 or $6"
    assert PLOTS[name](fit, ax=none, title="").get_title() == ""
    assert PLOTS[name](fit, ax=kept).get_title() == "mine"


@pytest.mark.parametrize("name", ["sd", "field", "ellipses", "correlation"])
def test_sites_are_plain_marks_on_other_quantities(fit, name):
    ax = PLOTS[name](fit, observations=True)
    sites = marks(ax, "observed sites")
    assert sites.get_array() is None and "observed sites" in legend(ax)
    assert rows(sites.get_offsets()) == rows(fit.model.data[["x", "y"]])


def test_observations_share_the_scale_of_a_mean(fit):
    table, prediction = fit.model.data, fit.predict(GRID)
    ax = plot.mean(prediction, observations=True, vmin=1)
    dots, cells = marks(ax, "observed"), ax.collections[0]
    np.testing.assert_array_equal(dots.get_array(), table.z)
    np.testing.assert_array_equal(dots.get_offsets(), table[["x", "y"]])
    assert dots.norm is cells.norm and ax.child_axes[0].get_ylim() == (1, table.z.max())
    part = plot.mean(fit.predict(GRID / 2), observations=True)
    assert len(marks(part, "observed").get_array()) == (table[["x", "y"]].max(axis=1) < 0.525).sum()
    assert plot.mean(prediction).get_legend() is None
    with pytest.raises(TypeError, match=r"nsgp\.plot\.values"):
        plot.mean(prediction, observations=table)


def test_a_transformed_process_has_neither_units_nor_colours():
    table = tables.stations(30).assign(z=lambda x: np.exp(x.z), wild=np.arange(30) == 3)
    table.loc[3, "z"] = 1e6
    fit = tables.laplace(tables.model(table, transform="log", outliers="wild"), 4)
    options = {"observations": True, "units": "mm"}
    ax = plot.mean(fit.predict(GRID), **options)
    assert (bar(ax), legend(ax)) == ("mean of z (mm)", ["observed", "outlier, set aside"])
    assert ax.collections[0].norm.vmax < 1e5
    ax = plot.mean(fit.predict(GRID, target="process"), **options)
    assert (bar(ax), legend(ax)) == ("mean of transformed z", ["observed sites"])
    assert bar(plot.field(fit, "sd", **options)[0]) == "SD of transformed z"


@pytest.mark.parametrize("family", [nsgp.Poisson(exposure="n"), nsgp.Binomial(trials="n")])
def test_rates_and_probabilities(family):
    table = tables.stations(30).assign(z=lambda x: np.rint(x.z**2), n=40 + np.arange(30))
    fit = tables.laplace(tables.model(table, family=family), 4)
    ax = plot.mean(fit.predict(GRID, target="mean"), observations=True, units="fish")
    np.testing.assert_allclose(marks(ax, "observed").get_array(), table.z / table.n)
    assert "fish" not in bar(ax) + bar(plot.field(fit, "sd", units="fish")[0])
    assert bar(plot.sd(fit.predict(GRID.assign(n=50)), units="fish")) == "SD of z (fish)"


def test_observations_at_each_panels_time():
    table = tables.stations(15).merge(pd.DataFrame({"t": [0, 1, 2]}), how="cross")
    table["z"] += np.random.default_rng(0).normal(size=45)
    fit = tables.laplace(tables.model(table.drop(1), time="t"), 4)
    prediction = fit.predict(GRID.merge(pd.DataFrame({"t": [1, 2, 3]}), how="cross"))
    axes = plot.mean(prediction, observations=True)
    for ax, t in zip(axes, [1, 2], strict=False):
        expected = table.drop(1).query(f"t == {t}").z
        np.testing.assert_array_equal(marks(ax, "observed").get_array(), expected)
    assert legend(axes[0]) == ["observed", "observed sites, at another t"]
    assert axes[0].figure.get_suptitle() == "Predicted z"
    ax = plot.sd(prediction, time=1, ax=plt.subplots()[1])
    assert plot.ellipses(fit, time=1, ax=ax).get_title() == "Uncertainty of z\nt = 1"


def test_lengths_have_units_and_readable_ticks(fit):
    ax = plot.field(fit, "sd", units="mm")
    assert (bar(ax[0]), bar(ax[1]), ax[0].get_xlabel()) == (
        "SD of z (mm)",
        "posterior SD (mm)",
        "x",
    )
    globe = tables.laplace(tables.model(geometry="sphere"), 4)
    ax = plot.field(globe, "range", units="mm")[0]
    assert (bar(ax), ax.get_xlabel(), ax.get_ylabel()) == ("range (km)", "x (°E)", "y (°N)")
    coords = GRID * 4000 + [500_000, 5_400_000]
    coords.attrs["unit"] = "m"
    ax = plot.values(coords, GRID.x.where(GRID.y > 0))
    ax.figure.canvas.draw()
    assert "5,402,000" in [tick.get_text() for tick in ax.get_yticklabels()]
    assert (ax.get_ylabel(), ax.collections[0].get_array().count()) == ("y (m)", 20)


def test_ranges_are_not_squared_unless_asked_for(fit):
    squares = fit.draws["anisotropy.squared_range"][0]
    (ax,) = (x for x in plot.trace(fit) if x.get_title() == "range")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sqrt(squares))
    ax = plot.trace(fit, "anisotropy.squared_range")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), squares)
    shape = nsgp.Componentwise(nsgp.Linear("x"), "constant", "constant")
    fit = tables.laplace(tables.model(anisotropy=shape), 4)
    slope = np.median(fit.draws["anisotropy.eigenvalue1.coefficients"][..., 1])
    for asked, value, words in [
        (None, slope / 2, "log range"),
        ("anisotropy.eigenvalue1.coefficients[x]", slope, "log squared range"),
    ]:
        ax = plot.coefficients(fit, asked)
        assert ax.lines[-1].get_xdata() == pytest.approx([value])
        assert words in ax.get_yticklabels()[0].get_text()
    assert bar(plot.field(fit, "anisotropy.eigenvalue1")[0]) == "log squared range"


def test_the_terms_of_a_squared_range_are_shown_as_those_of_a_range():
    fit = tables.laplace(tables.model(anisotropy=nsgp.Additive("x + s(y)")), 4)
    shown = {ax.get_title(): ax.lines[0].get_ydata() for ax in plot.trace(fit)}
    slope = fit.draws["anisotropy.squared_range.coefficients"][0, :, -1]
    np.testing.assert_allclose(shown["log range: coefficients[x]"], slope / 2)
    roughness = fit.draws["anisotropy.squared_range.s(y).sd"][0]
    np.testing.assert_allclose(shown["log range: s(y).sd"], roughness / 2)


def test_a_short_logarithmic_scale_has_plain_numbers():
    ax = plot.values({"x": [0, 1, 2], "y": [0, 2, 1]}, [150, 900, 2100], norm="log")
    ax.figure.canvas.draw()
    texts = {x.get_text() for x in ax.collections[0].colorbar.ax.get_yticklabels(which="both")}
    assert {"200", "500", "1,000", "2,000"} <= texts and not any("$" in text for text in texts)


def test_long_names_leave_room_for_the_intervals():
    name = "a_covariate_with_a_name_as_long_as_those_that_some_agencies_give_their_columns"
    table = tables.stations().rename(columns={"elevation": name})
    ax = plot.coefficients(tables.laplace(tables.model(table, mean=nsgp.Linear(name))))
    ax.figure.canvas.draw()
    assert ax.get_window_extent().width / ax.figure.dpi > 3
