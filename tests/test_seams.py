"""Default maps have no steps between the blocks that they are kriged in."""

import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.predictive import forecaster
from nsgp.predictors.adaptive import BlendedKriging
from nsgp.spatial import blending

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")

XY, SIDE = ["x", "y"], 50
CELLS = pd.DataFrame(np.indices((SIDE, SIDE)).reshape(2, -1).T / (SIDE - 1), columns=XY).assign(t=7)


def waves(rng, points, nu):
    """A Matern field with an SD and a range of one."""
    frequencies = rng.normal(size=(points.shape[1], 300))
    frequencies /= np.sqrt(rng.chisquare(2 * nu, 300) / (2 * nu))
    return np.cos(points @ frequencies + rng.uniform(0, 2 * np.pi, 300)).sum(axis=1) / np.sqrt(150)


def network():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.tile(rng.random((50, 2)), (15, 1)), columns=XY)
    table["t"] = np.arange(15).repeat(50)
    error = 0.3 * rng.normal(size=750) + np.tile(0.4 * rng.normal(size=50), 15)
    table["z"] = waves(rng, table.to_numpy() / [0.4, 0.4, 1.4], 1.5) + error
    return nsgp.Model.auto(table, "z", XY, time="t")


def survey(layout, nu, family=None):
    rng = np.random.default_rng(0)
    points = rng.random((1000, 2))
    if layout == "lines":
        points[:, 0] = np.round(5 * points[:, 0]) / 5 + 0.003 * rng.normal(size=1000)
    if layout == "gap":
        points = points[np.hypot(*(points - 0.5).T) > 0.28]
    field = waves(rng, points[:600] / 0.2, nu)
    z = rng.poisson(np.exp(1 + field)) if family else field + 0.1 * rng.normal(size=600)
    table = pd.DataFrame(points[:600], columns=XY).assign(z=z)
    return nsgp.Model.auto(table, "z", XY, family=family)


def largest_step(fit, cells, shape, **options):
    """Between adjacent cells, of the difference from dense kriging, in predictive SDs."""
    found, dense = (
        fit.predict(cells, **(options | x)) for x in ({}, {"predictor": "exact_kriging"})
    )
    error, sd = (found.mean - dense.mean).reshape(shape), dense.sd.reshape(shape)
    steps = (np.diff(error, axis=axis) / np.delete(sd, 0, axis) for axis in range(len(shape)))
    return max(np.abs(step).max() for step in steps)


@pytest.fixture(scope="module")
def rough():
    return tables.laplace(survey("gap", 0.5), 16)


@pytest.mark.parametrize(
    "model",
    [
        network,
        lambda: survey("scatter", 2.5),
        lambda: survey("gap", 0.5),
        lambda: survey("lines", 1.5),
        lambda: survey("scatter", 1.5, nsgp.Poisson()),
    ],
    ids=["network", "smooth", "rough with a gap", "lines", "counts"],
)
def test_a_default_map_has_no_seams(model):
    assert largest_step(tables.laplace(model(), 16), CELLS, (SIDE, SIDE)) < 0.07


@pytest.mark.parametrize("draws", [1, 16])
def test_with_many_rows_the_steps_vanish_on_a_fine_transect(rough, draws, monkeypatch):
    monkeypatch.setattr(blending, "_FEW_ROWS", 10)
    monkeypatch.setattr(blending, "_MANY_ROWS", 100)
    transect = pd.DataFrame({"x": np.linspace(-0.5, 1.5, 8000), "y": 0.3})
    named = nsgp.AdaptiveKriging(0.25)
    assert largest_step(rough, transect, (8000,), draws=draws, predictor=named) > 0.1
    assert largest_step(rough, transect, (8000,), draws=draws) < 0.02


@pytest.mark.filterwarnings("ignore:.*far outside the training data")
def test_neither_tiles_nor_other_sites_change_a_blend(rough, monkeypatch):
    cells = pd.concat([CELLS[::7], 3 * CELLS[::99] - 1, 20 * CELLS[::99]], ignore_index=True)
    whole = rough.predict(pd.concat([cells, 1e6 + cells], ignore_index=True))
    monkeypatch.setattr(forecaster, "TILE_SITES", 50)
    tiled, n = rough.predict(cells), len(cells)
    np.testing.assert_allclose([tiled.mean, tiled.sd], [whole.mean[:n], whole.sd[:n]], atol=1e-10)


def test_joint_draws_follow_the_blended_moments(rough):
    marginal = rough.predict(CELLS[::23], target="process")
    joint = rough.predict(CELLS[::23], target="process", joint=True, draws=200, seed=1)
    assert np.sqrt(np.mean(((joint.mean - marginal.mean) / marginal.sd) ** 2)) < 0.12
    assert np.mean(joint.sd / marginal.sd) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("design", ["line", "four axes", "crowded stations", "a distant row"])
def test_awkward_designs_are_blended_nearly_as_dense_kriging(design):
    rng, d = (
        np.random.default_rng(0),
        {"line": 1, "four axes": 4}.get(design, 2),
    )
    coords, ones = rng.random((460, d)), np.ones(460)
    shapes = np.tile(0.1 * np.eye(d), (460, 1, 1))
    if design == "crowded stations":
        coords, shapes = coords[np.arange(460) % 4], shapes * rng.lognormal(size=(460, 1, 1))
    if design == "a distant row":
        coords[7] = -1e30
    fields = nsgp.Fields(0 * ones, ones, 0.05 * ones, shapes)
    old, new = fields.take(slice(400)), fields.take(slice(400, None))
    lower = np.linalg.cholesky(nsgp.covariance(coords[:400], old, 0.5) + 0.05**2 * np.eye(400))
    problem = nsgp.KrigingProblem(
        coords[:400], lower @ rng.normal(size=400), old, coords[400:], new, 0.5
    )
    mean, variance = nsgp.ExactKriging().moments(problem, rng)
    blended = BlendedKriging(0.25, 15, 1)
    problem.geometry = blended.prepare(coords[:400], coords[400:], False)
    assert np.sqrt(np.mean((blended.moments(problem, rng)[0] - mean) ** 2 / variance)) < 0.1


@pytest.mark.filterwarnings("ignore::nsgp.DataWarning")
def test_a_large_block_does_not_serve_a_cluster_beside_it():
    """Three far rows make the first blocks vast, and the others lie in one corner of them."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((450, 4)), columns=list("abcd"))
    table["z"] = np.sin(3 * table.sum(axis=1)) + 0.1 * rng.normal(size=450)
    for distance in np.geomspace(1e3, 1e4, 8):
        table.iloc[:3, :4] = distance + rng.random((3, 4))
        model = nsgp.Model(table, "z", list("abcd"), anisotropy=0.2, likelihood=nsgp.NNGP())
        fit, new = tables.laplace(model, 8), table[5:25]
        found, dense = (fit.predict(new, predictor=x) for x in (None, "exact_kriging"))
        assert found.sd == pytest.approx(dense.sd, rel=0.05)
