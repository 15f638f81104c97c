"""Cross-validation, leave-one-out and comparison."""

import numpy as np
import pytest
import tables
from scipy import stats

import nsgp

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


def validate(model, folds=3, **options):
    defaults = {"method": "laplace", "draws": 30, "seed": 1, "workers": 1, "progress": False}
    return nsgp.cross_validate(model, folds, **(defaults | options))


def test_loo_matches_the_closed_form():
    table = tables.stations(25)
    model = tables.model(
        table, mean=nsgp.Linear("elevation", nsgp.Normal(0, 3)), sd=1, nugget=0.4, anisotropy=0.09
    )
    rows = tables.laplace(model, 4000).loo(draws=4000).pointwise
    coords, design = table[["x", "y"]].to_numpy(), np.column_stack([np.ones(25), table.elevation])
    matrix = np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1) / 0.3)
    matrix += 0.16 * np.eye(25) + 9 * design @ design.T
    for i, rest in enumerate(~np.eye(25, dtype=bool)):
        weights = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[rest, i])
        exact = stats.norm(
            weights @ table.z[rest], (matrix[i, i] - weights @ matrix[rest, i]) ** 0.5
        )
        found = rows.loc[i, ["mean", "sd", "log_score", "pit"]]
        expected = [exact.mean(), exact.std(), -exact.logpdf(table.z[i]), exact.cdf(table.z[i])]
        np.testing.assert_allclose(found, expected, atol=0.06)


def test_loo_matches_refitting():
    model = tables.model(
        tables.stations(14),
        mean=nsgp.Constant(nsgp.Normal(0, 5)),
        sd=nsgp.Constant(nsgp.LogNormal()),
        nugget=0.5,
        anisotropy=0.09,
    )
    loo = tables.sample(model, 500, warmup=50).loo()
    refit = validate(model, np.arange(14), method="mcmc", draws=150, warmup=30, chains=1)
    np.testing.assert_allclose(loo.scores[:4], refit.scores[:4], rtol=0.05)


def test_a_fold_learns_nothing_from_its_own_responses():
    table, labels = tables.stations(), np.array(["a", "b", "c"] * 20)
    first, second = (
        validate(tables.model(t, sd=nsgp.KnotGP(4)), labels).pointwise
        for t in (table, table.assign(z=table.z + 100 * (labels == "a")))
    )
    same = (first[["mean", "sd"]] == second[["mean", "sd"]]).all(axis=1)
    np.testing.assert_array_equal(same, labels == "a")


def test_folds():
    table = tables.stations().set_axis(np.arange(60) // 2)
    result = validate(tables.model(table), 2, blocked=True)
    assert result.pointwise.index.equals(table.index)
    assert list(result.fold_scores.rows) == [30, 30]
    np.testing.assert_allclose(result.fold_scores.crps.mean(), result.scores.crps)
    left, right = (table[result.pointwise.fold.to_numpy() == fold] for fold in (0, 1))
    assert left.x.max() < right.x.min() or left.y.max() < right.y.min()
    with pytest.raises(ValueError, match="each of 60 rows"):
        validate(tables.model(), [0, 1])


def test_compare_ranks_and_gives_errors():
    models = {"plain": tables.model(), "true": tables.model(mean=nsgp.Linear("elevation"))}
    fits = {name: tables.laplace(model, 200) for name, model in models.items()}
    table = nsgp.compare(fits)
    assert list(table.index) == ["true", "plain"]
    gaps = fits["plain"].loo().pointwise.log_score - fits["true"].loo().pointwise.log_score
    np.testing.assert_allclose(table.iloc[1, 1:3], [gaps.mean(), gaps.sem()])
    with pytest.raises(ValueError, match="different folds"):
        nsgp.compare([validate(models["plain"], seed=seed) for seed in (1, 2)])
    with pytest.raises(ValueError, match="different responses"):
        nsgp.compare([fits["true"], tables.laplace(tables.model(tables.stations(seed=9)), 50)])
