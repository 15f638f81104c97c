"""Variograms against dense formulas over all pairs, and on fields whose truth is known."""

import itertools
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pandas as pd
import pytest
import tables
from scipy import stats

import nsgp
from nsgp import plot
from nsgp.fit import draws_of
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.own_unknowns import OwnUnknowns
from nsgp.posterior.problem import problem_of
from nsgp.posterior.tree import Evaluator
from nsgp.summary.lags import sample_pairs
from nsgp.summary.residuals import Residuals

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
EAST_WEST, NORTH_SOUTH = "E\N{EN DASH}W", "N\N{EN DASH}S"


@pytest.fixture(scope="module")
def fit():
    varying = {"mean": nsgp.Linear("elevation"), "sd": nsgp.Linear("x"), "nugget": nsgp.Linear("y")}
    shape = nsgp.MatrixLog(nsgp.Linear("x"), nsgp.Linear("y"))
    return tables.laplace(tables.model(anisotropy=shape, smoothness=1.2, **varying), 6)


def curve(ax, way="all directions"):
    """The lags, the empirical values and the fitted ones."""
    (points,) = (x for x in ax.collections if x.get_label() == f"empirical, {way}")
    (line,) = (x for x in ax.lines if x.get_label() == f"fitted, {way}")
    return np.array([*np.asarray(points.get_offsets()).T, line.get_ydata()])


def brute_force(fit, points, chosen, edges, z=None, distances=None, factor=1):
    """As `curve`, for the pairs that are `chosen` in a matrix."""
    fields, z = fit.fields(), fit.model.data.z.to_numpy() if z is None else z
    squares, expected = [], []
    for at in np.ndindex(fields.sd.shape[:2]):
        own = nsgp.Fields(fields.mean[at], fields.sd[at], fields.nugget[at], fields.anisotropy[at])
        matrix = factor * oracles.covariance(points, own, problem_of(fit).spec.smoothness)
        total, r = np.diag(matrix) + own.nugget**2, z - own.mean
        squares.append((r[:, None] - r) ** 2 / 2)
        expected.append((total[:, None] + total) / 2 - matrix)
    distances = apart(points) if distances is None else distances
    found = []
    for low, high in itertools.pairwise([-1, *edges]):
        if (cell := np.triu(chosen & (distances > low) & (distances <= high), 1)).sum() >= 10:
            both = (np.median(np.array(x)[:, cell].mean(axis=1)) for x in (squares, expected))
            found.append([distances[cell].mean(), *both])
    assert len(found) > 1
    return np.transpose(found)


def apart(points):
    return np.linalg.norm(points[:, None] - points, axis=-1)


def edges_to(longest, bins=4):
    return longest * np.linspace(0, 1, bins + 1) ** 1.5


def test_regions_and_directions_against_all_pairs(fit):
    table = fit.model.data
    points, side = table[["x", "y"]].to_numpy(), np.where(table.y > 0.5, "high", "low")
    axes = plot.variogram(fit, regions=side, directions=[30, 120], max_lag=0.6, bins=4)
    dx, dy = (points[:, None] - points).T
    first = np.abs((np.degrees(np.arctan2(dy, dx)) + 60) % 180 - 90) < 45
    for ax, name in zip(axes, ["high", "low"], strict=True):
        assert ax.get_title() == name
        inside = np.outer(side == name, side == name)
        for way, along in [("30° from east", first), ("120° from east", ~first)]:
            expected = brute_force(fit, points, inside & along, edges_to(0.6))
            np.testing.assert_allclose(curve(ax, way), expected, rtol=1e-7)
        marked = np.asarray(ax.child_axes[0].collections[1].get_offsets())
        np.testing.assert_array_equal(marked, points[side == name])
        (grey,) = (x for x in ax.lines if x.get_label() == "all sites")
        overall = brute_force(fit, points, True, edges_to(0.6))
        np.testing.assert_allclose(grey.get_xydata().T, overall[:2])


