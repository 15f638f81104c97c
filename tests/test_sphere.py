"""Direction on the sphere."""

import numpy as np
import pandas as pd
import pytest
import tables
from networks import fit_at
from scipy import linalg

import nsgp

RADIUS = 6371.0088
VARYING = nsgp.MatrixLog(nsgp.Multiscale(levels=1), nsgp.Multiscale(levels=1))


def scattered(n, seed=0, reach=1.0):
    rng = np.random.default_rng(seed)
    latitude = np.degrees(np.arcsin(rng.uniform(-reach, reach, n)))
    return pd.DataFrame(
        {"lon": rng.uniform(-180, 180, n), "lat": latitude, "z": rng.normal(size=n)}
    )


def on_sphere(table, anisotropy=None, **options):
    anisotropy = anisotropy or nsgp.MatrixLog()
    return nsgp.Model(
        table, "z", ["lon", "lat"], geometry="sphere", anisotropy=anisotropy, **options
    )


def unit(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def test_the_matrix_is_an_exponential_in_the_local_east_and_north():
    values = {"anisotropy.size": 4e6, "anisotropy.shape1": 0.7, "anisotropy.shape2": -1.1}
    table = scattered(25)
    found = fit_at(on_sphere(table), **values).fields().anisotropy[0, 0]
    for matrix, lon, lat in zip(found, table.lon, table.lat, strict=True):
        east, north = (unit(lon + a, lat + b) - unit(lon - a, lat - b) for a, b in 1e-3 * np.eye(2))
        east, north = east / np.linalg.norm(east), north / np.linalg.norm(north)
        log = 0.7 * (np.outer(east, east) - np.outer(north, north))
        log -= 1.1 * (np.outer(east, north) + np.outer(north, east))
        expected = 4e6 * linalg.expm((1 - np.sin(np.radians(lat)) ** 16) * log)
        np.testing.assert_allclose(matrix, expected, atol=1)


@pytest.mark.parametrize("pole", [90, -90])
def test_it_is_positive_definite_and_smooth_at_the_date_line_and_the_poles(pole):
    fit = fit_at(on_sphere(scattered(200), VARYING), **{"anisotropy.shape1.constant": 2.0})

    def at(lon, lat):
        matrices = fit.fields({"lon": lon, "lat": lat}).anisotropy[0, 0]
        assert np.linalg.eigvalsh(matrices).min() > 0
        return matrices / np.abs(matrices).max()

    around = np.arange(0.0, 360, 30)
    assert np.ptp(at(around, np.full(12, pole)), axis=0).max() == 0
    # A kink would leave a second difference of the order of the step, and a jump one of order 1.
    for step in (1e-2, 1e-3):
        near = pole - np.sign(pole) * step
        paths = [([lon, 0, lon + 180], [near, pole, near]) for lon in around]
        for lon, lat in [*paths, ([180 - step, 180, step - 180], [pole / 3] * 3)]:
            before, here, after = at(lon, lat)
            assert np.abs(before - 2 * here + after).max() < 200 * np.radians(step) ** 2


@pytest.mark.parametrize("likelihood", tables.LIKELIHOODS, ids=repr)
def test_the_gradient_agrees_with_differences(likelihood):
    table = scattered(50)
    table.loc[:1, "lat"] = [90, -90]
    posterior = on_sphere(table, VARYING, likelihood=likelihood).log_posterior()
    u, step = np.random.default_rng(0).normal(size=(2, posterior.size))
    expected = (posterior(u + 1e-5 * step) - posterior(u - 1e-5 * step)) / 2e-5
    assert posterior.value_and_grad(u)[1] @ step == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("error")
def test_knots_across_the_date_line_raise_no_alarm():
    table = scattered(60, reach=0.2).assign(lon=lambda t: (t.lon / 18 + 360) % 360 - 180)
    assert "8 knots" in repr(fit_at(on_sphere(table, VARYING)))


def test_a_direction_is_recovered_and_described():
    truth = {"mean": 0, "sd": 1, "nugget": 0.1, "anisotropy.size": 1200.0**2}
    truth |= {"anisotropy.shape1": np.log(3), "anisotropy.shape2": 0}
    table = on_sphere(scattered(1500, reach=0.7), likelihood="exact").simulate(truth, seed=1)
    fit = tables.laplace(on_sphere(table), 200)
    for name in ("anisotropy.shape1", "anisotropy.shape2"):
        assert abs(fit.draws[name].mean() - truth[name]) < 3 * fit.draws[name].std() < 0.4
    text = " ".join(fit.describe().split())
    assert "Range (km)" in text
    ratio, angle = text.split("the range is ")[1].split(" degrees")[0].split(" times as long at ")
    assert 2.5 < float(ratio) < 3.6 and min(int(angle), 180 - int(angle)) < 8
    assert "anticlockwise from east" in text
