"""The treed process as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from nsgp_treed import TreedGP, leaf_of
from scipy import stats

import nsgp

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
TREE = "likelihood.tree"


def two_regimes(n=120, seed=0):
    """Quiet to the left of x = 0.6, and noisy to its right, about one mean."""
    x, y = (rng := np.random.default_rng(seed)).uniform(size=(2, n))
    z = 0.3 * np.sin(3 * y) + rng.normal(0, np.where(x > 0.6, 1.0, 0.05))
    return pd.DataFrame({"x": x, "y": y, "z": z})


def model(table=None, likelihood="treed_gp", **options):
    table = two_regimes() if table is None else table
    return nsgp.Model(table, "z", ["x", "y"], likelihood=likelihood, **options)


def sample(model, draws=20, **options):
    defaults = {"warmup": 60, "seed": 1, "progress": False, "workers": 1}
    return model.sample(draws, **(defaults | options))


def test_conforms():
    nsgp.testing.check_likelihood("treed_gp")


def test_finds_a_known_boundary():
    fit = sample(model(two_regimes(200)), 200, warmup=300)
    roots = fit.draws[TREE][:, :, 0]
    assert np.all(roots[..., 0] == 0) and np.abs(roots[..., 1] - 0.6).max() < 0.04
    assert fit.summary().loc[f"{TREE}.leaves", "mean"] < 2.3
    new = two_regimes(600, seed=1).query("abs(x - 0.6) > 0.03")
    p = fit.predict(new, draws=50)
    for side, sd in ((new.x < 0.6, 0.05), (new.x > 0.6, 1.0)):
        assert np.median(p.sd[side]) == pytest.approx(sd, rel=0.3)
        assert 0.88 < np.mean(np.abs(new.z - p.mean)[side] < 1.96 * p.sd[side]) < 0.995


def test_the_first_split_is_already_near_the_boundary():
    roots = sample(model(), 1, warmup=8, chains=20).draws[TREE][:, 0, 0]
    assert np.sum((roots[:, 0] == 0) & (np.abs(roots[:, 1] - 0.6) < 0.12)) >= 14


def test_one_leaf_is_the_stationary_model():
    table = two_regimes(40).assign(z=lambda t: np.sin(5 * t.x) + 0.3 * t.z)
    treed = sample(model(table, TreedGP(a=0, moves=1)), 1500).draws[TREE][:, :, 0]
    usual = sample(model(table, None), 600).draws
    pairs = [(treed[..., 2], usual["mean"])]
    scales = usual["sd"], usual["nugget"], usual["anisotropy.squared_range"] ** 0.5
    pairs += [(np.log(treed[..., 3 + i]), np.log(x)) for i, x in enumerate(scales)]
    for one, other in pairs:  # each has an ESS above 200
        cuts = np.quantile(other, [0.2, 0.5, 0.8])
        np.testing.assert_allclose(
            np.less.outer(one.ravel(), cuts).mean(0), [0.2, 0.5, 0.8], atol=0.12
        )


@pytest.mark.parametrize("options", [{}, {"axis_scale": [2, 0.5]}, {"transform": "sqrt"}], ids=str)
def test_density_and_kriging_are_the_dense_ones_averaged_over_trees(options):
    table = two_regimes(60).assign(z=lambda t: t.z + 4)
    fit, new = sample(model(table, **options), 10), two_regimes(7, seed=1)
    points, z = pd.concat([table, new])[["x", "y"]].to_numpy(), table.z.to_numpy()
    distances, moments = np.linalg.norm(points[:, None] - points, axis=2), []
    jacobian = 0
    if "transform" in options:
        z, jacobian = np.sqrt(z), -np.log(2 * np.sqrt(z)).sum()
    for tree, lp in zip(np.concatenate(fit.draws[TREE]), fit.stats["lp"].flat, strict=True):
        leaves = leaf_of(tree, points / options.get("axis_scale", 1))
        mean, sd, nugget, length = tree[leaves, 2:].T
        matrix = sd**2 * np.exp(-distances / length) * (leaves[:, None] == leaves)
        data = matrix[:60, :60] + np.diag(nugget[:60] ** 2)
        assert lp == pytest.approx(stats.multivariate_normal(mean[:60], data).logpdf(z) + jacobian)
        weights = np.linalg.solve(data, matrix[:60, 60:])
        variance = np.diag(matrix[60:, 60:] - matrix[60:, :60] @ weights)
        moments.append([mean[60:] + (z - mean[:60]) @ weights, variance])
    assert len(set(leaves)) > 1
    (means, variances), p = np.swapaxes(moments, 0, 1), fit.predict(new, target="process")
    np.testing.assert_allclose(p.mean, means.mean(axis=0))
    np.testing.assert_allclose(p.sd**2, variances.mean(axis=0) + means.var(axis=0))
    joint = fit.predict(new, target="process", joint=True, draws=400, seed=1)
    assert np.all(np.abs(joint.mean - p.mean) < 4.5 * p.sd / 20)
    np.testing.assert_allclose(joint.sd, p.sd, rtol=0.25)


OTHERS = {"mean": nsgp.Linear("y"), "smoothness": nsgp.LogNormal(0, 0.3)}


@pytest.mark.parametrize("options", [{}, {"likelihood": TreedGP(leaf_means=False), **OTHERS}])
def test_a_saved_run_resumes_exactly(options, tmp_path):
    m = model(two_regimes(50), **options)
    sample(m, 4, warmup=15, path=tmp_path / "a")
    whole, resumed = sample(m, 12, warmup=15), nsgp.resume(tmp_path / "a", 12, workers=1)
    for name, draws in whole.draws.items():
        np.testing.assert_array_equal(resumed.draws[name], draws)
    np.testing.assert_array_equal(nsgp.load(tmp_path / "a").predict().mean, whole.predict().mean)


def test_one_regression_may_serve_all_leaves():
    table = two_regimes().assign(w=np.random.default_rng(1).normal(size=120))
    table["z"] += 0.5 * table.w
    fit = sample(model(table, TreedGP(leaf_means=False), mean=nsgp.Linear("w")), 40, warmup=150)
    slope = fit.summary().filter(like="[w]", axis=0).iloc[0]
    assert abs(slope["mean"] - 0.5) < 0.03 and slope.sd < 0.015  # one leaf would give 0.06


def test_outliers_sway_nothing():
    table, marked = two_regimes(), np.arange(120) == 5
    fits = [sample(model(table.assign(z=table.z + k * marked), outliers=marked)) for k in (0, 50)]
    np.testing.assert_array_equal(*(fit.draws[TREE] for fit in fits))


def test_a_flat_patch_and_repeated_sites_give_finite_predictions():
    table = two_regimes().round(1).assign(z=lambda t: t.z * (t.x > 0.6))
    fit = sample(model(table), 30, warmup=200)
    p = fit.predict({"x": [0.2, 0.9], "y": [0.5, 0.5]})
    assert abs(p.mean[0]) < 1e-3 and 0 < p.sd[0] < 0.01 and 0.5 < p.sd[1] < 1.5
    assert np.isfinite(fit.stats["lp"]).all()


LEAF = [-1, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("tree", "cause"),
    [
        ([], "a branch does not end in a leaf"),
        ([LEAF, LEAF], "rows after its last leaf"),
        ([[0, 0.5, 0, 0, 0, 0], LEAF], "a branch does not end in a leaf"),
        ([[2, 0.5, 0, 0, 0, 0], LEAF, LEAF], "an axis is neither"),
        ([[0, 0.01, 0, 0, 0, 0], LEAF, LEAF], "fewer than 10 rows"),
        ([[-1, 0, 0, -1, 1, 1]], "sd is not within 8 SDs"),
        ([[-1, 0, 0, 1, 1, 1e30]], "range is not within 8 SDs"),
    ],
)
def test_an_impossible_tree_is_refused(tree, cause):
    with pytest.raises(ValueError, match=cause):
        model().simulate({TREE: tree})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: TreedGP(a=1), "from 0 to below 1"),
        (lambda: TreedGP(b=-1), "at least 0"),
        (lambda: TreedGP(min_rows=2.5), "min_rows must be a whole number"),
        (lambda: TreedGP(sd=nsgp.Gamma(1, 1)), "takes an nsgp.LogNormal prior"),
        (lambda: TreedGP(range=nsgp.LogNormal(0, 100)), "would overflow"),
        (lambda: TreedGP(mean=nsgp.Normal([0, 1], 1)), "one prior for all leaves"),
        (lambda: model(mean=nsgp.Linear("x")), "gives the mean itself"),
        (lambda: model(two_regimes().assign(t=np.arange(120)), time="t"), "takes no time="),
        (lambda: model(two_regimes(300_000)), "A treed process on 300,000 sites needs"),
    ],
)
def test_bad_arguments_are_refused(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()