def test_a_transform_outliers_repeats_and_chains():
    table = tables.stations(30)
    table = pd.concat([table, table[:12].assign(z=table.z + 0.3)], ignore_index=True)
    table = table.assign(z=np.exp(table.z), wild=table.index == 20)
    fit = tables.sample(tables.model(table, transform="log", outliers="wild"), 4, chains=2)
    ax = plot.variogram(fit, directions=1, max_lag=0.7, bins=4, units="mm")
    kept, points = ~table.wild.to_numpy(), table[["x", "y"]].to_numpy()
    expected = brute_force(fit, points, np.outer(kept, kept), edges_to(0.7), np.log(table.z.values))
    np.testing.assert_allclose(curve(ax), expected, rtol=1e-7)
    np.testing.assert_allclose(curve(ax)[:2, 0], [0, 0.3**2 / 2])
    assert "mm" not in ax.get_ylabel() and "transformed" in ax.get_ylabel()


@pytest.mark.parametrize("coords", [["x"], ["x", "y", "elevation"]])
def test_other_dimensions(coords):
    table = tables.stations().assign(elevation=lambda x: x.elevation / 3)
    shape = nsgp.MatrixLog(nsgp.Linear("x")) if len(coords) > 1 else nsgp.Linear("x")
    fit = tables.laplace(nsgp.Model(table, "z", coords, anisotropy=shape), 4)
    points, ax = table[coords].to_numpy(), plot.variogram(fit, max_lag=0.8, bins=4)
    nearest = np.abs(points[:, None] - points).argmax(axis=-1)
    for i, name in enumerate(coords):
        found = curve(ax, f"along {name}") if i or len(coords) > 1 else curve(ax)
        np.testing.assert_allclose(found, brute_force(fit, points, nearest == i, edges_to(0.8)))


