"""`SpatialRegressor` is `Model.auto` under scikit-learn's conventions."""

import pickle
import subprocess
import sys

import geopandas
import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

import nsgp
from nsgp.automatic.redundancy import informative_columns
from nsgp.sklearn import SpatialRegressor

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
# The default model costs several times as much, however few the rows.
STATIONARY = {"sd": "constant", "nugget": "constant", "anisotropy": "isotropic"}
STATIONARY |= {"smoothness": 0.5, "transform": None, "outliers": None}
XY = ["x", "y"]


def quick(coords=XY, options=None, **keywords):
    keywords = {"draws": 4, "random_state": 0} | keywords
    return SpatialRegressor(coords, options=STATIONARY | (options or {}), **keywords)


def survey(rows, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(rows, 3)), columns=["height", "x", "y"])
    X["soil"] = rng.choice(["clay", "peat", "sand"], rows)
    z = np.sin(5 * X.x) * np.cos(4 * X.y) + 2 * X.height + (X.soil == "peat")
    return X, (z + 0.1 * rng.normal(size=rows)).rename("zinc")


X, Z = survey(40)
NEW, TRUTH = survey(12, seed=1)


def located(table, crs="EPSG:28992"):
    points = geopandas.points_from_xy(180_000 + 1000 * table.x, 330_000 + 1000 * table.y)
    return geopandas.GeoDataFrame(table[["height"]], geometry=points, crs="EPSG:28992").to_crs(crs)


@pytest.fixture(scope="module")
def fitted():
    return SpatialRegressor(XY, draws=100, random_state=3).fit(X, Z)


@pytest.fixture(scope="module")
def plain():
    """What `quick` predicts from the tidy table."""
    return quick().fit(X, Z).predict(NEW)


