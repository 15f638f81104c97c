"""Data in space and time, drawn with dense matrices."""

import numpy as np
import oracles
import pandas as pd
from scipy.spatial.distance import cdist

import nsgp

XY = ["x", "y"]


def draw(points, rng, smoothness=0.5):
    """At points that are in units of the ranges."""
    matrix = oracles.matern(cdist(points, points), smoothness) + 1e-9 * np.eye(len(points))
    return np.linalg.cholesky(matrix) @ rng.normal(size=len(points))


def readings(stations=12, days=15, seed=0, ranges=(0.5, 0.5, 3.0), offsets=0.0):
    """Every station on every day, with an SD of 1 and a nugget of 0.2."""
    rng = np.random.default_rng(seed)
    station, day = np.divmod(np.arange(stations * days), days)
    x, y = rng.uniform(size=(2, stations))[:, station]
    z = draw(np.column_stack([x, y, day]) / ranges, rng) + 0.2 * rng.normal(size=len(day))
    offset = offsets * rng.normal(size=stations)[station]
    date = pd.Timestamp("2021-03-20") + pd.to_timedelta(day, "D")
    columns = {"x": x, "y": y, "date": date, "z": z + offset, "offset": offset}
    return pd.DataFrame(columns | {"station": station, "day": day})


def model(table=None, **options):
    table = readings() if table is None else table
    return nsgp.Model(table, "z", XY, **{"time": "date"} | options)


def auto(table, **options):
    return nsgp.Model.auto(table, "z", XY, **{"time": "date"} | options)


def fit_at(model, **values):
    """One draw from the prior, but for some values."""
    posterior = model.log_posterior()
    found = posterior.constrain(np.random.default_rng(1).normal(size=posterior.size)) | values
    return nsgp.Fit(model, {key: np.asarray(x, float)[None, None] for key, x in found.items()}, {})


def first_draw(fields):
    return nsgp.Fields(
        fields.mean[0, 0], fields.sd[0, 0], fields.nugget[0, 0], fields.anisotropy[0, 0]
    )
