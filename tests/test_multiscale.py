"""`Multiscale` and `MatrixLog` against their formulas."""

import numpy as np
import pandas as pd
import pytest
import tables
from scipy import linalg

import nsgp
from nsgp.posterior.tree import Evaluator
from nsgp.predictive.coordinates import sites_for
from nsgp.spatial.bumps import Bumps


def drawn(model, seed=0):
    layout = model._problem.layout
    return layout.constrain(np.random.default_rng(seed).normal(size=layout.size))


def fields(model, values, table=None):
    problem = model._problem
    return Evaluator(problem.roots, sites_for(problem, table, nsgp.fields.SLOTS)[0]).fields(values)


def test_bumps_follow_their_formula():
    knots, coords = np.split(np.random.default_rng(0).uniform(size=(250, 2)), [50])
    radii = 2 * np.sort(np.linalg.norm(knots[:, None] - knots, axis=2))[:, 1:4].mean(axis=1)

    def shapes(points):
        return (1 - (np.linalg.norm(points[:, None] - knots, axis=2) / radii) ** 2).clip(0) ** 3

    expected = shapes(coords) / np.sqrt(np.mean(np.sum(shapes(knots) ** 2, axis=1)))
    np.testing.assert_allclose(Bumps(knots).matrix(coords).toarray(), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_far_from_the_data_only_the_constant_and_the_covariates_remain():
    table = tables.stations(80)
    model = tables.model(table, sd=nsgp.Multiscale("elevation", 2))
    values, heights = drawn(model), np.array([-0.5, 0.7, table.elevation.max() + 1])
    far = pd.DataFrame({"x": [-1.0, 2.1, 2.1], "y": [-1.0, 2.0, 2.0], "elevation": heights})
    standard = (heights.clip(max=table.elevation.max()) - table.elevation.mean()) / np.std(
        table.elevation
    )
    expected = values["sd.constant"] + values["sd.scales"][0] * values["sd.weights"][0] * standard
    np.testing.assert_allclose(np.log(fields(model, values, far).sd), expected)


def test_a_mean_extrapolates_in_its_covariates():
    model = tables.model(mean=nsgp.Multiscale("elevation", 0))
    new = pd.DataFrame({"x": 0.5, "y": 0.5, "elevation": [0.0, 2, 4]})
    steps = np.diff(fields(model, drawn(model), new).mean)
    assert steps[0] != 0 and steps[0] == pytest.approx(steps[1])


@pytest.mark.parametrize(
    ("sites", "levels", "weights"),
    [(60, None, 8), (240, None, 38), (20, 3, 28), (60, [5, 1], 6), (5, None, 5)],
)
def test_levels_follow_the_rows_and_stop_at_the_sites(sites, levels, weights):
    model = tables.model(tables.stations(sites), sd=nsgp.Multiscale(levels=levels))
    assert len(drawn(model)["sd.weights"]) == weights


def test_the_field_depends_on_neither_units_nor_the_order_of_rows():
    table, process = tables.stations(90), nsgp.Multiscale(["elevation", "soil"], 2)
    other = table.assign(x=1e3 * table.x + 5e5, y=1e3 * table.y, elevation=9 * table.elevation - 4)
    first, second = (tables.model(each, sd=process) for each in (table, other[::-1]))
    values = drawn(first)
    np.testing.assert_allclose(fields(first, values).sd, fields(second, values).sd[::-1], 1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"levels": 30}, r"levels=\[30\]"),
        ({"levels": [0]}, "number of knots"),
        ({"levels": 1.5}, "levels"),
        ({"covariates": ["depth"]}, "depth"),
        ({"covariates": [3]}, "named by text"),
        ({"constant": np.nan}, "finite"),
        ({"scales": nsgp.Normal(0, 1)}, "sd.scales"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        tables.model(sd=nsgp.Multiscale(**options))


@pytest.mark.parametrize("size", [0, 1e-5, 1])
def test_matrix_log_is_the_exponential_in_the_plane(size):
    model = tables.model(anisotropy=nsgp.MatrixLog())
    a, b = size * np.array([0.7, -1.1])
    values = drawn(model) | {"anisotropy.shape1": a, "anisotropy.shape2": b}
    expected = values["anisotropy.size"] * linalg.expm(np.array([[a, b], [b, -a]]))
    np.testing.assert_allclose(fields(model, values).anisotropy[0], expected, 1e-12)


def test_in_three_dimensions_the_shapes_are_orthogonal_and_leave_the_size_alone():
    coords = ["x", "y", "elevation"]
    model = nsgp.Model(tables.stations(), "z", coords, anisotropy=nsgp.MatrixLog())
    values = drawn(model)
    log = linalg.logm(fields(model, values).anisotropy[0] / values["anisotropy.size"])
    shapes = np.array([values[f"anisotropy.shape{j}"] for j in range(1, 6)])
    assert np.trace(log) == pytest.approx(0, abs=1e-9)
    assert np.sum(log**2) == pytest.approx(2 * shapes @ shapes)
