"""`Fit.describe` on fits whose draws are set by hand, so that every figure is known."""

import re
import warnings

import numpy as np
import pytest
import tables

import nsgp


def described(values, table=None, noise=0.0, coords=("x", "y"), **options):
    """By the line's first word."""
    model = nsgp.Model(tables.stations() if table is None else table, "z", list(coords), **options)
    fit, rng = tables.laplace(model, 40), np.random.default_rng(0)
    for name, value in values.items():
        shape = fit.draws[name].shape
        fit.draws[name] = np.broadcast_to(value, shape) + noise * rng.normal(size=shape)
    return lines_of(fit)


def lines_of(fit):
    lines = fit.describe().replace("\n  ", " ").splitlines()
    return {re.match(r"\W*(\w+)", line)[1]: line for line in lines}


def numbers(text):
    return [float(x) for x in re.findall(r"\d+(?:\.\d+)?", text)]


def test_ranges_are_not_squared_and_are_in_the_datas_units():
    table = tables.stations().assign(x=lambda t: 1000 * t.x, y=lambda t: 1000 * t.y)
    lines = described({"sd": 2.5, "nugget": 0.25, "anisotropy.squared_range": 250.0**2}, table)
    assert lines["Range"] == "Range (in the units of x, y): 250. It cannot vary in this model."
    assert lines["SD"] == "SD: 2.5. It cannot vary in this model." and "0.25" in lines["Nugget"]
    assert "fixed at 0.5" in lines["Smoothness"] and "0.05 at 3 times" in lines["Smoothness"]


def test_a_covariates_effect_has_its_size_and_sign():
    line = described({"sd.coefficients": [0, -0.4]}, sd=nsgp.Linear("elevation"))["SD"]
    ends = tables.stations().elevation.quantile([0.05, 0.95], interpolation="nearest")
    factor = numbers(line.partition("falls by a factor of")[2])[0]
    assert factor == pytest.approx(np.exp(0.4 * np.ptp(ends)), rel=0.01)
    assert "as elevation goes" in line and "With place" not in line


def test_categories_are_named():
    line = described({"mean.coefficients": [0, 3, 1]}, mean=nsgp.Linear("soil"))["Mean"]
    assert line.startswith("Mean: It rises by 3 as soil goes from 'clay' to 'loam'.")


def test_a_covariates_values_keep_the_figures_that_tell_them_apart():
    table = tables.stations().assign(year=2001.0 + np.arange(60) % 3)
    line = described({"mean.coefficients": [0, 1, 5]}, table, mean=nsgp.Linear("C(year)"))["Mean"]
    assert line.startswith("Mean: It rises by 5 as year goes from 2001 to 2003.")


def test_places_are_named():
    line = described({"nugget.coefficients": [-1, 2]}, nugget=nsgp.Linear("x"))["Nugget"]
    low, high = map(float, re.findall(r"near \(x (\S+),", line))
    x = tables.stations().x
    assert (low, high) == pytest.approx((x.min(), x.max()), rel=1e-2)


def test_a_variation_that_is_in_doubt_is_not_reported():
    line = described({"sd.coefficients": [0, 0.3]}, noise=0.5, sd=nsgp.Linear("elevation"))["SD"]
    assert line.endswith("No clear variation.")


def test_the_direction_is_that_of_the_longer_range():
    angle = np.radians(2 * 120)
    shapes = np.log(3) * np.array([np.cos(angle), np.sin(angle)])
    values = {"anisotropy.shape1": shapes[0], "anisotropy.shape2": shapes[1]}
    line = described(values, anisotropy=nsgp.MatrixLog())["Direction"]
    assert "3 times as long at 120 degrees anticlockwise from the x axis" in line


def test_with_a_transform_figures_are_in_the_responses_units():
    table = tables.stations(61).assign(z=lambda t: 100 * np.exp(t.z))
    lines = described({"sd": 0.5}, table, transform="log", outliers=np.zeros(61, bool))
    assert numbers(lines["SD"])[0] == pytest.approx(0.5 * table.z.median(), rel=0.02)
    assert "log" in lines["Transform"]


class Slope(nsgp.ParameterProcess):
    """A plugin: a level, and a slope in whatever `term` makes of the sites."""

    def __init__(self, term):
        self.term = term

    def parameters(self, context):
        return {"b": nsgp.Parameter(nsgp.Normal(0, 0.5), 2)}

    def evaluate(self, values, sites):
        return values["b"][0] + values["b"][1] * self.term(sites)


def test_a_flat_posterior_is_not_taken_for_a_model_that_cannot_vary():
    lines = described({"sd.scales": 0, "sd.weights": 0}, sd=nsgp.Multiscale(levels=1))
    assert lines["SD"].endswith("No clear variation.") and "cannot" not in lines["SD"]
    for name in ("Mean", "Nugget", "Range", "Direction"):
        assert "cannot vary in this model" in lines[name] and "No clear" not in lines[name]
    assert "isotropic" in lines["Direction"]


