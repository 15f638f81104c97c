"""The default predictor against dense kriging, on awkward designs."""

from dataclasses import replace

import layouts
import numpy as np
import oracles
import pandas as pd
import pytest
import tables
from prediction_accuracy import stationary
from scipy import linalg

import nsgp
from nsgp._ext import core
from nsgp.machine.threads import openmp_threads
from nsgp.predictive import forecaster

ROUND, LONG, NARROW = (0.1, 0.1), (0.4, 0.4), (0.5, 0.05)


class Survey:
    """Data sets drawn at some sites, and dense kriging of each at others."""

    def __init__(self, coords, new_coords, fields, nu, count=6):
        self.coords, self.new_coords, self.nu, n = coords, new_coords, nu, len(coords)
        self.old, self.new = fields.take(slice(n)), fields.take(slice(n, None))
        full = nsgp.covariance(np.vstack([coords, new_coords]), fields, nu)
        lower = linalg.cholesky(full[:n, :n] + np.diag(self.old.nugget**2), lower=True)
        cross = linalg.solve_triangular(lower, full[:n, n:], lower=True)
        white = np.random.default_rng(1).normal(size=(count, n))
        self.z, self.mean = self.old.mean + white @ lower.T, self.new.mean + white @ cross
        self.covariance = full[n:, n:] - cross.T @ cross

    def problems(self, predictor, rows=slice(None), new_rows=slice(None)):
        coords, new_coords = self.coords[rows], self.new_coords[new_rows]
        geometry = predictor.prepare(coords, new_coords, True)
        old, new = self.old.take(rows), self.new.take(new_rows)
        for z in self.z:
            yield nsgp.KrigingProblem(coords, z[rows], old, new_coords, new, self.nu, geometry)

    def moments(self, predictor=None, **subsets):
        """The means and the variances, (2, data set, site)."""
        predictor = predictor or nsgp.AdaptiveKriging()
        found = [predictor.moments(p, None) for p in self.problems(predictor, **subsets)]
        return np.swapaxes(found, 0, 1)

    def errors(self, predictor=None):
        """The excess of the expected error, and the 95% point of the SD's relative error."""
        (mean, variance), exact = self.moments(predictor), self.covariance.diagonal()
        excess = np.sqrt(1 + np.mean((mean - self.mean) ** 2) / exact.mean()) - 1
        return excess, np.quantile(np.abs(np.sqrt(variance[0] / exact) - 1), 0.95)

    def check(self):
        excess, sd = self.errors()
        assert excess < 0.03
        assert sd < 0.1


def survey(layout, nu=1.5, nugget=0.1, ranges=ROUND, n=900, m=120, count=6):
    coords, new_coords = layout(n, m, np.random.default_rng(0))
    fields = stationary(len(coords) + m, nugget, ranges)
    return Survey(coords, new_coords, fields, nu, count)


def isotropic(count, d, nugget, reach):
    ones, matrices = np.ones(count), np.tile(reach**2 * np.eye(d), (count, 1, 1))
    return nsgp.Fields(0 * ones, ones, nugget * ones, matrices, isotropic=True)


@pytest.mark.parametrize("layout", layouts.LAYOUTS, ids=lambda layout: layout.__name__)
@pytest.mark.parametrize(
    ("nu", "nugget", "ranges"), [(0.5, 1.0, LONG), (1.5, 0.1, NARROW), (2.5, 0.02, ROUND)]
)
def test_it_is_nearly_dense_kriging(layout, nu, nugget, ranges):
    survey(layout, nu, nugget, ranges).check()


def test_the_designs_defeat_the_nearest_rows():
    assert survey(layouts.lines).errors(nsgp.LocalKriging())[0] > 0.15


def test_joint_vecchia_says_when_a_design_defeats_it():
    case = survey(layouts.clusters, 2.5, 1.0, LONG, count=1)
    with pytest.warns(RuntimeWarning, match="broken down.*AdaptiveKriging"):
        assert case.errors(nsgp.JointVecchia())[1] > 1


def test_pooling_reaches_more_rows_than_a_block_can_hold():
    # Nearly every row matters at every site, and each has its own precision.
    rng = np.random.default_rng(0)
    coords, fields = rng.uniform(size=(1900, 2)), stationary(1900, 3.0, (1.0, 1.0))
    fields.nugget *= np.exp(0.3 * rng.normal(size=1900))
    fields.sd *= np.exp(0.3 * rng.normal(size=1900))
    Survey(coords[:1800], coords[1800:], fields, 2.5).check()


@pytest.mark.parametrize("nu", [0.5, 2.0])
def test_every_field_may_vary(nu):
    coords = np.vstack(layouts.tracks(900, 120, np.random.default_rng(0)))
    (x, y), along = coords.T, np.column_stack([np.cos(3 * coords[:, 0]), np.sin(3 * coords[:, 0])])
    shape = 0.002 * np.eye(2) + 0.1 * along[:, :, None] * along[:, None, :]
    fields = nsgp.Fields(5 * x, np.exp(y), 0.05 * np.exp(2 * x), np.exp(y)[:, None, None] * shape)
    Survey(coords[:900], coords[900:], fields, nu).check()


