"""The data that people really have, under every likelihood, for fitting and predicting."""

import numpy as np
import oracles
import pandas as pd
import pytest
import tables

import nsgp

CLEAN = tables.stations(40).round(2).assign(elevation=lambda t: (100 * t.elevation).round())
CLEAN[["x", "y", "z"]] = (CLEAN[["x", "y", "z"]] * 64).round() / 64  # exact in float32
NEW = CLEAN[:4].assign(x=lambda t: t.x + 1 / 128)


@pytest.fixture(scope="module", params=tables.LIKELIHOODS, ids=repr)
def likelihood(request):
    return request.param


@pytest.fixture(scope="module")
def fit(likelihood):
    def run(table=CLEAN, coords=("x", "y"), response="z", **options):
        options = {"mean": nsgp.Linear("elevation"), "likelihood": likelihood} | options
        return tables.laplace(nsgp.Model(table, response, coords, **options), 5)

    return run


@pytest.fixture(scope="module")
def clean(fit):
    return fit()


def moments(fit, table=NEW, **options):
    p = fit.predict(table, **options)
    assert np.isfinite(fit.predict(table, joint=True, draws=2, **options).draws).all()
    return np.array([p.mean, p.sd])


def spoil(table, column, value, row=2):
    return table.assign(**{column: table[column].where(table.index != row, value)})


def test_missing_responses(fit):
    with pytest.warns(nsgp.DataWarning, match="1 of 40 rows") as caught:
        found = fit(spoil(spoil(CLEAN, "z", np.nan), "x", np.nan))
    assert len(caught) == 1
    np.testing.assert_array_equal(moments(found), moments(fit(CLEAN.drop(2))))


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("column", ["x", "elevation"])
def test_missing_or_infinite_values(fit, clean, column, value):
    with pytest.raises(ValueError, match=f"'{column}'.*row 2"):
        fit(spoil(CLEAN, column, value))
    if column == "elevation" and np.isnan(value):
        with pytest.warns(nsgp.DataWarning, match="'elevation'"):
            mean = clean.predict(spoil(NEW, column, value)).mean
        np.testing.assert_allclose(mean, np.where(NEW.index == 2, np.nan, clean.predict(NEW).mean))
    else:
        with pytest.raises(ValueError, match=f"'{column}'.*row 2"):
            clean.predict(spoil(NEW, column, value))


@pytest.mark.parametrize("gap", [0, 1e-9])
def test_repeated_sites(fit, likelihood, gap):
    table = pd.concat([CLEAN[:6], CLEAN[:3].assign(x=lambda t: t.x + gap, z=lambda t: t.z + 0.3)])
    new = table.iloc[[0, 0, 7]]
    found = fit(table, mean=nsgp.Constant(), sd=1, nugget=0.3, anisotropy=0.1, smoothness=1.5)
    exact = nsgp.Model(table, "z", ["x", "y"], sd=1, nugget=0.3, anisotropy=0.1, smoothness=1.5)
    np.testing.assert_allclose(moments(found, new), moments(tables.laplace(exact, 5), new), 1e-5)
    draws = found.predict(new, joint=True, target="process", seed=1).draws
    np.testing.assert_allclose(draws[:, 0], draws[:, 1], atol=1e-4)
    assert np.isfinite(
        moments(fit(pd.concat([CLEAN, CLEAN.assign(x=CLEAN.x + gap, z=CLEAN.z + 0.1)])))
    ).all()


def strided(table):
    columns = {name: np.repeat(table[name].to_numpy(), 2)[::2] for name in table}
    for values in columns.values():
        values.flags.writeable = False
    return columns


