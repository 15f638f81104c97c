"""Cross-validation, leave-one-out and comparison."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tables
from scipy import stats

import nsgp
from nsgp.mcmc import orchestrator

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


@pytest.mark.parametrize("missing", [[], [3, 40], [58, 59]])
@pytest.mark.filterwarnings("ignore:.*rows are left out")
def test_a_series_of_folds_is_matched_by_index(missing):
    table = tables.stations().set_axis(pd.RangeIndex(1000, 1060))
    table.loc[table.index[missing], "z"] = np.nan
    labels, model = (table.x > 0.5).mask(table.z.isna()), tables.model(table)
    for given in (labels, labels.dropna()):
        with warnings.catch_warnings(action="error", category=nsgp.DataWarning):
            found = validate(model, given.sample(frac=1, random_state=0)).pointwise
        np.testing.assert_array_equal(found.fold, labels.dropna())
    with pytest.warns(nsgp.DataWarning, match="folds.*by position"):
        found = validate(model, labels.set_axis(table.index + 100)).pointwise
    np.testing.assert_array_equal(found.fold, labels.dropna())
    with pytest.raises(ValueError, match="fold label is missing; see row 1005"):
        validate(model, np.ma.masked_array(np.arange(60) % 2, np.arange(60) == 5))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(60),
        pd.Index(np.arange(60) // 2),
        pd.MultiIndex.from_product([["a", "b"], range(30)]),
    ],
    ids=["unique", "repeated", "levels"],
)
def test_compare_pairs_rows_by_index(index):
    table = tables.stations().set_axis(index)
    first, second = (validate(tables.model(table, nugget=nugget)) for nugget in (0.3, 2))
    expected, rows = nsgp.compare([first, second]), second.pointwise
    for same in (rows.sample(frac=1, random_state=0), rows.reset_index(drop=True)):
        pd.testing.assert_frame_equal(
            nsgp.compare([first, replace(second, pointwise=same)]), expected
        )
    for pair in (
        [first, replace(second, pointwise=rows[1:])],
        [replace(first, pointwise=first.pointwise[1:]), second],
    ):
        with pytest.raises(
            ValueError, match=r"^1 and 0 have different responses or rows.*row (0|\(a, 0\))\. "
        ):
            nsgp.compare(pair)


class Grumbling(nsgp.Constant):
    def parameters(self, context):
        if len(context.sites) < 60:
            warnings.warn("the same in every fold", RuntimeWarning, stacklevel=1)
            warnings.warn(
                f"x has a mean of {context.sites.column('x').mean()}",
                nsgp.DataWarning,
                stacklevel=1,
            )
        if len(context.sites) == 30:
            warnings.warn("in one fold", UserWarning, stacklevel=1)
        return super().parameters(context)


def test_warnings_of_folds_arrive_once_wherever_they_run():
    model = tables.model(mean=Grumbling(), sd=nsgp.Constant(nsgp.Uniform(0, 0.2)), nugget=0.1)
    labels, found = np.repeat(["a", "b", "c"], [10, 30, 20]), []
    with ThreadPoolExecutor(3) as threads:
        for where in ({}, {"workers": 2}, {"executor": threads}):
            with warnings.catch_warnings(record=True, action="always") as caught:
                before = (list(warnings.filters), warnings.showwarning)
                validate(model, labels, **where)
                assert (warnings.filters, warnings.showwarning) == before
            found.append([(w.category, str(w.message), w.filename) for w in caught])
    assert found[0] == found[1] == found[2]
    categories, texts, files = zip(*found[0], strict=True)
    assert categories == (RuntimeWarning, nsgp.DataWarning, UserWarning, nsgp.ConvergenceWarning)
    assert texts[0] == "the same in every fold"
    assert texts[2] == "in one fold [fold b; raised in 1 of 3 folds]"
    assert texts[3].count("sd is pressed") == 1
    assert set(files) == {__file__}


def test_folds_take_target_accept():
    model, options = (
        tables.model(tables.stations(20)),
        {"method": "mcmc", "draws": 5, "warmup": 20, "chains": 1},
    )
    found, default = (validate(model, 2, target_accept=t, **options).scores for t in (0.99, None))
    expected = validate(model, 2, samplers=model.plan(target_accept=0.99), **options).scores
    assert found.equals(expected)
    assert not found.equals(default)


def test_an_interrupted_fold_stops_cross_validation(monkeypatch):
    """`sample` returns the draws so far, but a score of them would pass for the model's."""

    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(orchestrator, "_advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        nsgp.cross_validate(tables.model(tables.stations(12)), 2, workers=1, progress=False)


@pytest.mark.filterwarnings("ignore::nsgp.DataWarning")
@pytest.mark.parametrize("dtype", ["int64", "float64", "string", "category"])
def test_folds_may_be_a_column_that_the_model_does_not_read(dtype, tmp_path):
    table = tables.stations(30).assign(hole=np.arange(30) // 10).astype({"hole": dtype})
    table.loc[4, "z"] = np.nan
    model, labels = tables.model(table), table.hole.copy()
    table["hole"] = table.hole.iloc[0]  # the model has its own copy
    expected = validate(model, labels).pointwise
    pd.testing.assert_frame_equal(validate(tables.laplace(model).model, "hole").pointwise, expected)
    with pytest.raises(ValueError, match=r"no column 'holes'\. Did you mean 'hole'"):
        validate(model, "holes")
    tables.laplace(model).save(tmp_path / "a")
    with pytest.raises(ValueError, match=r"a saved one only.*table\['hole'\]"):
        validate(nsgp.load(tmp_path / "a").model, "hole")


def test_folds_may_be_a_covariate_or_a_level_of_the_index():
    table = tables.stations(30).assign(band=np.arange(30) % 2 + 0.5).set_index("soil", append=True)
    model = tables.model(table, nugget=nsgp.Fixed("band"))
    assert set(validate(model, "soil").pointwise.fold) == {"clay", "loam", "sand"}
    assert set(validate(model, "band").pointwise.fold) == {0.5, 1.5}
