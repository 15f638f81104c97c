"""A family's response and columns are read rightly, or refused with the column and a row."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import tables

import nsgp
from nsgp.posterior.problem import problem_of
from nsgp.predictive.site_values import SiteValues

pytestmark = pytest.mark.filterwarnings("error::nsgp.DataWarning")

N = 40
TRUTH = np.arange(N) % 3 == 1
TABLE = (
    tables.stations(N)
    .assign(count=np.arange(N) % 7, n=10 + np.arange(N) % 4, low=TRUTH, high=False)
    .set_axis([f"s{i}" for i in range(N)])
)
BINARY, TRIALS, POISSON = nsgp.Binomial(), nsgp.Binomial("n"), nsgp.Poisson("n")
BELOW = nsgp.Censored(below="low")


def build(family, response="count", table=TABLE, options=None, **columns):
    table = table.assign(**columns) if columns else table
    return nsgp.Model(table, response, ["x", "y"], family=family, **options or {})


def rows_of(model):
    return problem_of(model).observation


def spelt(false, true, dtype=object):
    return pd.Series([true if x else false for x in TRUTH], TABLE.index, dtype=object).astype(dtype)


def spoilt(column, value):
    column = (TABLE[column] if isinstance(column, str) else column).astype(object)
    column["s5"] = value
    return column.infer_objects()


def categories(*order):
    return pd.CategoricalDtype(order)


TEXTS = [object, "str", "string", pd.ArrowDtype(pa.string()), "category"]
TRUTHS = [
    *((False, True, t) for t in (bool, object, "boolean", "bool[pyarrow]", "category")),
    *((0, 1, t) for t in ("u1", "f4", object, "Int64", "Float64", "int8[pyarrow]")),
    *(("FALSE", "TRUE", t) for t in TEXTS),
    (False, True, categories(True, False)),
    (0, 1, categories(1, 0)),
    ("no", "yes", categories("yes", "maybe", "no")),
    (b"N", b"Y", object),
    (b"0", b"1", pd.ArrowDtype(pa.binary())),
    (" f", "T ", object),
    ("0.00", "1.00", object),
    ("0,0", "1,0", object),
]


@pytest.mark.parametrize("spelling", TRUTHS, ids=str)
def test_true_and_false_in_any_form(spelling):
    column = spelt(*spelling)
    np.testing.assert_array_equal(rows_of(build(BINARY, count=column)).y, TRUTH)
    np.testing.assert_array_equal(rows_of(build(BELOW, "z", low=column)).columns["below"], TRUTH)


@pytest.mark.parametrize(
    "spelling",
    [
        *(("absent", "present", t) for t in TEXTS),
        ("absent", "present", categories("present", "absent")),
        ("alive", "Dead", object),
        ("sick", "healthy", categories("sick", "unused", "healthy")),
        ("not detected", "detected", object),
        ("Non-detect", "Detected", "category"),
        ("uninfected", "infected", object),
        ("control", "case", object),
        ("healthy", "diseased", object),
        ("Susceptible", "Infected", object),
        ("nein", "ja", object),
        ("no", "s\u00ed", object),
        ("-", "+", object),
        ("none", "infected", object),
        ("none", "infected", "category"),
        ("F", "M", object),
        (1, 2, "category"),
        (2, 1, categories(2, 1)),
        (b"absent", b"present", object),
    ],
    ids=str,
)
def test_two_categories(spelling):
    rows = rows_of(build(BINARY, count=(column := spelt(*spelling))))
    np.testing.assert_array_equal(rows.y, TRUTH)

    def read(observed):
        return SiteValues(observed.index, True).responses(observed, "observed", rows, "response")

    for observed in (column, spelt(0, 1), spelt(False, True, bool)):
        np.testing.assert_array_equal(read(observed), TRUTH)
    np.testing.assert_array_equal(read(column[TRUTH]), 1)
    np.testing.assert_array_equal(read(column[~TRUTH]), 0)
    with pytest.raises(ValueError, match=r"'other' \(row s5\)"):
        read(spoilt(column, "other"))


def test_a_categorys_case_does_not_matter():
    column = spoilt(spelt("absent", "present"), "Absent ")
    np.testing.assert_array_equal(rows_of(build(BINARY, count=column)).y, TRUTH)


@pytest.mark.parametrize("dtype", ["u1", "f4", "Int64", "int64[pyarrow]", *TEXTS], ids=str)
def test_counts_and_trials_in_any_dtype(dtype):
    rows = rows_of(build(TRIALS, count=TABLE["count"].astype(dtype), n=TABLE.n.astype(dtype)))
    np.testing.assert_array_equal([rows.y, rows.columns["trials"]], TABLE[["count", "n"]].T)


def test_other_kinds_of_table():
    arrays = {name: TABLE[name].to_numpy() for name in ("x", "y", "z")}
    arrays["low"] = np.where(TRUTH, b"T", b"F")
    indexed = TABLE.set_index("low", append=True)
    for table in (arrays, pa.table(arrays), indexed, TABLE.to_records()):
        np.testing.assert_array_equal(rows_of(build(BELOW, "z", table)).side, -1.0 * TRUTH)
    hours = pd.to_timedelta(TABLE.n, "h")
    np.testing.assert_allclose(rows_of(build(POISSON, n=hours)).columns["exposure"], TABLE.n / 24)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, "NA", "", b"NA"], ids=repr)
@pytest.mark.parametrize(
    ("family", "column", "other"),
    [
        (BINARY, spelt(False, True), {}),
        (BINARY, spelt("absent", "present"), {}),
        (POISSON, TABLE["count"], {"n": spoilt("n", 0)}),
        (TRIALS, TABLE["count"], {"n": spoilt("n", "not visited")}),
        (BELOW, TABLE.z, {"low": spoilt("low", "?")}),
    ],
)
def test_a_row_without_a_response_is_left_out_whatever_else_it_holds(family, column, other, gap):
    with pytest.warns(nsgp.DataWarning, match=r"1 of 40 rows.*row s5"):
        found = rows_of(build(family, count=spoilt(column, gap), **other))
    expected = rows_of(build(family, table=TABLE.assign(count=column).drop("s5")))
    np.testing.assert_equal([found.y, found.columns], [expected.y, expected.columns])


@pytest.mark.parametrize(
    ("family", "name", "value", "cause"),
    [
        (POISSON, "count", -1, "negative"),
        (nsgp.NegativeBinomial(), "count", 2.5, "whole number"),
        (POISSON, "count", np.inf, "infinite"),
        (POISSON, "count", "many", "numbers"),
        (POISSON, "n", 0, "positive"),
        (POISSON, "n", -0.3, "logarithm"),
        (POISSON, "n", None, "missing"),
        (TRIALS, "count", 99, "more successes than 'n'"),
        (TRIALS, "count", 0.25, "proportion"),
        (TRIALS, "count", -1, "negative"),
        (TRIALS, "n", 0, "at least 1"),
        (TRIALS, "n", 10.5, "whole"),
        (BELOW, "low", "maybe", "true or false"),
        (BELOW, "low", 2, "true or false"),
        (BELOW, "low", None, "true or false in every row"),
        (BELOW, "count", "<0.5", "limit as a plain number"),
        (BELOW, "count", "ND", "limit as a plain number"),
    ],
)
def test_a_bad_value_is_named_with_its_column_and_row(family, name, value, cause):
    with pytest.raises(ValueError, match=f"'{name}'.*row s5") as caught:
        build(family, **{name: spoilt(name, value)})
    assert cause in str(caught.value)


@pytest.mark.parametrize(
    ("pair", "value"),
    [((0, 1), 2), ((0, 1), 0.5), ((0, 1), "?"), (("no", "yes"), "maybe"), (("a", "b"), "c")],
)
def test_a_third_value_in_a_binary_response(pair, value):
    with pytest.raises(ValueError, match=r"'count'.*row s5"):
        build(BINARY, count=spoilt(spelt(*pair), value))


def test_either_limit_alone_but_not_both_in_a_row():
    np.testing.assert_array_equal(rows_of(build(nsgp.Censored(above="low"))).side, TRUTH)
    with pytest.raises(ValueError, match=r"'low' and 'high' are both true.*row s5"):
        build(nsgp.Censored("low", "high"), low=spoilt("low", True), high=spoilt("high", True))


@pytest.mark.parametrize("family", [nsgp.Binomial(10), nsgp.Poisson(2.5), nsgp.Censored(0.5)])
def test_a_number_is_not_a_column(family):
    with pytest.raises(ValueError, match=r"takes the name of a column.*add a column"):
        build(family)


def test_a_column_may_have_a_number_for_its_name_but_not_be_given_as_values():
    assert (
        "trials" in rows_of(build(nsgp.Binomial(3), table=TABLE.rename(columns={"n": 3}))).columns
    )
    with pytest.raises(TypeError, match="name of a column"):
        nsgp.Poisson(TABLE.n)


@pytest.mark.parametrize(
    ("family", "columns"),
    [
        (POISSON, {"count": 0}),
        (TRIALS, {"count": TABLE.n}),
        (BINARY, {"count": True}),
        (BINARY, {"count": "absent"}),
        (BINARY, {"count": spelt("present", "Present")}),
        (BELOW, {"low": True}),
    ],
)
def test_data_that_say_nothing_are_refused(family, columns):
    with pytest.raises(ValueError, match=r"'count'.*nothing to fit"):
        build(family, **columns)


@pytest.mark.parametrize(
    ("family", "formula", "columns"),
    [
        (POISSON, "log(n)", {}),
        (TRIALS, "C(n)", {"n": TABLE.n.astype(str)}),
        (BELOW, "low", {"low": spelt("no", "yes")}),
        (nsgp.Poisson("x"), "1", {}),
    ],
)
def test_a_familys_column_may_be_a_covariate_or_a_coordinate(family, formula, columns):
    options = {"mean": nsgp.Linear(formula)}
    model = build(family, options=options, **columns)
    again = build(family, table=model.data, options=options)
    for each in (model, again):
        np.testing.assert_equal(rows_of(each).columns, rows_of(build(family)).columns)


RAMP = np.arange(N)
FEW = RAMP < 3


@pytest.mark.parametrize(
    ("family", "columns"),
    [
        (POISSON, {"count": np.where(FEW, 500, RAMP)}),
        (POISSON, {"count": np.where(FEW, 0, 5000 + RAMP)}),
        (POISSON, {"count": np.where(FEW, 10**6 * (1 + RAMP), 0)}),
        (POISSON, {"n": np.where(FEW, 3600, 10 + RAMP)}),
        (POISSON, {"n": np.where(FEW, 100_000, 1000 + RAMP)}),
        (TRIALS, {"count": np.where(FEW, 99, RAMP % 5), "n": 100}),
        (BELOW, {"count": np.where(FEW, 0.5, 50 + TABLE.x), "low": FEW}),
        (nsgp.Censored(above="high"), {"count": np.where(FEW, 999, TABLE.z), "high": FEW}),
    ],
)
def test_ordinary_data_get_no_notice(family, columns):
    build(family, **columns)


@pytest.mark.parametrize(
    ("family", "columns"),
    [
        (POISSON, {"count": spoilt("count", 9999)}),
        (POISSON, {"n": spoilt("n", 9999)}),
        (BELOW, {"count": TABLE.z.mask(TRUTH, -9999)}),
        (nsgp.Censored(above="low"), {"count": TABLE.z.mask(TRUTH, -9999)}),
    ],
)
def test_a_missing_value_code_is_still_noticed(family, columns):
    with pytest.warns(nsgp.DataWarning, match="9999.*missing-value code"):
        build(family, **columns)


def test_censored_rows_with_no_limit_are_noticed():
    with pytest.warns(nsgp.DataWarning) as caught:
        build(BELOW, "z", z=TABLE.z.mask(TABLE.index == "s4"))
    assert "'low' marks row s4 as censored" in str(caught[-1].message)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_counts_may_be_whole_but_for_rounding(precision):
    trials = 40 + 7 * np.arange(N)
    shares = (TABLE["count"] / trials).astype(precision)
    assert (shares * trials != TABLE["count"]).any()
    rough = TABLE.assign(count=shares * trials, n=trials * (1 + 1e-15))
    fit = tables.laplace(nsgp.Model(rough, "count", ["x", "y"], family=TRIALS))
    np.testing.assert_array_equal(fit.model.data[["count", "n"]].T, [TABLE["count"], trials])
    found = fit.predict(rough)
    pd.testing.assert_frame_equal(found.scores(rough["count"]), found.scores(TABLE["count"]))
    with pytest.raises(ValueError, match="not a whole number"):
        nsgp.Model(TABLE.assign(count=TABLE["count"] + 1e-3), "count", ["x", "y"], family=POISSON)