def test_what_a_plugin_can_do_is_found_from_its_values():
    table = tables.stations().assign(rare=lambda t: 1.0 * (t.index % 3 == 0))

    def line(term):
        return described({"sd.b": 0}, table, sd=Slope(term))["SD"]

    assert line(lambda s: np.ones(len(s))).endswith("It cannot vary in this model.")
    assert "with place in this model, only with rare" in line(lambda s: s.column("rare"))
    assert "cannot" not in line(lambda s: s.coords[:, 0])
    assert "cannot" not in line(lambda s: s.coords[:, 0] * s.column("rare"))


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_fields_that_may_vary_with_time_or_place_alone_say_so():
    table = tables.stations().assign(day=np.arange(60.0) % 12)
    size = nsgp.Multiscale("elevation", levels=0, time_levels=1)
    options = {"anisotropy": nsgp.MatrixLog(size), "sd": nsgp.Multiscale(levels=1)}
    lines = described({}, table, time="day", time_range=3, **options)
    assert "cannot vary with day in this model" in lines["SD"]
    assert "cannot vary in this model" in lines["Direction"]
    assert "isotropic" not in lines["Direction"]
    assert lines["Range"].startswith("Range in time (in the units of day): 3. Fixed by the model")
    text = " ".join(tables.laplace(tables.model(table, time="day", **options)).describe().split())
    assert "cannot vary with place in this model, only with day and elevation." in text


def test_a_constant_direction_on_the_sphere_cannot_vary():
    table = tables.stations().assign(x=lambda t: 20 * t.x, y=lambda t: 30 + 20 * t.y)
    line = described({}, table, geometry="sphere", anisotropy=nsgp.MatrixLog())["Direction"]
    assert "cannot vary in this model" in line


def test_fixed_values_have_no_interval_under_a_learnt_transform():
    table = tables.stations().assign(z=lambda t: np.exp(t.z / 2), error=lambda t: 0.1 + t.x)
    options = {"transform": nsgp.BoxCox(), "anisotropy": nsgp.MatrixLog(nsgp.Fixed(0.04))}
    lines = described({}, table, nugget=0.3, mean=nsgp.Fixed("error"), **options)
    assert "[" in lines["SD"] and "[" in lines["Transform"]
    for name in ("Mean", "Nugget", "Range"):
        assert "[" not in lines[name] and "Fixed by the model" in lines[name]
    assert "0.3 on the transformed scale" in lines["Nugget"] and ": 0.2," in lines["Range"]


def test_a_mean_falls_by_no_more_than_a_positive_response_has():
    table = tables.stations().assign(z=lambda t: np.exp(t.z))
    options = {"transform": "log", "mean": nsgp.Linear("elevation")}
    line = described({"mean.coefficients": [2, -1.5]}, table, **options)["Mean"]
    ends = table.elevation.quantile([0.05, 0.95], interpolation="nearest") - table.elevation.mean()
    expected = np.ptp(np.exp(np.log(table.z).mean() - 1.5 * ends))
    assert numbers(line.partition("falls by")[2])[0] == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("slot", ["mean", "sd"])
@pytest.mark.parametrize("column", ["depth", "x"])
@pytest.mark.parametrize(("top", "height"), [(0.5, 4), (0.75, 4), (0.3, -4)])
def test_both_sides_of_a_hump_are_reported(slot, column, top, height):
    table = tables.stations(101).assign(**{column: np.linspace(0, 1, 101)})
    values = {f"{slot}.coefficients": height * np.array([-(top**2), 2 * top, -1]), "nugget": 1}
    options = {"sd": 0.5} | {slot: nsgp.Linear(f"{column} + I({column}**2)")}
    line = described(values, table, **options)["Mean" if slot == "mean" else "SD"]
    legs = re.findall(rf"(rises|falls) by \D*(\S+) as {column} goes from (\S+) to ([\d.]*\d)", line)
    assert [leg[0] for leg in legs] == ["rises", "falls"][:: np.sign(height)] and "turns" in line
    sizes = 4 * (np.array([0.05, 0.95]) - top) ** 2
    expected = np.column_stack(
        [sizes if slot == "mean" else np.exp(sizes), [0.05, top], [top, 0.95]]
    )
    np.testing.assert_allclose(np.array(legs)[:, 1:].astype(float), expected, rtol=0.01)


def test_a_fitted_spline_turns_where_the_data_do():
    table = tables.stations(150).assign(depth=np.random.default_rng(1).uniform(0, 100, 150))
    table["z"] += 8 * np.exp(-(((table.depth - 30) / 25) ** 2)) - table.elevation
    line = described({}, table, mean=nsgp.Linear("bs(depth, df=4)"))["Mean"]
    assert 22 < float(re.search(r"rises by .*? to (\S+), then turns and falls", line)[1]) < 38


def test_the_side_of_a_hump_that_is_in_doubt_is_left_out():
    table = tables.stations(101).assign(depth=np.linspace(0, 1, 101))
    values = {"sd.coefficients": [0, 3.4, -2]}
    line = described(values, table, sd=nsgp.Linear("depth + I(depth**2)"))["SD"]
    assert "as depth goes from 0.05 to 0.85." in line and "falls" not in line