def test_the_sphere_across_the_date_line():
    table = tables.stations().assign(
        x=lambda t: (350 + 20 * t.x) % 360 - 180, y=lambda t: 55 + 9 * t.y
    )
    fit = tables.laplace(tables.model(table, geometry="sphere", anisotropy=nsgp.MatrixLog()), 4)
    lon, lat = np.radians(table[["x", "y"]].to_numpy().T)
    points = 6371.0088 * np.array(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
    east = ((lon[:, None] - lon + np.pi) % (2 * np.pi) - np.pi) * np.cos((lat[:, None] + lat) / 2)
    ax = plot.variogram(fit, directions=2, max_lag=700, bins=4)
    expected = brute_force(fit, points.T, abs(east) > abs(lat[:, None] - lat), edges_to(700))
    # Bearings on a flat map put a pair or two in the other direction.
    np.testing.assert_allclose(curve(ax, EAST_WEST), expected, rtol=0.03)
    assert ax.get_xlabel() == "distance (km)"
    west, _ = plot.variogram(fit, regions=2)
    assert west.get_title() == "West"
    assert west.child_axes[0].collections[1].get_offsets()[:, 0].max() < 183


@pytest.mark.parametrize("shared", [True, False])
def test_pairs_in_time(shared):
    table = tables.stations(90).assign(t=np.arange(90) // 30 if shared else np.arange(90.0))
    fit = tables.laplace(tables.model(table, time="t", time_range=20.0), 4)
    ax, points = (
        plot.variogram(fit, directions=1, max_lag=0.7, bins=4),
        table[["x", "y", "t"]].values,
    )
    together = np.equal.outer(*[np.arange(90) // 30] * 2)
    expected = brute_force(fit, points, together, edges_to(0.7), distances=apart(points[:, :2]))
    np.testing.assert_allclose(curve(ax), expected)
    assert ax.get_xlabel() == ("distance, at one time" if shared else "distance, t within 30")


def test_the_defaults_serve_very_few_sites():
    few = tables.stations(5)
    assert plot.variogram(tables.laplace(tables.model(few), 2)).lines
    record = few[["x", "y"]].merge(pd.DataFrame({"t": range(12)}), how="cross")
    record["z"] = np.random.default_rng(0).normal(size=60)
    ax = plot.variogram(tables.laplace(tables.model(record, time="t"), 2), directions=1)
    assert ax.get_xlabel() == "distance, at one time" and (curve(ax)[0] > 0).sum() > 2


def test_a_likelihoods_taper(monkeypatch):
    def taper(self, values, points, others):
        return np.exp(-5 * np.linalg.norm(points[:, None] - others, axis=-1))

    fit = tables.laplace(tables.model(), 4)
    monkeypatch.setattr("nsgp.summary.variogram.has_taper", lambda likelihood: True)
    monkeypatch.setattr(OwnUnknowns, "taper", taper)
    points = fit.model.data[["x", "y"]].to_numpy()
    expected = brute_force(fit, points, True, edges_to(0.5), factor=np.exp(-5 * apart(points)))
    np.testing.assert_allclose(
        curve(plot.variogram(fit, directions=1, max_lag=0.5, bins=4)), expected
    )


def test_a_flexible_mean_biases_nothing():
    """Residuals from the posterior mean would have half the variance."""
    rng = np.random.default_rng(0)
    table = tables.stations(240).assign(plot=[f"p{i // 2}" for i in range(240)])
    table["z"] = np.repeat(rng.normal(0, 3, 120), 2) + rng.normal(size=240)
    model = tables.model(table, mean=nsgp.Linear("plot"), sd=0.01, nugget=1.0, anisotropy=0.1)
    _, empirical, fitted = curve(plot.variogram(tables.laplace(model), regions=1, directions=1))
    # Half of it is the data's own, with 120 degrees of freedom.
    assert empirical[-1] / fitted[-1] == pytest.approx(1, abs=3 * 0.5 * np.sqrt(2 / 120))


def test_it_shows_why_a_nonstationary_model_helps():
    table = tables.stations(400)
    sd, matrices = np.exp(3 * table.x.values), np.tile(np.diag([0.02, 0.2]) ** 2, (400, 1, 1))
    points = table[["x", "y"]].to_numpy()
    matrix = oracles.covariance(points, nsgp.Fields(sd, sd, sd, matrices), 0.5)
    table["z"] = np.linalg.cholesky(matrix) @ np.random.default_rng(2).normal(size=400)
    right = tables.model(table, sd=nsgp.Linear("x"), anisotropy=nsgp.MatrixLog(), nugget=0.01)
    plain = tables.laplace(tables.model(table, nugget=0.01))
    axes = plot.variogram(tables.laplace(right), against={"plain": plain}, max_lag=0.2, bins=3)
    corners = ["North-west", "North-east", "South-west", "South-east"]
    assert [ax.get_title() for ax in axes[1]] == [f"{name}: plain" for name in corners]
    cells = np.array(
        [[curve(ax, x)[1:, -2:] for ax in row for x in (EAST_WEST, NORTH_SOUTH)] for row in axes]
    )
    errors = np.sqrt((np.log(cells[:, :, 0] / cells[:, :, 1]) ** 2).mean(axis=(1, 2)))
    assert errors[0] < 0.4 < 1 < errors[1]
    assert (cells[0, ::2, 1, 0] > 1.1 * cells[0, 1::2, 1, 0]).all()
    assert axes[0, 0].get_ylim() == axes[1, 3].get_ylim()


def test_a_sample_of_pairs_is_even_and_keeps_short_lags():
    points = np.random.default_rng(0).uniform(size=(150_000, 2))
    edges, slices = np.array([0, 3e-4, 0.01, 0.1, 0.5]), np.arange(len(points)) % 2
    tracemalloc.start()
    none, *found = sample_pairs(points, slices, edges, 1000, np.random.default_rng(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not len(none) and peak < 40e6
    for (low, high), pairs in zip(itertools.pairwise(edges), found, strict=True):
        lags = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        assert len(np.unique(np.sort(pairs), axis=0)) == 1000 < len(np.unique(pairs))
        assert not (pairs.sum(axis=1) % 2).any()
        # The distribution function of the distance between two points in a unit square.
        ends, shares = (
            np.pi * r**2 - 8 * r**3 / 3 + r**4 / 2 for r in (np.array([low, high]), lags)
        )
        assert stats.kstest((shares - ends[0]) / np.ptp(ends), "uniform").pvalue > 0.001


def test_many_repeats_of_few_sites_stay_cheap():
    points = np.repeat(np.arange(5.0), 20_000)[:, None]
    found = sample_pairs(
        points, np.zeros(100_000, int), np.array([0, 0.5, 1]), 500, np.random.default_rng(0)
    )
    assert list(map(len, found)) == [500, 0, 500]


def test_latent_values_are_drawn_given_the_pseudo_data():
    table = tables.stations(25)
    table["z"] = np.random.default_rng(0).poisson(np.exp(table.z))
    held = draws_of(tables.laplace(tables.model(table, family=nsgp.Poisson(), nugget=0.2), 2))
    problem, (draw,) = held.problem, held.choose(1)
    fields = Evaluator(problem.roots, problem.data.sites).fields(draw)
    data, noisy = GaussianData(problem, [draw]).at(draw, fields)
    prior = oracles.covariance(problem.data.sites.coords, fields, 0.5) + 0.04 * np.eye(25)
    gain = prior @ np.linalg.inv(prior + np.diag(noisy.nugget**2 - 0.04))
    residuals = Residuals(problem, [draw], np.arange(25))
    found = np.array([residuals.at(draw)[0] for _ in range(100)]) - gain @ (data - fields.mean)
    white = np.linalg.solve(np.linalg.cholesky(prior - gain @ prior), found.T)
    assert abs(white.mean(axis=1)).max() < 4 / np.sqrt(100)
    assert white.var() == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.parametrize("engine", [tables.laplace, lambda x: tables.sample(x, 10, chains=1)])
@pytest.mark.parametrize("kind", ["censored", "student"])
def test_limits_and_heavy_tails_lie_on_the_lines(kind, engine):
    table, rng = tables.stations(200), np.random.default_rng(3)
    if kind == "student":
        table["z"], family = rng.standard_t(2.5, 200), nsgp.StudentT(2.5)
    else:
        table["z"], family = rng.normal(size=200).clip(0), nsgp.Censored("low")
    model = tables.model(
        table.assign(low=table.z == 0), family=family, sd=0.05, nugget=1.0, anisotropy=0.1
    )
    _, empirical, fitted = curve(plot.variogram(engine(model), regions=1, directions=1))
    # As they stand, the data have a third of this variance, or several times it.
    assert empirical[-1] / fitted[-1] == pytest.approx(1, abs=3 * np.sqrt(2 / 200))


def test_binary_data_are_refused_with_advice():
    table = tables.stations(40).assign(z=lambda x: x.z > 2)
    with pytest.raises(ValueError, match=r"only echo the model.*plot\.residuals"):
        plot.variogram(tables.laplace(tables.model(table, family=nsgp.Binomial()), 2))


def test_regions_from_columns_and_axes(fit):
    table = tables.stations()
    axes = plot.variogram(fit, regions="elevation", directions=1, bins=2)
    low, high = np.sort(table.elevation)[[0, 14]]
    assert (len(axes), axes[0].get_title()) == (4, f"elevation {low:.3g} to {high:.3g}")
    soil = table.soil.where(table.soil != "loam")
    assert [x.get_title() for x in plot.variogram(fit, regions=soil)] == [
        "soil = clay",
        "soil = sand",
    ]
    given = plt.subplots(1, 2)[1]
    assert plot.variogram(fit, ax=given, units="mg/kg", title="", lw=3) is given
    assert given[1].get_ylabel() == "semivariance, in (mg/kg)²"
    assert given[1].lines[0].get_linewidth() == 3
    assert "empirical, all sites" in [x.get_text() for x in given[0].get_legend().get_texts()]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": "soil"}, r"regions=table\['soil'\]"),
        ({"regions": [0, 1]}, "label for each of the 60 rows"),
        ({"regions": 17}, "at most 16"),
        ({"regions": 0}, "regions"),
        ({"regions": [f"a{i}" for i in range(60)]}, "60 different labels"),
        ({"directions": [0, 180]}, "differ modulo 180"),
        ({"directions": 7}, "count up to 6"),
        ({"max_lag": -1}, "positive distance"),
        ({"max_lag": 1e-4}, "longer max_lag"),
        ({"against": "stationary"}, "must be a Fit"),
        ({"units": 3}, "must be text"),
        ({"regions": 2, "ax": [None] * 3}, "must hold 2 Axes"),
    ],
)
def test_bad_arguments(fit, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plot.variogram(fit, **options)


def test_a_fit_to_other_rows_is_refused(fit):
    with pytest.raises(ValueError, match="same rows"):
        plot.variogram(fit, against=tables.laplace(tables.model(tables.stations(seed=1)), 2))


def test_the_legend_leaves_the_key_map_clear(fit):
    figure, axes = plt.subplots(1, 2, figsize=(10, 4))
    for max_lag in (0.15, 0.6):
        plot.variogram(fit, ax=axes, max_lag=max_lag, directions=1)
        figure.canvas.draw()
        (key,) = axes[0].child_axes
        assert not axes[0].get_legend().get_window_extent().overlaps(key.get_window_extent())
        for ax in axes:
            ax.clear()
