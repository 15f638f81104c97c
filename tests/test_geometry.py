"""The sphere, and space-time."""

import numpy as np
import pandas as pd
import pytest
import tables
from scipy import stats

import nsgp


def globe():
    rng = np.random.default_rng(0)
    lon, lat = rng.integers(-180, 180, 50) + 0.5, rng.uniform(-80, 80, 50)
    lat[:3], lon[3:5], lat[3:5] = 90, [179.5, -179.5], 0
    return pd.DataFrame(
        {"lon": lon, "lat": lat, "z": np.sin(np.radians(lat)) + 0.1 * rng.normal(size=50)}
    )


def on_sphere(table, **options):
    return nsgp.Model(table, "z", ["lon", "lat"], geometry="sphere", **options)


def test_distance_is_chordal_in_km():
    table = globe()
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy()).T
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    matrix = np.exp(-2 * 6371.0088 * np.sqrt(haversine) / 3000) + 0.04 * np.eye(50)
    model = on_sphere(
        table, mean=nsgp.Constant(nsgp.Normal()), sd=1, nugget=0.2, anisotropy=3000**2
    )
    assert model.log_posterior()([0.0]) == pytest.approx(
        stats.multivariate_normal(cov=matrix).logpdf(table.z)
    )


@pytest.mark.parametrize("likelihood", tables.LIKELIHOODS, ids=repr)
def test_either_longitude_convention(likelihood):
    options = {"likelihood": likelihood, "anisotropy": nsgp.KnotGP(5)}
    new = pd.DataFrame({"lon": [180, -180, 10, 250], "lat": [5, 5, -90, -90]})
    first, second = (
        tables.laplace(on_sphere(table, **options)).predict(new).mean
        for table in (globe(), globe().assign(lon=lambda t: t.lon % 360))
    )
    np.testing.assert_allclose(first, second)
    np.testing.assert_allclose(first[::2], first[1::2])


def test_mistakes_on_the_sphere():
    with pytest.raises(ValueError, match="swapped"):
        nsgp.Model(globe(), "z", ["lat", "lon"], geometry="sphere")
    with pytest.raises(ValueError, match="locally isotropic"):
        on_sphere(globe(), anisotropy=nsgp.CovarianceRegression())


@pytest.mark.parametrize("likelihood", tables.LIKELIHOODS, ids=repr)
def test_the_unit_of_time_does_not_matter(likelihood):
    def predict(unit):
        table = tables.stations(80).assign(t=lambda t: unit * t.elevation)
        options = {"anisotropy": "axiswise", "sd": nsgp.KnotGP(4), "likelihood": likelihood}
        return tables.laplace(nsgp.Model(table[5:], "z", ["x", "y", "t"], **options)).predict(
            table[:5]
        )

    days, seconds = predict(1), predict(86400)
    np.testing.assert_allclose([days.mean, days.sd], [seconds.mean, seconds.sd], atol=5e-3)