@pytest.mark.parametrize("space", ["line", "cube", "sphere", "four axes"])
def test_other_spaces(space):
    d = {"line": 1, "four axes": 4}.get(space, 3)
    coords = np.random.default_rng(0).uniform(-1, 1, size=(640, d))
    if space == "sphere":
        coords /= np.linalg.norm(coords, axis=1, keepdims=True)
    Survey(coords[:600], coords[600:], isotropic(640, d, 0.05, 0.3), 1.5).check()


def test_rows_at_one_station_may_differ_in_their_anisotropy():
    rng = np.random.default_rng(0)
    coords = rng.uniform(size=(8, 2))[np.arange(660) % 8]
    fields = stationary(660, 0.2, LONG)
    fields.anisotropy *= np.exp(rng.normal(size=(660, 1, 1)))
    Survey(coords[:600], coords[600:], fields, 0.5).check()


@pytest.mark.parametrize("where", ["scattered", "valley"])
def test_a_rare_class_with_a_longer_range(where):
    rng = np.random.default_rng(0)
    coords, fields = rng.uniform(size=(1320, 2)), isotropic(1320, 2, 0.05, 0.15)
    if where == "valley":
        coords[1200:, 0] = rng.uniform(0.46, 0.54, 120)
        rare = np.abs(coords[:, 0] - 0.5) < 0.02
    else:
        rare = rng.uniform(size=1320) < np.where(np.arange(1320) < 1200, 0.05, 0.5)
    fields.anisotropy[rare] *= 9
    Survey(coords[:1200], coords[1200:], fields, 1.5).check()


@pytest.mark.parametrize("code", [1e9, -1e30])
def test_one_very_distant_row_spoils_nothing(code):
    coords = np.random.default_rng(0).uniform(size=(560, 2))
    coords[7] = code
    Survey(coords[:500], coords[500:], isotropic(560, 2, 0.1, 0.1), 1.5).check()


def test_a_lower_tolerance_is_more_accurate_and_zero_is_exact():
    case = survey(layouts.hole, n=500)
    loose, tight, exact = (case.errors(nsgp.AdaptiveKriging(t)) for t in (0.5, 0.002, 0))
    assert loose[0] > 4 * tight[0] > 0
    assert max(exact) < 1e-9


@pytest.mark.parametrize("layout", [layouts.stations, layouts.lines, layouts.clusters])
def test_row_order_and_the_other_new_sites_change_nothing(layout):
    case = survey(layout, nugget=0.5, ranges=NARROW, count=1)
    expected, order = case.moments(), np.argsort(case.z[0])
    np.testing.assert_allclose(case.moments(rows=order), expected, atol=1e-10)
    few = slice(None, None, -7)
    np.testing.assert_allclose(case.moments(new_rows=few), expected[..., few], atol=1e-12)


def test_units_and_origin_change_nothing_even_on_a_grid():
    grid = np.indices((30, 30)).reshape(2, -1).T / 29
    case = Survey(grid, grid[::7] + 1 / 58, isotropic(1029, 2, 0.3, 0.2), 1.5, count=1)
    expected = case.moments()
    case.coords, case.new_coords = 3000 * case.coords + 4e5, 3000 * case.new_coords + 4e5
    case.old, case.new = (replace(f, anisotropy=9e6 * f.anisotropy) for f in (case.old, case.new))
    np.testing.assert_allclose(case.moments(), expected, atol=1e-8)


def test_threads_change_no_bit():
    case, results = survey(layouts.uneven, m=600, count=1), []
    for threads in (1, 3):
        with openmp_threads(threads):
            results.append(case.moments())
    np.testing.assert_array_equal(*results)


def krige(coords, z, new_coords, nugget, nu=2.5):
    predictor, n, m = nsgp.AdaptiveKriging(), len(coords), len(new_coords)
    old, new = isotropic(n, 2, nugget, 0.3), isotropic(m, 2, 0, 0.3)
    geometry = predictor.prepare(coords, new_coords, False)
    return predictor.moments(nsgp.KrigingProblem(coords, z, old, new_coords, new, nu, geometry), 0)


@pytest.mark.parametrize("nu", [0.5, 2.5, np.inf])
def test_noise_free_data_are_interpolated_despite_repeats(nu):
    coords = np.random.default_rng(0).uniform(size=(400, 2)).repeat(2, axis=0)
    z = np.sin(3 * coords.sum(axis=1))
    mean, variance = krige(coords, z, coords, 0.0, nu)
    np.testing.assert_allclose(mean, z, atol=1e-5)
    assert variance.max() < 1e-9


def test_one_station_and_sites_very_far_from_it():
    z, distances = np.random.default_rng(0).normal(size=500), np.array([0, 0.2, 1e3, 1e18])
    mean, variance = krige(np.ones((500, 2)), z, 1 + distances[:, None] * [0.6, -0.8], 2.0)
    correlation, total = np.append(oracles.matern(distances[:2] / 0.3, 2.5), [0, 0]), 1 + 4 / 500
    np.testing.assert_allclose(mean, correlation * z.mean() / total, atol=1e-12)
    np.testing.assert_allclose(variance, 1 - correlation**2 / total)


