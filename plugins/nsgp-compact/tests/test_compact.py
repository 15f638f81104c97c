"""The sparse likelihood and its kriging, against dense formulas that are written out here."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from nsgp_compact import CompactSupport
from nsgp_compact.fill import factor_entries
from nsgp_compact.taper import wendland
from scipy import sparse, stats

import nsgp

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")

# Wendland's functions for two and three dimensions.
PUBLISHED = [
    lambda u: (1 - u) ** 2,
    lambda u: (1 - u) ** 4 * (4 * u + 1),
    lambda u: (1 - u) ** 6 * (35 * u**2 + 18 * u + 3) / 3,
    lambda u: (1 - u) ** 8 * (32 * u**3 + 25 * u**2 + 8 * u + 1),
]
BUMPS = {
    "centres": [[[0.1, 0.1], [0.9, 0.8]], [[0.2, 0.2], [0.3, 0.25]]],
    "amplitudes": [[1.0, 2.0], [0.7, -1.5]],
    "sharpness": [[1.0, 0.5], [2.0, 1.0]],
    "bump_radii": [[0.2, 0.15], [0.25, 0.1]],
}


def dense_taper(coords, radius, weight=1.0, order=1, **bumps):
    distances = np.linalg.norm(coords[:, None] - coords, axis=2)
    total = weight * PUBLISHED[order](np.minimum(distances / radius, 1))
    for function in zip(*(bumps[key] for key in BUMPS), strict=True) if bumps else ():
        g = np.zeros(len(coords))
        for centre, a, b, r in zip(*function, strict=True):
            for i, d in enumerate(np.linalg.norm(coords - centre, axis=1)):
                g[i] += a * np.exp(b - b / (1 - d**2 / r**2)) if d < r else 0
        total += np.outer(g, g)
    return total / np.sqrt(np.outer(total.diagonal(), total.diagonal()))


def sites(n, d=2, seed=0):
    """With some repeats, and fields that all vary."""
    rng = np.random.default_rng(seed)
    coords, root = rng.uniform(size=(n, d)), 0.1 * rng.normal(size=(n, d, d))
    coords[-3:] = coords[:3]
    matrices = root @ root.swapaxes(1, 2) + 0.05 * np.eye(d)
    return coords, nsgp.Fields(coords[:, 0], 1 + coords[:, -1], rng.uniform(0.2, 0.4, n), matrices)


def table(n=80):
    coords, rng = sites(n)[0], np.random.default_rng(1)
    z = np.sin(7 * coords[:, 0]) * np.cos(5 * coords[:, 1]) + 0.2 * rng.normal(size=n)
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": z})


def model(likelihood, data=None, **options):
    data = table() if data is None else data
    return nsgp.Model(data, "z", ["x", "y"], likelihood=likelihood, **options)


@pytest.mark.parametrize(
    "likelihood",
    ["compact_support", CompactSupport(nsgp.Uniform(0, 1), bumps=2, functions=2, neighbors=3)],
    ids=str,
)
def test_conforms(likelihood):
    nsgp.testing.check_likelihood(likelihood)


@pytest.mark.parametrize("order", range(4))
def test_wendland_functions_are_the_published_ones_and_positive_definite(order):
    u = np.linspace(0, 1.5, 31)
    for d in (2, 3):
        np.testing.assert_allclose(wendland(u, d, order), PUBLISHED[order](u) * (u < 1), atol=1e-14)
    for d in (1, 2, 3, 4, 5):
        x = np.random.default_rng(0).uniform(size=(150, d))
        distances = np.linalg.norm(x[:, None] - x, axis=2)
        assert np.linalg.eigvalsh(wendland(distances / 0.7, d, order))[0] > -1e-12


@pytest.mark.parametrize(
    ("d", "nu", "settings"),
    [
        (2, 0.5, {"radius": 0.15}),
        (2, 1.5, {"radius": 0.03, "order": 2}),
        (3, 0.8, {"radius": 0.3, "order": 0}),
        (2, 2.5, {"radius": 5.0, "order": 3}),
        (2, 0.5, {"radius": 0.1, "weight": 0.6, **BUMPS}),
    ],
)
def test_everything_matches_the_dense_formulas(d, nu, settings):
    (coords, fields), n, rng = sites(700, d), 400, np.random.default_rng(0)
    coords[n - 1], coords[n + 5] = coords[0], 9.0  # a repeat, and a new site far from all
    full = nsgp.covariance(coords, fields, nu) * dense_taper(coords, **settings)
    old, new = fields.take(slice(n)), fields.take(slice(n, None))
    data, z = full[:n, :n] + np.diag(old.nugget**2), rng.normal(size=n)
    counts = {"bumps": 2, "functions": 2} if "centres" in settings else {}
    likelihood, inverse = CompactSupport(**settings, **counts), np.linalg.inv(data)
    bound = likelihood.bind(coords[:n], nu)
    expected = stats.multivariate_normal(old.mean, data).logpdf(z)
    assert bound.log_density(z, old) == pytest.approx(expected, rel=1e-11)
    expected = inverse @ (z - old.mean), inverse.diagonal()
    np.testing.assert_allclose(bound.precision(z, old), expected, atol=1e-9)
    problem = nsgp.KrigingProblem(coords[:n], z, old, coords[n:], new, nu)
    weights = inverse @ full[:n, n:]
    expected = new.mean + (z - old.mean) @ weights, np.diag(full[n:, n:] - full[n:, :n] @ weights)
    found = likelihood.predictor(n, False).moments(problem, rng)
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_joint_draws_have_the_dense_conditional():
    (coords, fields), rng = sites(36), np.random.default_rng(0)
    coords[30:33] = 0.5 + 0.05 * rng.normal(size=(3, 2))
    full = nsgp.covariance(coords, fields) * dense_taper(coords, 0.5)
    old, new, z = fields.take(slice(30)), fields.take(slice(30, None)), rng.normal(size=30)
    weights = np.linalg.solve(full[:30, :30] + np.diag(old.nugget**2), full[:30, 30:])
    problem = nsgp.KrigingProblem(coords[:30], z, old, coords[30:], new, 0.5, {})
    predictor = CompactSupport(0.5).predictor(30, True)
    draws = np.array([predictor.sample(problem, rng) for _ in range(800)])
    root = np.linalg.cholesky(full[30:, 30:] - full[30:, :30] @ weights)
    white = np.linalg.solve(root, (draws - new.mean - (z - old.mean) @ weights).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / 800**0.5
    assert np.abs(white @ white.T / 800 - np.eye(6)).max() < 4.5 * (2 / 800) ** 0.5


def test_a_singular_covariance_has_no_density():
    coords, fields = sites(20)
    fields = fields.take([*range(17), 0, 1, 2])
    fields.nugget[:] = 0
    assert CompactSupport(0.5).bind(coords).log_density(np.zeros(20), fields) == -np.inf


def test_a_fit_predicts_with_each_draws_own_support_and_reloads(tmp_path):
    likelihood = CompactSupport(
        nsgp.Uniform(0.1, 0.6), bumps=1, centres=[[0.4, 0.5]], bump_radii=0.3
    )
    known = {"mean": 0, "nugget": 0.2, "anisotropy": 0.09}
    fit = model(likelihood, **known).sample(4, warmup=5, seed=1, workers=1, path=tmp_path / "a")
    assert list(fit.draws) == ["sd", "likelihood.radius", "likelihood.amplitudes"]
    new, means = pd.DataFrame({"x": [0.3, 0.6], "y": 0.5}), []
    coords = pd.concat([table(), new])[["x", "y"]].to_numpy()
    kernel = np.exp(-np.linalg.norm(coords[:, None] - coords, axis=2) / 0.3)
    for sd, radius, a in zip(*map(np.concatenate, fit.draws.values()), strict=True):
        bump = {"centres": [[[0.4, 0.5]]], "sharpness": [[1]], "bump_radii": [[0.3]]}
        full = sd**2 * kernel * dense_taper(coords, radius, amplitudes=a, **bump)
        means.append(
            full[80:, :80] @ np.linalg.solve(full[:80, :80] + 0.04 * np.eye(80), table().z)
        )
    for each in (fit, nsgp.load(tmp_path / "a")):
        np.testing.assert_allclose(each.predict(new).mean, np.mean(means, axis=0))


def test_the_radius_is_learnt():
    known = {"mean": 0, "sd": 1, "nugget": 0.1, "anisotropy": 4.0}
    data = model(CompactSupport(0.2), table(200), **known).simulate(seed=1)
    fit = model(CompactSupport(nsgp.Uniform(0, 0.5)), data, **known).approximate(100, seed=1)
    radius = fit.draws["likelihood.radius"]
    assert radius.std() < 0.02 and abs(radius.mean() - 0.2) < 4 * radius.std()


def test_the_default_radius_holds_so_many_neighbours_and_time_is_not_tapered():
    places = table(600)
    readings = pd.concat([places.assign(t=t, z=places.z + t) for t in (0, 1)])
    likelihood = model(CompactSupport(neighbors=20), readings, time="t").likelihood
    points = readings[["x", "y", "t"]].to_numpy()
    taper = likelihood.taper({}, points[:600], points[600:])
    assert np.all(taper.diagonal() == 1) and 19 <= np.median((taper > 0).sum(axis=1)) <= 22


def test_a_radius_in_the_tables_unit_is_noticed_where_the_axes_are_scaled():
    metres = table().assign(x=lambda t: 1000 * t.x, y=lambda t: 1000 * t.y)
    with pytest.warns(nsgp.DataWarning, match="radius reaches 100, but this model scales its axes"):
        model(CompactSupport(100), metres, anisotropy=nsgp.Axiswise())
    with warnings.catch_warnings(action="error"):
        model(CompactSupport(0.1), metres, anisotropy=nsgp.Axiswise())
        model(CompactSupport(1e4), metres)


def test_centres_on_the_sphere_are_in_degrees():
    data = table().assign(x=lambda t: 360 * t.x - 180, y=lambda t: 160 * t.y - 80)
    bumps = CompactSupport(100, bumps=2, centres=[[0, 0], [180, 0]], amplitudes=1, bump_radii=4000)
    points = 6371.0 * np.array([[1.0, 0, 0], [-1, 0, 0], [0, 1, 0]])
    taper = model(bumps, data, geometry="sphere").likelihood.taper({}, points[:1], points)
    np.testing.assert_allclose(taper, [[1, 0.5, 0]], atol=1e-4)


@pytest.mark.parametrize("density", [0.0, 0.01, 0.05, 0.3])
def test_the_size_of_a_factor_is_that_of_elimination(density):
    rng = np.random.default_rng(0)
    lower = np.tril(rng.random((90, 90)) < density) | np.eye(90, dtype=bool)
    order = rng.permutation(90)
    filled = (lower | lower.T)[np.ix_(order, order)]
    for k in range(90):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k:, k])
    assert factor_entries(sparse.csc_array(lower), order) == np.tril(filled).sum()


def test_no_dense_array_is_made():
    coords, fields = sites(6000)
    tracemalloc.start()
    bound = CompactSupport(neighbors=15).bind(coords)
    assert np.isfinite(
        [bound.log_density(fields.sd, fields), *bound.precision(fields.sd, fields)[1]]
    ).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6000**2  # one byte for each pair


@pytest.mark.parametrize(
    ("likelihood", "cause"),
    [
        (CompactSupport(0.5), "nonzeros for each of 12,000 sites needs about"),
        (CompactSupport(0.01, bumps=1, bump_radii=0.9), "nonzeros for each of 12,000 sites"),
        (CompactSupport(nsgp.Uniform(0, 0.1)), "At the upper end of its priors"),
    ],
    ids=["radius", "bump", "prior"],
)
def test_a_support_that_is_too_wide_is_refused_when_the_model_is_built(
    likelihood, cause, monkeypatch
):
    monkeypatch.setattr("nsgp.common.arguments.memory_limit", lambda: 2e8)
    with pytest.raises(nsgp.TooLargeError, match=cause):
        model(likelihood, table(12_000))
    model(CompactSupport(), table(12_000))


def test_so_is_a_sparse_matrix_whose_factor_would_fill_in(monkeypatch):
    monkeypatch.setattr("nsgp.common.arguments.memory_limit", lambda: 2e8)
    with pytest.raises(
        nsgp.TooLargeError, match=r"The factor of this support, with [\d,]+ nonzeros"
    ):
        CompactSupport(neighbors=20).bind(sites(12_000, 5)[0])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: CompactSupport(0), "radius must be finite and positive"),
        (lambda: CompactSupport("wide"), "takes numbers or an nsgp prior"),
        (lambda: CompactSupport(nsgp.Normal(1, 1)), "radius is positive"),
        (lambda: CompactSupport(nsgp.Uniform(0, [1, 2])), "end of radius must be a number"),
        (lambda: CompactSupport(order=4), "0, 1, 2 or 3"),
        (lambda: CompactSupport(amplitudes=1), "no effect without bumps"),
        (lambda: CompactSupport(bumps=2, amplitudes=[1, 2, 3]), r"shape \(1, 2\)"),
        (lambda: CompactSupport(bumps=2, centres=[[0, 0]]), "for each of 1 x 2 bumps"),
        (lambda: model(CompactSupport(bumps=1, centres=[[0, 0, 0]])), "a column for each of"),
        (lambda: CompactSupport(bumps=1).bind(sites(9)[0]), "outside a Model, give values"),
    ],
)
def test_bad_arguments_are_refused(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