FORMS = {
    "integer": lambda t: t.astype({"elevation": "int16"}),
    "float32": lambda t: t.astype(dict.fromkeys(["x", "y", "z", "elevation"], "float32")),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "strided": strided,
    "shuffled index": lambda t: t.set_axis(t.index[::-1]),
    "duplicated index": lambda t: t.set_axis(t.index // 2),
    "padded text": lambda t: t.assign(
        x=t.x.map(" {}".format), elevation=t.elevation.map("{} ".format)
    ),
    "decimal commas": lambda t: t.assign(y=t.y.map(lambda y: str(y).replace(".", ","))),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_table(fit, clean, form):
    table, new = FORMS[form](CLEAN), FORMS[form](NEW)
    before = pd.DataFrame(table).copy()
    np.testing.assert_array_equal(moments(fit(table), new), moments(clean))
    pd.testing.assert_frame_equal(pd.DataFrame(table), before)


def test_names_with_spaces_and_accents(fit, clean, tmp_path):
    names = {"x": "east (m)", "elevation": "élévation moyenne", "z": "pluie/année"}
    mean = nsgp.Linear("`élévation moyenne`")
    fit(CLEAN.rename(columns=names), ["east (m)", "y"], names["z"], mean=mean).save(tmp_path / "a")
    np.testing.assert_array_equal(
        moments(nsgp.load(tmp_path / "a"), NEW.rename(columns=names)), moments(clean)
    )


@pytest.mark.parametrize("text", [["1,500", "2,250"], ["1.5", "high", "2", "3"]])
def test_doubtful_text(fit, clean, text):
    with pytest.raises(ValueError, match="column 'elevation'"):
        fit(CLEAN.assign(elevation=np.resize(text, 40)))
    with pytest.raises(ValueError, match="column 'elevation'"):
        clean.predict(NEW.assign(elevation=np.resize(text, 4)))


@pytest.mark.parametrize(("shift", "scale"), [(1e8, 1), (0, 1e8), (0, 1e-8)])
def test_units(fit, clean, shift, scale):
    def convert(t):
        return t.assign(x=5e5 + 1024 * t.x, y=5e6 + 1024 * t.y, z=shift + scale * t.z)

    found, expected = moments(fit(convert(CLEAN)), convert(NEW)), moments(clean)
    np.testing.assert_allclose((found - [[shift], [0]]) / scale, expected, atol=2e-3)


LAYOUTS = {
    "one dimension": (CLEAN, ["x"]),
    "collinear": (CLEAN.assign(y=2 * CLEAN.x), ["x", "y"]),
    "flat": (CLEAN.assign(y=0.5), ["x", "y"]),
    "grid": (CLEAN.assign(x=np.arange(40) % 8 / 8, y=np.arange(40) // 8 / 8), ["x", "y"]),
    "fewer sites than neighbours": (CLEAN[:3], ["x", "y"]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(fit, layout):
    found = tables.sample(fit(*LAYOUTS[layout], sd=nsgp.KnotGP(4)).model, 4, warmup=4, chains=1)
    whole = moments(found)
    assert np.isfinite(whole).all()
    np.testing.assert_allclose(moments(found, NEW[:1]), whole[:, :1])
    assert moments(found, NEW[:0]).shape == (2, 0)
    assert found.predict(NEW[:0]).quantile(0.5).shape == (0,)


def test_messages_name_the_cause(fit, clean):
    with pytest.raises(ValueError, match="'z' is constant"):
        fit(CLEAN.assign(z=1.0))
    with pytest.raises(ValueError, match="collinear: 'elevation', 'feet'"):
        fit(CLEAN.assign(feet=3.28 * CLEAN.elevation), sd=nsgp.Linear("elevation + feet + x"))
    with pytest.raises(ValueError, match="'soil' has the category 'peat'"):
        fit(mean=nsgp.Linear("soil")).predict(NEW.assign(soil="peat"))
    with pytest.raises(ValueError, match="no column 'elevation'"):
        fit(CLEAN.drop(columns="elevation"))
    with pytest.raises(ValueError, match="no column 'elevation'"):
        clean.predict(NEW.drop(columns="elevation"))


def test_noise_free_data_are_interpolated(fit):
    mean, sd = moments(fit(nugget=nsgp.Fixed(0)), CLEAN)
    np.testing.assert_allclose(mean, CLEAN.z, atol=1e-7)
    assert sd.max() < 1e-5
    with pytest.raises(ValueError, match="nugget of zero, repeated sites"):
        fit(pd.concat([CLEAN, CLEAN[:1]]), nugget=nsgp.Fixed(0))


def test_known_errors(fit):
    table = CLEAN.assign(error=np.where(CLEAN.index == 0, 1e-4, 0.5))
    found = fit(table, nugget=nsgp.Fixed("error"))
    sd = moments(found, CLEAN[:2], target="process")[1]
    assert sd[0] < 2e-4 < 0.1 < sd[1]
    assert moments(found, NEW.assign(error=9.0))[1].min() > 9


def test_failed_factorisations_are_rejected_and_counted(likelihood):
    table = CLEAN.assign(z=CLEAN.x + CLEAN.y)
    model = tables.model(table, nugget=0, smoothness=np.inf, likelihood=likelihood)
    found = tables.sample(model, 40, samplers="slice")
    assert found.stats["failures"].sum() > 0
    assert "could not be factorised" in "".join(found.diagnose())
    assert all(np.isfinite(values).all() for values in found.draws.values())
    np.testing.assert_allclose(moments(found)[0], NEW.x + NEW.y, atol=0.05)


def test_too_large_is_refused_at_once(clean):
    x, y, z = np.random.default_rng(0).uniform(size=(3, 200_000))
    big = {"x": x, "y": y, "z": z, "elevation": z}
    with pytest.raises(nsgp.TooLargeError, match=r"GB.*SGV"):
        tables.model(big, likelihood="exact")
    with pytest.raises(ValueError, match=r"neighbors=100,000.*10 to 60"):
        tables.model(big, likelihood=nsgp.SGV(100_000))
    with pytest.raises(nsgp.TooLargeError, match=r"GB.*joint=False"):
        clean.predict(big, joint=True, draws=10**6)
    with pytest.raises(nsgp.TooLargeError, match=r"GB.*AdaptiveKriging"):
        clean.predict(big, joint=True, predictor="exact_kriging")
    with pytest.raises(nsgp.TooLargeError, match=r"GB.*thin"):
        clean.model.sample(10**12)


@pytest.mark.parametrize(
    ("slot", "change"),
    [
        ("mean", lambda x: x[:-1]),
        ("sd", lambda x: 0 * x),
        ("sd", lambda x: np.nan * x),
        ("nugget", lambda x: -x),
        ("anisotropy", lambda x: x[:, :1]),
        ("anisotropy", lambda x: -x),
        ("anisotropy", lambda x: x + 5 * (1 - np.eye(2))),
    ],
)
def test_the_lower_layer_checks_its_input(likelihood, slot, change):
    coords, z, fields = oracles.random_problem(12)
    setattr(fields, slot, change(getattr(fields, slot)))
    bound = likelihood.bind(coords)
    for call in (bound.log_density, bound.value_and_grad, lambda _, f: nsgp.covariance(coords, f)):
        with pytest.raises(ValueError, match=slot):
            call(z, fields)


def test_spellings_of_one_category():
    table = CLEAN.assign(soil=np.resize(["l\u00e9ger", "le\u0301ger ", "clay"], 40))
    assert tables.model(table, mean=nsgp.Linear("soil")).data.soil.nunique() == 2
    with pytest.warns(nsgp.DataWarning, match=r"'Clay\.' and 'clay'"):
        tables.model(spoil(table, "soil", "Clay."), mean=nsgp.Linear("soil"))