def spiral(n, m, rng):
    """Too close along the track, for a very smooth process, to condition on without noise."""
    turns = np.linspace(0, 1, n)[:, None]
    track = np.hstack([np.cos(30 * turns), np.sin(30 * turns)])
    return 0.5 + 0.1 * turns * track, rng.uniform(0.35, 0.65, size=(m, 2))


@pytest.mark.parametrize(
    ("layout", "nu", "nugget"),
    [
        (layouts.hole, 0.5, 0.1),
        (layouts.lines, 1.5, 0.05),
        (layouts.stations, 1.5, 1.0),
        (spiral, 5.0, 0.1),
    ],
)
def test_joint_draws_give_area_averages_their_mean_and_variance(layout, nu, nugget):
    case, predictor = survey(layout, nu, nugget, n=360, count=1), nsgp.AdaptiveKriging()
    problem, rng, count = next(case.problems(predictor)), np.random.default_rng(2), 600
    errors = np.array([predictor.sample(problem, rng) for _ in range(count)]) - case.mean[0]
    areas = np.vstack([np.ones(120), case.new_coords[:, 0] < 0.5, np.eye(120)[[0, 50]]])
    standard = errors @ areas.T / np.sqrt(np.diag(areas @ case.covariance @ areas.T))
    assert np.abs(standard.mean(axis=0)).max() < 0.15 + 3 / np.sqrt(count)
    np.testing.assert_allclose(standard.var(axis=0), 1, atol=3.5 * np.sqrt(2 / count))


@pytest.mark.parametrize("value", [np.nan, -1.0, 1e300])
def test_an_impossible_anisotropy_is_refused(value):
    case = survey(layouts.scatter, n=200, count=1)
    case.old.anisotropy[:] = value * np.eye(2)
    with pytest.raises(core.InvalidFields):
        case.moments()


@pytest.mark.parametrize("tolerance", [-0.1, 1, np.nan, "0.1", None, False])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(ValueError, match="tolerance must be a number in"):
        nsgp.AdaptiveKriging(tolerance)


GRID = pd.DataFrame(np.random.default_rng(3).uniform(size=(200, 2)), columns=["x", "y"])


@pytest.fixture(scope="module")
def fit():
    case = survey(layouts.lines, 0.5, 0.3, NARROW, count=1)
    table = pd.DataFrame(case.coords, columns=["x", "y"]).assign(z=case.z[0])
    parts = {"anisotropy": nsgp.Componentwise(), "likelihood": nsgp.SGV(10)}
    return tables.laplace(nsgp.Model(table, "z", ["x", "y"], **parts), 6)


def test_a_fit_predicts_nearly_as_dense_kriging_would(fit):
    found, dense = (
        fit.predict(GRID, target="process", predictor=name) for name in (None, "exact_kriging")
    )
    assert np.sqrt(np.mean((found.mean - dense.mean) ** 2 / dense.sd**2)) < 0.15
    assert np.quantile(np.abs(found.sd / dense.sd - 1), 0.95) < 0.1


def test_tiles_share_one_tree_and_read_only_their_own_rows(fit, monkeypatch):
    class Watched(nsgp.AdaptiveKriging):
        def prepare_tiles(self, coords, fields, smoothness):
            trees.append(len(coords))
            return super().prepare_tiles(coords, fields, smoothness)

        def moments(self, problem, rng):
            rows.append(len(problem.z))
            return super().moments(problem, rng)

    trees, rows, whole = [], [], fit.predict(GRID, predictor=nsgp.AdaptiveKriging())
    monkeypatch.setattr(forecaster, "TILE_SITES", 10)
    tiled = fit.predict(GRID, predictor=Watched())
    np.testing.assert_allclose([tiled.mean, tiled.sd], [whole.mean, whole.sd], atol=1e-10)
    assert trees == [900]
    assert np.mean(rows) < 450


def test_a_subclass_that_redefines_prepare_is_obeyed(fit):
    class Counted(nsgp.AdaptiveKriging):
        def prepare(self, coords, new_coords, joint):
            calls.append(len(new_coords))
            return super().prepare(coords, new_coords, joint)

    calls = []
    predictors = Counted(), nsgp.AdaptiveKriging()
    found, usual = (fit.predict(GRID, draws=1, predictor=p) for p in predictors)
    assert calls == [200]
    np.testing.assert_allclose(found.mean, usual.mean)


def test_full_conditioning_in_the_fit_predicts_exactly():
    fit = tables.laplace(tables.model(tables.stations(150), likelihood=nsgp.NNGP(149)), 2)
    found, dense = (fit.predict(GRID, predictor=name) for name in (None, "exact_kriging"))
    np.testing.assert_allclose([found.mean, found.sd], [dense.mean, dense.sd])