def test_an_effect_that_depends_on_another_covariate_is_averaged_over_the_sites():
    table = tables.stations(61).assign(a=np.linspace(0, 1, 61), b=lambda t: t.elevation**2)
    line = described({"mean.coefficients": [0, 10]}, table, mean=nsgp.Linear("a:b"))["Mean"]
    size = float(re.search(r"rises by (\S+) as a goes", line)[1])
    assert size == pytest.approx(10 * 0.9 * table.b.mean(), rel=0.01)


class Ellipsoid(nsgp.ParameterProcess):
    """Ranges of 8, 2 and 0.5. The longest plunges 30 degrees towards azimuth 60."""

    matrix = True

    def __init__(self, order):
        self.order = order

    def parameters(self, context):
        return {}

    def evaluate(self, values, sites):
        longest, middle = np.array([0.75, 0.75**0.5 / 2, -0.5]), np.array([0.5, -(0.75**0.5), 0])
        axes = np.array([longest, middle, np.cross(longest, middle)]) @ self.order
        return np.tile(axes.T * [64, 4, 0.25] @ axes, (len(sites), 1, 1))


@pytest.mark.parametrize(
    ("coords", "order"),
    [(["x", "y", "h"], np.eye(3)), (["depth", "y", "x"], [[0, 0, 1], [0, 1, 0], [-1, 0, 0]])],
)
def test_three_dimensions_have_three_ranges_with_their_directions(coords, order):
    table = tables.stations().assign(h=lambda t: t.elevation, depth=lambda t: -t.elevation)
    line = described({}, table, coords=coords, anisotropy=Ellipsoid(np.array(order)))["Direction"]
    assert "Longest: 8, plunging 30 degrees towards azimuth 60," in line
    assert "Middle: 2, horizontal at azimuth 150," in line
    assert "Shortest: 0.5, plunging 60 degrees towards azimuth 240," in line


def test_more_covariates_need_no_more_evaluations():
    def evaluations(count):
        names, calls = [f"c{i}" for i in range(count)], []
        table = tables.stations()
        table[names] = np.random.default_rng(0).normal(size=(60, count))
        sd = Slope(lambda s: calls.append(1) or sum(map(s.column, names)) / count)
        fit = tables.laplace(tables.model(table, sd=sd))
        calls.clear()
        fit.describe()
        return len(calls)

    assert evaluations(8) == evaluations(1) < 40


@pytest.mark.parametrize("refusal", ["error", "nan"])
def test_a_plugin_that_refuses_altered_rows_is_still_described(refusal):
    table = tables.stations()
    known = dict(zip(table.x, table.elevation, strict=True))

    def term(sites):
        same = sites.column("elevation") == [known[x] for x in sites.coords[:, 0]]
        if refusal == "error" and not same.all():
            raise KeyError("no such row")
        return np.where(same, sites.column("elevation"), np.nan)

    line = described({"sd.b": [0, 1]}, table, sd=Slope(term))["SD"]
    assert "-fold" in line and "no covariate's effect is known" in line
    assert "With place" not in line and "cannot vary" not in line


def test_a_transforms_fixed_arguments_are_named():
    table = tables.stations().assign(z=lambda t: np.exp(t.z / 2))

    def line(transform):
        return described({}, table, transform=transform)["Transform"]

    assert "Box-Cox, power fixed at 0.5, shift fixed at 0." in line(nsgp.BoxCox(0.5, 0))
    assert re.search(r"skew \S+ \[.*\], tail fixed at 1\.", line(nsgp.SinhArcsinh(tail=1)))
    assert "with linear tails, lower limit fixed at 0." in line(
        nsgp.SinhArcsinh(linear_tails=True, lower=0)
    )
    assert line(nsgp.BoxCox(1, 0)) == "Transform: none, but predictions are kept at or above 0."
    assert line(nsgp.BoxCox(1, 2)).endswith("at or above -2.")


def test_a_notebook_shows_the_description_and_folds_the_table():
    fit = tables.laplace(nsgp.Model(tables.stations().rename(columns={"z": "<i>"}), "<i>", "x"))
    words, _, folded = fit._repr_html_().partition("<details>")
    assert words == fit.describe()._repr_html_() and "Nugget (an SD): " in words
    assert "<table" in folded and "&lt;i&gt;" in words and "<i>" not in words + folded
    assert "Nugget (an SD)" not in repr(fit)


def test_showing_a_fit_neither_raises_nor_warns():
    troubles = []

    def term(sites):
        for trouble in troubles:
            trouble()
        return sites.column("elevation")

    fit = tables.laplace(tables.model(sd=Slope(term)))
    with warnings.catch_warnings(record=True, action="always") as caught:
        troubles.append(lambda: warnings.warn("odd rows", stacklevel=1))
        assert "SD: " in fit._repr_html_()
        troubles.append(lambda: 1 / 0)
        assert "ZeroDivisionError" in fit._repr_html_() and "<table" in fit._repr_html_()
        troubles.clear()
        fit.draws["sd.b"][0, 0] = np.inf
        assert "SD: not finite" in fit._repr_html_()
        fit.draws = {name: draws[:, :0] for name, draws in fit.draws.items()}
        assert "0 draws" in fit._repr_html_()
    assert not caught
