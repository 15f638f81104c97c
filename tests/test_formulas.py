"""Formulas: what they mean, that no row depends on another, and that a file's are never run."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import formulaic
import h5py
import numpy as np
import pandas as pd
import pytest
import tables

import nsgp

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")
HERE = Path(__file__).parent
TABLE = tables.stations().assign(
    h=lambda t: np.exp(t.elevation / 3),
    zone=pd.Categorical(np.arange(60) // 7 % 3),
    wet=pd.Categorical(np.arange(60) % 4 == 0),
    high=lambda t: t.h > 1,
    pair=np.where(np.arange(60) == 21, 20, np.arange(60)),
    soil_depth=lambda t: t.y**2,
    **{"soil depth": lambda t: t.x * t.h, "\u00b5g": lambda t: t.h + 1},
)
H, ZONE, DEPTH = TABLE.h, TABLE.zone.astype(int), TABLE["soil depth"]


class Recorded(nsgp.Linear):
    """Keeps the design of the sites that it was last evaluated at."""

    designs = []  # noqa: RUF012

    def evaluate(self, values, sites):
        self.designs[:] = [sites.design(self.formula), sites.terms(self.formula)]
        return super().evaluate(values, sites)


def design(formula, new=None, table=TABLE):
    """The design and its terms, at the training rows or at `new`."""
    model = tables.model(table, mean=Recorded(formula))
    draws = model.log_posterior().constrain(np.zeros((1, 1, model.log_posterior().size)))
    nsgp.Fit(model, draws, {}).fields(new)
    return Recorded.designs


@pytest.mark.parametrize(
    "formula",
    [
        "soil * h + x:y - 1",
        "~ (x + y + h)**2 + soil / soil_depth",
        "2:h + {x * y} + Q('soil depth')",
        "bs(h, df=5) + cr(x, df=3, constraints='center') + poly(y, 2):soil",
        "C(soil, contr.helmert) + C(h > 1, Sum) + scale(log(`soil depth`), ddof=0)",
        "C(soil, [[1, 0], [0, 1], [-1, -1]]) + np.clip(h, 0.9, None)",
        "I(h.apply(lambda h: h**2)) + I(soil.isin(['clay'])) + np.column_stack([x, y])",
        "I(h * np.ones(len(h))) + I(poly(x, 3)[:, 1]) + np.maximum(*[x, y])",
    ],
)
def test_formulas_mean_what_they_do_in_formulaic(formula):
    expected = formulaic.model_matrix(formula, TABLE, context={})
    found, terms = design(formula)
    assert terms == list(expected.columns)
    np.testing.assert_allclose(found, expected.to_numpy(float), atol=1e-12)
    np.testing.assert_allclose(design(formula, TABLE[7:8])[0], found[7:8], atol=1e-12)


MEANINGS = {
    "I(center(h) * center(h))": (H - H.mean()) ** 2,
    "center(center(h) ** 2)": (H - H.mean()) ** 2 - H.var(ddof=0),
    "soil_depth + scale(`soil depth`)": (DEPTH - DEPTH.mean()) / DEPTH.std(),
    "I(`soil depth` * soil_depth)": DEPTH * TABLE.y**2,
    "I(h - np.mean(h))": H - H.mean(),
    "I((h - h.min()) / (h.max() - h.min()))": (H - H.min()) / np.ptp(H),
    "I(h.clip(upper=h.quantile(0.3)))": np.minimum(H, np.quantile(H, 0.3)),
    "np.digitize(h, np.quantile(h, [0.3, 0.6]))": (H.rank() > 18) * 1 + (H.rank() > 36),
    "I(h > np.median(h[x > 0.5]))": H.gt(H[TABLE.x > 0.5].median()),
    "I(h / len(h))": H / 60,
    "exp10(h)": 10**H,
    "sqrt(h)": H**0.5,
    "log(\u00b5g)": np.log(H + 1),
    "I(zone == 1)": ZONE == 1,
    "I(zone == '1')": ZONE == 1,
    "I(1.0 != zone)": ZONE != 1,
    "I(zone >= 1)": ZONE >= 1,
    "I(wet == True)": TABLE.wet.astype(bool),
    "I(zone.isin([0, 2]))": ZONE != 1,
    "np.isin(zone, [2])": ZONE == 2,
    "I(~high & (x > 0.3))": (H <= 1) & (TABLE.x > 0.3),
    "np.where(h > 1, 'high', 'low')": H <= 1,
    "C(zone, Treatment(2))": ZONE == 1,
    "C(zone, levels=[2, 1, 0])": ZONE == 0,
}


@pytest.mark.parametrize("formula", MEANINGS)
def test_a_row_has_its_value_whichever_rows_come_with_it(formula):
    expected = np.asarray(MEANINGS[formula], float)
    for rows in (np.arange(60), [9], [40, 3, 3, 17]):
        found = design(formula, TABLE.iloc[rows])[0][:, -1]
        np.testing.assert_allclose(found, expected[rows], atol=1e-12)


@pytest.mark.parametrize(
    "formula", ["I(h.rank())", "np.cumsum(h)", "I(h.groupby(pair).transform('max'))"]
)
def test_other_dependence_on_rows_has_values_at_the_training_rows_only(formula):
    expected = formulaic.model_matrix(formula, TABLE, context={}).to_numpy()
    with pytest.warns(nsgp.DataWarning, match="cannot predict at new sites"):
        np.testing.assert_array_equal(design(formula, TABLE.iloc[[8, 2]])[0], expected[[8, 2]])
        with pytest.raises(
            ValueError, match=r"value of .*h.* at one row depends on the other rows"
        ):
            design(formula, TABLE[:5].assign(x=0.5))


@pytest.mark.parametrize(
    ("formula", "new", "cause"),
    [
        ("C(np.floor(x * 2))", TABLE.assign(x=1.2), "category 2, which the training data"),
        ("C(soil, levels=['clay', 'sand'])", None, "category 'loam'"),
        ("I(soil == 1)", None, "compares the categories"),
        ("I(h == '1')", None, "compares numbers"),
        ("z ~ h", None, "only the right-hand side"),
        ("root(h)", None, "no function 'root'"),
        ("np.mean(h)", None, "not a value for each of 60 rows"),
    ],
)
def test_mistakes_are_named(formula, new, cause):
    with pytest.raises(ValueError, match=cause):
        design(formula, new)


def test_a_misspelt_category_is_noticed():
    with pytest.warns(nsgp.DataWarning, match="'Clay' is none of"):
        design("I(h + (soil == 'Clay'))")


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    fit = tables.laplace(tables.model(TABLE, mean=nsgp.Linear("scale(x) * scale(y)")))
    expected, callers, enter = fit.fields(TABLE).mean, set(), warnings.catch_warnings.__enter__

    def watched(self):
        callers.add(sys._getframe(1).f_globals["__name__"].partition(".")[0])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    with ThreadPoolExecutor(4) as threads:
        for found in threads.map(lambda _: fit.fields(TABLE).mean, range(8)):
            np.testing.assert_array_equal(found, expected)
    assert not callers & {"nsgp", "formulaic"}


def prior_of_the_mean(table, formula):
    """Its mean and covariance at the training rows, from the linear map u -> field."""
    model = tables.model(table, mean=nsgp.Linear(formula), sd=1, nugget=1, anisotropy=1)
    size = model.log_posterior().size
    draws = model.log_posterior().constrain(np.eye(size + 1, size, k=-1)[None])
    centre, *moved = nsgp.Fit(model, draws, {}).fields().mean[0]
    return centre, (moved - centre).T @ (moved - centre)


@pytest.mark.parametrize(
    "formula",
    [
        "x + y + x:y",
        "x * y * h",
        "I(y**2) + y + I(x * y) + x + I(x**2)",
        "y + I(y**2) + I(y**3)",
        "poly(y, 2, raw=True) * soil",
        "0 + soil + x + y + x:y",
        "0 + soil + soil:x",
        "0 + bs(h, df=5, include_intercept=True) + y",
        "flag * h + flag:other + other",
    ],
)
def test_default_priors_ignore_origins_and_units(formula):
    table = TABLE.assign(flag=np.arange(60) % 5 == 0, other=np.arange(60) % 2)
    moved = table.assign(
        x=5e5 + 2e4 * table.x,
        y=5e6 + 2e4 * table.y,
        h=273.15 - 1.8 * table.h,
        flag=1 + 100 * table.flag,
        other=table.other + 1,
    )
    expected, found = (prior_of_the_mean(each, formula) for each in (table, moved))
    for one, other in zip(expected, found, strict=True):
        np.testing.assert_allclose(other, one, atol=1e-5 * np.abs(one).max())


def test_default_priors_are_as_the_manual_says():
    spread, sand = 3 * TABLE.z.std(ddof=0), (TABLE.soil == "sand").to_numpy()
    centre, covariance = prior_of_the_mean(TABLE, "h + I(soil == 'sand')")
    columns = np.array([np.ones(60), (H - H.mean()) / H.std(ddof=0), sand - sand.mean()])
    np.testing.assert_allclose(centre, TABLE.z.mean())
    np.testing.assert_allclose(covariance, spread**2 * columns.T @ columns)


def test_a_covariance_regression_ignores_origins():
    def ranges(table):
        model = tables.model(table, anisotropy=nsgp.CovarianceRegression("h * elevation"))
        u = np.random.default_rng(0).normal(size=(1, 3, model.log_posterior().size))
        return nsgp.Fit(model, model.log_posterior().constrain(u), {}).fields().anisotropy

    moved = TABLE.assign(h=H + 300, elevation=2000 + 500 * TABLE.elevation)
    np.testing.assert_allclose(ranges(moved), ranges(TABLE), atol=1e-8)


def test_powers_that_rounding_has_swamped_are_refused():
    with pytest.raises(ValueError, match=r"collinear.*center\(x\)"):
        design("y + I(y**2) + I(y**3)", table=TABLE.assign(y=5e6 + 100 * TABLE.y))


def with_formula(path, formula):
    """Save a fit, and edit its formula as anyone with h5py can."""
    tables.laplace(tables.model(TABLE, mean=nsgp.Linear("soil + h + `soil depth`"))).save(path)
    with h5py.File(path, "r+") as file:
        text = (
            file["model/json"][...].tobytes().replace(b"soil + h + `soil depth`", formula.encode())
        )
        del file["model/json"]
        file["model"].create_dataset("json", data=np.frombuffer(text, dtype=np.uint8))
    return path


@pytest.mark.parametrize(
    "formula",
    [
        "soil + h + I(x + bool(CODE))",
        "scale(CODE) ~ h",
        "Q(CODE) ~ h",
        "h | CODE",
        "h + Q(CODE)",
        "h + C(soil, levels=[CODE])",
        "h + I(`h` + '`' + CODE + '`')",
        "h + {CODE}",
        "h + (x + y)**CODE",
    ],
)
def test_code_in_a_file_is_not_run(tmp_path, formula):
    marker = tmp_path / "marker"
    code = f"open(bytes({list(bytes(marker))}), chr(119)).close()"
    with pytest.raises(ValueError, match="formula"):
        nsgp.load(with_formula(tmp_path / "fit.h5", formula.replace("CODE", code)))
    assert not marker.exists()


@pytest.mark.parametrize(
    "formula",
    [
        "I(h * 9**9**9**9)",
        "I(h * (1 << 10**11))",
        "I('a' * 10**11)",
        "poly(h, 10**9)",
        "bs(bs(bs(h, df=200), df=200), df=200)",
        "(x + y + h)**999999999",
        "*".join(f"I(h + {i})" for i in range(40)),
        "C(x):C(y):C(h):C(`soil depth`):C(x + h)",
        "I(" + "-" * 20_000 + "h)",
        ":".join(f"C(floor(x) + {i}, levels={list(range(300))})" for i in range(3)),
        ":".join(f"C(h > 1.{i}, {[list(range(500))] * 2})" for i in range(3)),
        "+".join(f"bs(h + {i}, degree=200)" for i in range(50)),
        "+".join(f"bs(h + {i}, df=200)" for i in range(1000)),
        "+".join(":".join(f"C(h > 1.{i}{j})" for j in range(8)) for i in range(20)),
    ],
    ids=range(14),
)
def test_a_file_cannot_ask_for_endless_work(tmp_path, formula):
    with pytest.raises(ValueError, match="formula"):
        nsgp.load(with_formula(tmp_path / "fit.h5", formula))


def test_an_honest_formula_needs_no_trust_and_no_eval(tmp_path, monkeypatch):
    formula = "C(zone, Treatment(1)) + bs(sqrt(h), knots=[1]) + I(center(`soil depth`)**2 * -np.pi)"
    fit = tables.laplace(tables.model(TABLE, mean=nsgp.Linear(formula)))
    fit.save(tmp_path / "fit.h5")
    expected = fit.predict(TABLE[:5]).mean
    monkeypatch.delattr("nsgp.data.formulas.PythonExpression")
    monkeypatch.delattr("formulaic.materializers.base.stateful_eval")
    loaded = nsgp.load(tmp_path / "fit.h5")
    np.testing.assert_array_equal(loaded.predict(TABLE[:5]).mean, expected)
    scores = nsgp.cross_validate(loaded.model, 2, method="laplace", draws=5, seed=1, workers=1)
    assert np.isfinite(scores.scores).all()


def test_fuzzed_formulas_are_refused_or_right():
    command = [sys.executable, HERE / "fuzz_formulas.py", "0", "500"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert min(map(int, done.stdout.split())) > 40


def test_format_1_keeps_its_priors_and_meanings(tmp_path):
    """The release that wrote the file wrote the expected values. Never regenerate either."""
    expected = pd.read_csv(HERE / "data/format1-formulas.csv")
    with pytest.warns(nsgp.DataWarning, match="read '(exp10|I).*' wrongly") as caught:
        nsgp.load(HERE / "data/format1-formulas.h5").save(tmp_path / "again.h5")
        fit = nsgp.load(tmp_path / "again.h5")
    assert len(caught) == 4
    p = fit.predict(expected)
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    posterior = fit.model.log_posterior()
    found = [posterior(np.full(posterior.size, u)) for u in expected.u]
    np.testing.assert_allclose(found, expected.log_posterior, rtol=1e-8)
    assert fit.draws["nugget"].shape == (1, 6)


@pytest.mark.parametrize("name", ["depth`m", "`a` b", "it's (`", "back\\", 'say "`"'])
def test_any_name_can_be_a_covariate(name, tmp_path):
    table = tables.stations(30)
    renamed = table.rename(columns={"elevation": name})
    expected = tables.laplace(tables.model(table, mean=nsgp.Linear("elevation"))).predict().mean
    tables.laplace(tables.model(renamed, mean=nsgp.Linear(f"Q({name!r})"))).save(tmp_path / "a")
    np.testing.assert_allclose(nsgp.load(tmp_path / "a").predict(renamed).mean, expected)
    fit = tables.laplace(nsgp.Model.auto(renamed, "z", ["x", "y"], [name]))
    plain = tables.laplace(nsgp.Model.auto(table, "z", ["x", "y"], ["elevation"]))
    np.testing.assert_allclose(fit.predict(renamed).mean, plain.predict(table).mean)
    assert name in fit.describe()


def test_a_name_with_a_backtick_is_a_formula_by_itself():
    table = tables.stations(30).rename(columns={"elevation": "depth`m"})
    assert "depth`m" in tables.model(table, mean=nsgp.Linear("depth`m")).data


@pytest.mark.parametrize("term", ["C(year)", "C(year, Treatment(2002))", "C(year // 1)"])
def test_whole_levels_are_labelled_as_whole_numbers(term):
    table = tables.stations(30).assign(year=2001 + np.arange(30) % 3)
    fit = tables.laplace(tables.model(table, mean=nsgp.Linear(term)))
    assert any(label.endswith("[T.2003]]") for label in fit.summary().index)
    assert len(fit.predict(table.astype({"year": float}))) == 30
    with pytest.raises(ValueError, match=r"the category 2000(\.5)?, which"):
        fit.predict(table.assign(year=2000.5))


def names(stem, count, operator="+"):
    return operator.join(f"{stem}{i}" for i in range(count))


@pytest.mark.parametrize(
    "formula",
    [
        *(f"({names('a', 1400)}){x}({names('b', 1400)})" for x in ("/", " %in% ", ":", "*")),
        *(names("a", 2600, x) for x in "+-:/"),
        f"({names('a', 500, ':')}+b)**14",
    ],
    ids=range(9),
)
def test_no_operator_in_a_file_is_expanded_before_its_work_is_bounded(formula, monkeypatch):
    from nsgp.data.formulas import Formula, UnsafeFormula

    monkeypatch.setattr(formulaic, "Formula", None)
    with pytest.raises(UnsafeFormula, match=r"so many terms or factors|products of terms"):
        Formula(formula, (), trusted=False, format1=False)


def test_a_category_with_too_many_levels_is_refused_while_one_design_would_still_fit(monkeypatch):
    monkeypatch.setattr("nsgp.common.arguments.memory_limit", lambda: 2 * 10**8)
    x, y, z = np.random.default_rng(0).random((3, 5000))
    table = pd.DataFrame({"x": x, "y": y, "z": z, "haul": [f"h{i // 3}" for i in range(5000)]})
    with pytest.raises(nsgp.TooLargeError, match=r"1,667 columns.*nsgp\.Groups"):
        tables.model(table, mean=nsgp.Linear("haul"))
