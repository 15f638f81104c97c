"""`Fit.describe` on fits whose draws are set by hand, so that every figure is known."""

import re

import numpy as np
import pytest
import tables

import nsgp


def described(values, table=None, noise=0.0, **options):
    """By the line's first word."""
    fit, rng = tables.laplace(tables.model(table, **options), 40), np.random.default_rng(0)
    for name, value in values.items():
        shape = fit.draws[name].shape
        fit.draws[name] = np.broadcast_to(value, shape) + noise * rng.normal(size=shape)
    lines = fit.describe().replace("\n  ", " ").splitlines()
    return {re.match(r"\W*(\w+)", line)[1]: line for line in lines}


def numbers(text):
    return [float(x) for x in re.findall(r"\d+(?:\.\d+)?", text)]


def test_ranges_are_not_squared_and_are_in_the_datas_units():
    table = tables.stations().assign(x=lambda t: 1000 * t.x, y=lambda t: 1000 * t.y)
    lines = described({"sd": 2.5, "nugget": 0.25, "anisotropy.squared_range": 250.0**2}, table)
    assert lines["Range"] == "Range (in the units of x, y): 250. Constant."
    assert lines["SD"] == "SD: 2.5. Constant." and "0.25" in lines["Nugget"]
    assert "fixed at 0.5" in lines["Smoothness"] and "0.05 at 3 times" in lines["Smoothness"]


def test_a_covariates_effect_has_its_size_and_sign():
    line = described({"sd.coefficients": [0, -0.4]}, sd=nsgp.Linear("elevation"))["SD"]
    ends = tables.stations().elevation.quantile([0.05, 0.95], interpolation="nearest")
    factor = numbers(line.partition("falls by a factor of")[2])[0]
    assert factor == pytest.approx(np.exp(0.4 * np.ptp(ends)), rel=0.01)
    assert "as elevation goes" in line and "With place" not in line


def test_categories_are_named():
    line = described({"mean.coefficients": [0, 3, 1]}, mean=nsgp.Linear("soil"))["Mean"]
    assert line == "Mean: It rises by 3 as soil goes from 'clay' to 'loam'."


def test_a_covariates_values_keep_the_figures_that_tell_them_apart():
    table = tables.stations().assign(year=2001.0 + np.arange(60) % 3)
    line = described({"mean.coefficients": [0, 5, 1]}, table, mean=nsgp.Linear("C(year)"))["Mean"]
    assert line == "Mean: It rises by 5 as year goes from 2001 to 2002."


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
