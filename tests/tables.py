"""Small data sets and quick fits."""

import warnings

import numpy as np
import oracles
import pandas as pd

import nsgp
from nsgp.fit import draws_of

LIKELIHOODS = [nsgp.Exact(), nsgp.NNGP(8), nsgp.SGV(8)]


def stations(n=60, seed=0):
    """A draw from an exponential process whose mean and SD grow with `elevation`."""
    rng = np.random.default_rng(seed)
    coords, elevation = rng.uniform(size=(n, 2)), rng.normal(size=n)
    sd, ranges = np.exp(0.3 * elevation), np.tile(0.09 * np.eye(2), (n, 1, 1))
    matrix = oracles.covariance(coords, nsgp.Fields(sd, sd, sd, ranges), 0.5) + 0.04 * np.eye(n)
    z = 2 + elevation + np.linalg.cholesky(matrix) @ rng.normal(size=n)
    soil = np.array(["clay", "loam", "sand"])[np.arange(n) % 3]
    return pd.DataFrame(
        {"x": coords[:, 0], "y": coords[:, 1], "elevation": elevation, "soil": soil, "z": z}
    )


def model(table=None, **options):
    return nsgp.Model(stations() if table is None else table, "z", ["x", "y"], **options)


def sample(model, draws=30, **options):
    """A run that may be too short to converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
        defaults = {"warmup": 30, "seed": 1, "progress": False, "workers": 1}
        return model.sample(draws, **(defaults | options))


def laplace(model, draws=20):
    return model.approximate(draws, seed=1, progress=False)


def assert_same_draws(first, second):
    assert first.draws.keys() == second.draws.keys()
    for name, values in first.draws.items():
        np.testing.assert_array_equal(values, second.draws[name])


def assert_goes_on_as_released(path, **columns):
    """The expected values beside the file were written with it. Never regenerate either."""
    fit, expected = nsgp.load(path), pd.read_csv(path.with_suffix(".csv"))
    p = fit.predict(expected.assign(**columns))
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    # The chain may take other steps than its own release would have, under the same posterior.
    longer, before = fit.extend(len(expected), progress=False, workers=1), fit.stats["lp"]
    np.testing.assert_array_equal(longer.stats["lp"][:, : before.shape[1]], before)
    later, size = longer.stats["lp"][0, -len(expected) :], fit.model._problem.layout.size
    assert np.ptp(later) > 0 and abs(later.mean() - expected.lp.mean()) < 4 * (size / 2) ** 0.5


def assert_same_posterior(first, second, limit=4):
    """Pooled deciles and medians cut both samples alike, within Monte Carlo error."""
    a, b = (draws_of(fit).entries().reshape(-1, len(fit.summary())) for fit in (first, second))
    ess = np.array([f.summary()[["ess_bulk", "ess_tail"]].min(axis=1) for f in (first, second)])
    assert ess.min() > 40
    for level in (0.1, 0.5, 0.9):
        cut = np.quantile(np.vstack([a, b]), level, axis=0)
        error = np.sqrt(level * (1 - level) * (1 / ess).sum(axis=0))
        np.testing.assert_array_less(np.abs((a < cut).mean(0) - (b < cut).mean(0)), limit * error)
