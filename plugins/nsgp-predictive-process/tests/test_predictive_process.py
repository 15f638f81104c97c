import numpy as np
import pytest
from nsgp_predictive_process import LowRankKriging, PredictiveProcess, choose_knots
from scipy import stats

import nsgp


@pytest.mark.parametrize("modified", [True, False])
def test_conforms(modified):
    nsgp.testing.check_likelihood(PredictiveProcess(12, modified))
    nsgp.testing.check_predictor(LowRankKriging(12, modified))


@pytest.mark.parametrize("knots", [8, 30])
def test_matches_the_dense_formulas(knots):
    rng = np.random.default_rng(0)
    coords, z = rng.uniform(size=(35, 2)), rng.normal(size=30)
    matrices = rng.uniform(0.1, 0.2, (35, 1, 1)) * np.eye(2)
    fields = nsgp.Fields(np.zeros(35), rng.uniform(1, 2, 35), np.full(35, 0.3), matrices)
    full, rows = nsgp.covariance(coords, fields), choose_knots(coords[:30], knots)
    low = full[:, rows] @ np.linalg.solve(full[np.ix_(rows, rows)], full[rows])
    np.fill_diagonal(low, full.diagonal())
    data, old, new = (
        low[:30, :30] + 0.09 * np.eye(30),
        fields.take(slice(30)),
        fields.take(slice(30, 35)),
    )
    found = PredictiveProcess(knots).bind(coords[:30]).log_density(z, old)
    assert found == pytest.approx(stats.multivariate_normal(cov=data).logpdf(z))
    problem = nsgp.KrigingProblem(coords[:30], z, old, coords[30:], new, 0.5, rows)
    mean, variance = LowRankKriging(knots).moments(problem, rng)
    weights = np.linalg.solve(data, low[:30, 30:])
    np.testing.assert_allclose(mean, z @ weights, atol=1e-6)
    np.testing.assert_allclose(
        variance, np.diag(low[30:, 30:] - low[30:, :30] @ weights), atol=1e-6
    )


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_fits_by_name_and_reloads(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=100)
    table = {"x": x, "z": np.sin(6 * x) + 0.1 * rng.normal(size=100)}
    model = nsgp.Model(table, "z", "x", likelihood="predictive_process", smoothness=1.5)
    fit = model.sample(30, warmup=30, seed=1, path=tmp_path / "fit.h5", workers=1)
    mean = fit.predict({"x": [0.25, 0.75]}).mean
    np.testing.assert_allclose(mean, np.sin([1.5, 4.5]), atol=0.15)
    again = nsgp.load(tmp_path / "fit.h5").predict(
        {"x": [0.25, 0.75]}, predictor="low_rank_kriging"
    )
    np.testing.assert_array_equal(again.mean, mean)
