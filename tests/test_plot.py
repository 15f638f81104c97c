"""Every plot draws, on the axes given, what it says it draws."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tables
from matplotlib import colors, dates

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


def picture(draw):
    figure, ax = plt.subplots(dpi=25)
    draw(ax)
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())


SHORT = {"c": "red", "ls": "--", "lw": 4, "ec": "lime", "fc": "gold", "ms": 9, "aa": False}
LONG = ["color", "linestyle", "linewidth", "edgecolor", "facecolor", "markersize", "antialiased"]


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("fit", ["line", "plane"], indirect=True)
def test_aliases_mean_what_the_long_names_do(fit, name):
    pairs = [
        (short, long, value)
        for (short, value), long in zip(SHORT.items(), LONG, strict=True)
        if (name, short) != ("calibration", "ms")
    ]
    short, long = ({pair[i]: pair[2] for pair in pairs} for i in (0, 1))
    found, expected, plain = (
        picture(lambda ax, s=s: PLOTS[name](fit, ax=ax, **s)) for s in (short, long, {})
    )
    np.testing.assert_array_equal(found, expected)
    assert not np.array_equal(found, plain)


def test_styles_reach_points_cells_and_curves():
    x, y = np.indices((4, 3)).reshape(2, -1)
    grid, scattered = {"x": x, "y": y}, {"x": x + y**2 / 9, "y": y}
    for coords in (grid, scattered):
        (artist,) = plot.values(coords, x, ec="red", lw=3).collections
        assert colors.same_color(artist.get_edgecolor(), "red")
        assert list(artist.get_linewidth()) == [3]
        assert list(plot.values(coords, x, ms=5).collections[0].get_sizes()) == [25]
    assert plot.values(scattered, x, marker="+").collections[0].get_linewidth()[0] > 0
    ax = plot.values(scattered, x, c="red")
    assert colors.same_color(ax.collections[0].get_facecolor(), "red")
    assert not ax.child_axes
    (line,) = plot.values({"x": x}, y, c="red", ls=":", s=16, mec="lime", dashes=(2, 1)).lines
    assert (line.get_color(), line.get_markersize(), line.get_mec()) == ("red", 4, "lime")
    norm = colors.Normalize(-1, 1)
    fit = tables.laplace(tables.model(), 40)
    assert plot.residuals(fit, norm=norm).collections[0].norm is norm
    assert colors.same_color(plot.ellipses(fit, ec="lime").collections[0].get_edgecolor(), "lime")


def test_series_are_matched_by_index():
    table, fit = tables.stations(), tables.laplace(tables.model(), 40)
    shuffled, prediction = table.sample(frac=1, random_state=0), fit.predict(table)

    def drawn(ax):
        return ax.collections[0].get_array()

    np.testing.assert_array_equal(drawn(plot.values(table[["x", "y"]], shuffled.z)), table.z)
    sizes = plot.values(table[["x", "y"]], table.z, s=shuffled.x).collections[0].get_sizes()
    np.testing.assert_array_equal(sizes, table.x)
    expected = (table.z - prediction.mean) / prediction.sd
    np.testing.assert_allclose(drawn(plot.residuals(prediction, shuffled.z)), expected)
    for site in (
        table.loc[5, ["y", "x"]],
        table.loc[5],
        table[5:6],
        dict(table.loc[5, ["y", "x"]]),
    ):
        assert drawn(plot.correlation(fit, site)).argmax() == 5
    masked = np.ma.masked_array(table.z.where(table.index != 3, -9999), table.index == 3)
    assert drawn(plot.values(table[["x", "y"]], masked)).min() == table.z.drop(3).min()


@pytest.fixture(scope="module")
def layered():
    """A fit whose fields vary with depth, and three layers of one grid."""
    table = tables.stations().assign(depth=np.arange(60) % 3)
    model = nsgp.Model(
        table, "z", ["x", "y", "depth"], sd=nsgp.Linear("depth"), anisotropy=nsgp.Linear("depth")
    )
    axis = np.linspace(0.1, 0.9, 4)
    grid = pd.MultiIndex.from_product([axis, axis, range(3)], names=["x", "y", "depth"])
    return tables.laplace(model), grid.to_frame(index=False)


def notices(draw):
    with warnings.catch_warnings(record=True, action="always") as caught:
        draw()
    return [str(item.message) for item in caught if item.category is nsgp.DataWarning]


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit, grid: plot.mean(fit.predict(grid)),
        lambda fit, grid: plot.sd(fit.predict(grid)),
        lambda fit, grid: plot.field(fit, "sd", grid),
        lambda fit, grid: plot.values(grid, grid.depth),
        lambda fit, grid: plot.values(grid.assign(x=grid.x + 1e-6 * grid.depth), grid.depth),
        lambda fit, grid: plot.residuals(fit.predict(grid), grid.depth),
        lambda fit, grid: plot.correlation(fit, [0.5, 0.5, 1], grid),
        plot.ellipses,
    ],
)
def test_hidden_layers_are_named_once_and_a_slice_is_quiet(layered, draw):
    fit, grid = layered
    (text,) = notices(lambda: draw(fit, grid))
    assert "one value of 'depth'" in text
    assert not notices(lambda: draw(fit, grid[grid.depth == 1]))
    assert not notices(lambda: draw(fit, fit.model.data[["x", "y", "depth"]]))


def test_repeats_at_a_site_are_drawn_once_or_named(layered):
    fit, grid = layered
    with warnings.catch_warnings(action="error", category=nsgp.DataWarning):
        ax = plot.field(fit, "nugget", grid, statistic="mean")
        assert ax.collections[0].get_array().shape == (4, 4)
        assert (
            plot.values(grid, grid.x.where(grid.depth == 1)).collections[0].get_array().count()
            == 16
        )
    (text,) = notices(lambda: plot.values(grid[["x", "y"]], grid.depth))
    assert text.startswith("32 of 48 values lie under others")


def tick_texts(axis):
    axis.figure.canvas.draw()
    return dict(
        zip(axis.get_ticklocs(), (t.get_text() for t in axis.get_ticklabels()), strict=True)
    )


@pytest.mark.parametrize("zone", [None, "Asia/Kathmandu"])
def test_dates_keep_their_clock_on_axes_and_colour_bars(zone):
    times = pd.date_range("2024-03-01 07:00", periods=60, freq="10min", tz=zone)
    table, noon = tables.stations().assign(time=times), times[30]
    fit = tables.laplace(nsgp.Model(table, "z", "time"), 40)
    with plt.rc_context({"timezone": "America/Denver"}):
        axes = [
            plot.mean(fit.predict(table)).xaxis,
            plot.residuals(fit).xaxis,
            plot.values(table[["x", "time"]].astype(object), table.z).yaxis,
            plot.values(table[["x"]], times).yaxis,
            plot.values(table[["x", "y"]], table.time, vmin="2024-03-01 08:00").child_axes[0].yaxis,
        ]
        for axis in axes:
            labels = {text: place for place, text in tick_texts(axis).items()}
            assert labels["12:00"] == pytest.approx(dates.date2num(noon), abs=1e-6)
    assert axes[-1].get_view_interval()[0] == pytest.approx(dates.date2num(times[6]), abs=1e-6)
    for site in ([noon], "2024-03-01 12:00"):
        assert plot.correlation(fit, site, table).lines[0].get_ydata().argmax() == 30


@pytest.mark.parametrize(("west", "given"), [(170, -180), (-10, 0), (170, 0)])
def test_a_region_is_drawn_in_one_piece_in_any_convention(west, given):
    table = tables.stations()
    east = west + 20 * table.x
    table = table.assign(x=given + (east - given) % 360, y=20 * table.y)
    fit = tables.laplace(tables.model(table, geometry="sphere"), 40)
    for ax in (plot.mean(fit.predict()), plot.residuals(fit), plot.field(fit, "sd")[1]):
        np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], east)
    other = table.assign(x=east - 360 * (east > 0))
    plot.ellipses(fit, other, ax=ax)
    plot.values({"site_lon": east + 720, "site_lat": table.y}, table.z, ax=ax)
    plot.correlation(fit, other.loc[3], other, ax=ax)
    assert west - 10 < ax.dataLim.x0 < ax.dataLim.x1 < west + 30
    flat = plot.mean(
        tables.laplace(
            nsgp.Model(table.rename(columns={"x": "lon", "y": "lat"}), "z", ["lon", "lat"])
        ).predict()
    )
    np.testing.assert_array_equal(flat.collections[0].get_offsets()[:, 0], table.x)


@pytest.mark.parametrize("west", [-180, 0, 20])
def test_a_global_map_keeps_its_convention(west):
    lon, lat = (x.ravel() for x in np.meshgrid(np.arange(west, west + 361, 10), [-30, 0, 30]))
    ax = plot.values({"lon": lon, "lat": lat}, lon)
    np.testing.assert_array_equal(ax.collections[0].get_array()[0], lon[:37])
    stations = np.random.default_rng(0).uniform(-360, 360, size=(2, 50)) / [[1], [6]]
    plot.values(dict(zip(("lon", "lat"), stations, strict=True)), stations[1], ax=ax)
    np.testing.assert_allclose(
        ax.collections[1].get_offsets()[:, 0], west + (stations[0] - west) % 360
    )
    scattered = west + stations[0] % 360
    ax = plot.values({"lon": scattered, "lat": stations[1]}, scattered)
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 0], scattered)