# No check is expected to fail, as docs/scikit-learn.md says.
@estimator_checks.parametrize_with_checks([quick(None)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", ["fit2d_1sample", "fit2d_1feature", "regressors_int"])
def test_the_default_model_passes_the_checks_on_awkward_data(name):
    getattr(estimator_checks, f"check_{name}")("SpatialRegressor", SpatialRegressor())


def test_column_names_are_checked_as_scikit_learn_does():
    estimator_checks.check_dataframe_column_names_consistency("SpatialRegressor", quick([0, 1]))


def test_it_is_model_auto_with_the_other_columns_as_covariates(fitted):
    model = nsgp.Model.auto(X.assign(zinc=Z), "zinc", XY, ["height", "soil"])
    expected = model.approximate(100, seed=3).predict(NEW)
    np.testing.assert_allclose(fitted.predict(NEW, return_std=True), [expected.mean, expected.sd])
    assert (fitted.coords_, fitted.covariates_) == (XY, ["height", "soil"])
    assert isinstance(fitted.fit_, nsgp.Fit) and fitted.score(NEW, TRUTH) > 0.8


def test_samples_are_joint_and_have_the_predicted_moments(fitted):
    far = pd.DataFrame({"height": 0.5, "x": [1.5, 1.501, -0.5], "y": 0.5, "soil": "clay"})
    mean, sd = fitted.predict(far, return_std=True)
    samples = fitted.sample_y(far, 400)
    assert samples.shape == (3, 400)
    assert np.all(np.abs(samples.mean(axis=1) - mean) < 4 * sd / np.sqrt(400))
    np.testing.assert_allclose(samples.std(axis=1), sd, rtol=0.2)
    near, apart = np.corrcoef(samples)[0, 1:]
    assert near > 0.7 and abs(apart) < 0.4


def test_samples_follow_their_random_state(fitted):
    first = fitted.sample_y(NEW)
    assert first.shape == (12, 1) and np.array_equal(first, fitted.sample_y(NEW, 1, 0))
    state = np.random.RandomState(0)
    one, two = (fitted.sample_y(NEW, random_state=state) for _ in range(2))
    assert np.array_equal(one, fitted.sample_y(NEW, random_state=np.random.RandomState(0)))
    assert not np.any(one == two) and not np.any(first == fitted.sample_y(NEW, random_state=None))


def test_a_fit_follows_its_random_state_and_then_always_predicts_the_same():
    states = np.random.RandomState(1), np.random.RandomState(1), None
    one, two, other = (quick(random_state=state).fit(X, Z) for state in states)
    assert np.array_equal(one.predict(NEW), two.predict(NEW))
    assert np.array_equal(other.predict(NEW), other.predict(NEW))
    assert not np.array_equal(one.predict(NEW), other.predict(NEW))


def test_beyond_exact_kriging_a_row_is_predicted_alike_in_any_company():
    regressor, new = quick().fit(*survey(300)), survey(200, seed=2)[0]
    assert isinstance(regressor.fit_.model.likelihood, nsgp.NNGP)
    whole = np.array(regressor.predict(new, return_std=True))
    for rows in [7], np.arange(200)[::-3]:
        np.testing.assert_allclose(regressor.predict(new.iloc[rows], True), whole[:, rows])


def test_a_pickle_predicts_the_same_and_a_clone_is_unfitted(fitted):
    assert np.array_equal(pickle.loads(pickle.dumps(fitted)).predict(NEW), fitted.predict(NEW))
    with pytest.raises(NotFittedError):
        clone(fitted).sample_y(NEW)


@pytest.mark.parametrize(
    "names",
    [["zinc", "x", "y", "zinc_"], ["log(x)", "east (m)", "class", "soil type"], [3, 2, 1, 0]],
)
def test_names_and_indexes_do_not_matter(plain, names):
    table = X.set_axis(names, axis=1).set_axis([0] * 40)
    before = table.copy()
    regressor = quick([1, 2]).fit(table, Z.set_axis(range(39, -1, -1)))
    np.testing.assert_allclose(regressor.predict(NEW.set_axis(names, axis=1)), plain)
    assert table.equals(before)


def test_rows_are_paired_by_position_even_if_the_labels_could_be_matched(plain):
    regressor = quick().fit(X, Z.set_axis(range(39, -1, -1)).rename("y"))
    np.testing.assert_allclose(regressor.predict(NEW), plain)


def test_an_array_has_its_coordinates_first_and_may_hold_text(plain):
    order = [*XY, "height", "soil"]
    regressor = quick(None).fit(X[order].to_numpy(), list(Z))
    np.testing.assert_allclose(regressor.predict(NEW[order].to_numpy()), plain)
    assert (regressor.coords_, regressor.covariates_) == (["x0", "x1"], ["x2", "x3"])


def test_a_pipeline_may_encode_every_category_and_scale_covariates():
    steps = (OneHotEncoder(sparse_output=False), ["soil"]), (StandardScaler(), ["height"])
    columns = make_column_transformer(
        *steps, remainder="passthrough", verbose_feature_names_out=False
    )
    with pytest.raises(ValueError, match=r"no column names.*set_output"):
        make_pipeline(columns, quick()).fit(X, Z)
    by_position = make_pipeline(columns, quick([-2, -1], draws=50)).fit(X, Z).predict(NEW)
    pipeline = make_pipeline(columns, quick(draws=50)).set_output(transform="pandas").fit(X, Z)
    assert pipeline[-1].covariates_ == ["soil_clay", "soil_peat", "height"]
    mean, sd = pipeline.predict(NEW, return_std=True)
    np.testing.assert_allclose(mean, by_position)
    assert np.all(np.abs(mean - quick(draws=50).fit(X, Z).predict(NEW)) < sd / 2)


def test_only_redundant_columns_are_left_out():
    table = X.assign(one=1.0, kind="a", wet=X.soil == "peat", sum=1e6 + X.x + X.y, text=X.y * 7)
    table = table.astype({"text": str}).assign(day=pd.date_range("2020", periods=40))
    table.insert(0, "firm", pd.Categorical(np.where(X.soil == "clay", "yes", "no")))
    assert informative_columns(table) == ["height", "x", "y", "soil", "day"]
    assert informative_columns(table[["one", "height", "x", "y"]][:2]) == ["height", "x", "y"]


def test_cross_validation_matches_fits_by_hand_and_prints_nothing(capsys, monkeypatch):
    monkeypatch.setattr("nsgp.machine.progress._QUIET_SECONDS", 0)
    folds = KFold(2, shuffle=True, random_state=0)
    by_hand = [
        quick().fit(X.iloc[known], Z[known]).score(X.iloc[held], Z[held])
        for known, held in folds.split(X)
    ]
    np.testing.assert_allclose(cross_val_score(quick(), X, Z, cv=folds), by_hand)
    assert capsys.readouterr() == ("", "")


def test_a_search_in_two_jobs_finds_that_covariates_help():
    grid = {"options": [STATIONARY | {"covariates": [], "mean": nsgp.Constant()}, STATIONARY]}
    with joblib.parallel_config(backend="threading"):  # processes take seconds to start
        search = GridSearchCV(quick(), grid, cv=2, n_jobs=2, error_score="raise").fit(X, Z)
    assert search.best_estimator_.covariates_ == ["height", "soil"]


def test_columns_with_other_roles_are_not_covariates():
    table = X.assign(day=pd.date_range("2020", periods=40), area=1 + X.y, error=0.1 + X.x / 10)
    family, counts = nsgp.Poisson("area"), np.round(np.exp(Z))
    regressor = quick(time="day", family=family, options={"nugget": nsgp.Fixed("error")})
    regressor = clone(regressor).fit(table, counts)
    assert regressor.covariates_ == ["height", "soil"]
    assert "time_range.constant" in regressor.fit_.model.priors
    doubled = regressor.predict(table.assign(area=2 * table.area))
    np.testing.assert_allclose(doubled, 2 * regressor.predict(table), rtol=1e-3)
    with pytest.raises(ValueError, match="infinite values in column 'area'"):
        regressor.predict(table.assign(area=np.nan))


def test_a_geometry_gives_the_coordinates_and_is_reprojected():
    regressor = quick(None).fit(located(X), Z)
    expected = nsgp.Model.auto(located(X).assign(z=Z), "z", covariates="height", **STATIONARY)
    expected = expected.approximate(4, seed=0).predict(located(NEW)).mean
    assert (regressor.coords_, regressor.covariates_) == (None, ["height"])
    np.testing.assert_allclose(regressor.predict(located(NEW, "EPSG:4326")), expected, atol=1e-3)
    with pytest.raises(ValueError, match="X has no geometry"):
        regressor.predict(NEW[["height"]])
    columns = make_column_transformer((StandardScaler(), ["height"]), remainder="passthrough")
    with pytest.raises(ValueError, match=r"lost their CRS.*set_output"):
        make_pipeline(columns, quick(None)).fit(located(X), Z)
    pipeline = make_pipeline(columns, quick(None)).set_output(transform="pandas")
    found = pipeline.fit(located(X), Z).predict(located(NEW, "EPSG:4326"))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_geographic_geometry_alone_is_fitted_on_the_sphere():
    points = located(X, "EPSG:4326").geometry
    regressor = quick(None).fit(points, Z)
    table = pd.DataFrame({"lon": points.x, "lat": points.y})
    expected = quick(None, geometry="sphere").fit(table, Z).predict(table)
    np.testing.assert_allclose(regressor.predict(points), expected)


def test_neither_a_geometry_nor_its_coordinates_are_covariates(plain):
    table = geopandas.GeoDataFrame(X, geometry=geopandas.points_from_xy(X.x, X.y), crs=28992)
    table["plot"] = table.buffer(1)
    assert quick(None).fit(table, Z).covariates_ == ["height", "soil"]
    np.testing.assert_allclose(quick().fit(table, Z).predict(NEW), plain)


@pytest.mark.parametrize(
    ("regressor", "table", "error", "message"),
    [
        (quick(None), X, ValueError, "say which of its columns are the coordinates"),
        (quick(["X", "y"]), X, ValueError, "Did you mean 'x'"),
        (quick(), X.add_prefix("remainder__"), ValueError, "Use 'remainder__x'"),
        (quick([0, 4]), X, ValueError, "column 4, but X has n_features = 4"),
        (quick([0.0, 1.0]), X, TypeError, "names or positions"),
        (quick(), X.assign(soil=X.soil.where(X.index != 5)), ValueError, "'soil'; see row 5"),
        (quick(), X.set_axis(["x", "x", "y", "soil"], axis=1), ValueError, "several columns"),
        (quick(), X[:30], ValueError, "inconsistent numbers of samples"),
        (quick(options={"smoothnes": 1}), X, TypeError, "Did you mean 'smoothness'"),
        (quick(options={"time": "height"}), X, TypeError, r"SpatialRegressor\(time=...\)"),
        (SpatialRegressor(XY, options="fast"), X, TypeError, "options must be a dict"),
        (quick(draws=0), X, ValueError, "draws must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(regressor, table, error, message):
    with pytest.raises(error, match=message):
        regressor.fit(table, Z)


def test_a_failed_fit_does_not_leave_the_last_one_behind(fitted):
    regressor = pickle.loads(pickle.dumps(fitted))
    with pytest.raises(ValueError, match="constant"):
        regressor.fit(X[[*XY, "height"]], np.ones(40))
    with pytest.raises(NotFittedError):
        regressor.predict(NEW[[*XY, "height"]])


def test_without_scikit_learn_only_this_module_fails_and_says_what_to_install():
    script = "import sys; sys.modules['sklearn'] = None; from nsgp import *; print('imported')\n"
    script += "import nsgp; nsgp.sklearn"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["imported"] and 'pip install "nsgp[sklearn]"' in done.stderr
