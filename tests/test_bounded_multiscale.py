"""`BoundedMultiscale` against its formulas, and the bounds that it promises."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tables
from scipy import linalg, stats
from test_multiscale import drawn, fields

import nsgp
from nsgp import priors
from nsgp.predictive.coordinates import sites_for

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")


def two_lines(n=200):
    table = tables.stations(n)
    return table.assign(x=table.x.round() + 0.01 * table.x)


def pair(table, slot, *arguments, **options):
    """Models with the plain field and with the bounded one, which have the same parameters."""
    kinds = nsgp.Multiscale, nsgp.BoundedMultiscale
    return [tables.model(table, **{slot: kind(*arguments, **options)}) for kind in kinds]


def test_it_is_the_plain_field_at_and_beside_the_training_sites():
    table = tables.stations(100)
    plain, bounded = pair(table, "sd", levels=2)
    values = drawn(plain)
    for new in (table, table.assign(x=table.x + 0.005)):
        np.testing.assert_allclose(fields(bounded, values, new).sd, fields(plain, values, new).sd)


@pytest.mark.parametrize("slot", ["mean", "sd"])
def test_deep_in_a_gap_it_is_an_inverse_distance_average(slot):
    """With under 100 sites, every one of them is averaged."""
    table = two_lines(60)
    model = pair(table, slot, levels=[30])[1]
    new, values = pd.DataFrame({"x": 0.5, "y": [0.1, 0.5, 0.9]}), drawn(model)
    known = table[["x", "y"]].to_numpy()
    spacing = np.median(np.sort(np.linalg.norm(known[:, None] - known, axis=2))[:, 1])
    weights = (np.square(new.to_numpy()[:, None] - known).sum(axis=2) + spacing**2) ** -2
    power = 2 if slot == "sd" else 1
    at_sites, found = (getattr(fields(model, values, x), slot) ** power for x in (table, new))
    np.testing.assert_allclose(found, weights @ at_sites / weights.sum(axis=1), 1e-6)


def test_weights_that_cancel_at_the_sites_do_not_run_away_beside_them():
    table = two_lines(20)
    plain, bounded = pair(table, "sd", levels=[8, 20], constant=0.0)
    values, problem = drawn(plain) | {"sd.scales": np.ones(2)}, plain._problem
    basis = problem.roots["sd"].process.basis({"scales": np.ones(2)}, problem.data.sites, "weights")
    values["sd.weights"] += 300 * linalg.null_space(basis)[:, 0]
    grid = pd.DataFrame(np.random.default_rng(0).uniform(-0.2, 1.2, (3000, 2)), columns=["x", "y"])
    known = np.log(fields(bounded, values).sd)
    held, free = (np.log(fields(x, values, grid).sd) for x in (bounded, plain))
    assert np.ptp(free) > 3 * np.ptp(known)
    margin = 0.1001 * np.ptp(known)
    assert known.min() - margin < held.min() and held.max() < known.max() + margin


def test_a_mean_is_in_doubt_in_a_gap_and_nowhere_else():
    table = two_lines().assign(z=lambda t: t.z + 10 * t.x)
    options = {"sd": 0.1, "nugget": 1.0, "anisotropy": 1e-4}
    model = tables.model(table, mean=nsgp.BoundedMultiscale(levels=[30]), **options)
    new = pd.DataFrame({"x": [0.0, 0.5], "y": 0.5})
    on_line, between = (fit := tables.laplace(model, 200)).predict(new, target="process").sd
    # Half of the values that are averaged lie 5 below their mean, and half 5 above.
    assert on_line < 1 and between == pytest.approx(np.sqrt(2 * 25), rel=0.15)
    joint = fit.predict(new, target="process", joint=True, draws=200, seed=1)
    assert joint.draws[:, 1].std() == pytest.approx(between, rel=4 / np.sqrt(400))


def test_a_covariate_acts_by_its_normal_score_within_two():
    table = tables.stations(2000).assign(flow=lambda t: np.exp(3 * t.elevation))
    model = tables.model(table, sd=nsgp.BoundedMultiscale("flow", 0, constant=0.0))
    values = drawn(model) | {"sd.scales": np.ones(1), "sd.weights": np.ones(1)}
    levels = stats.norm.cdf([-3, -1.5, 0, 0.5, 1.5, 3])
    flows = [*table.flow.quantile(levels), 1e12]
    found = np.log(fields(model, values, pd.DataFrame({"x": 0.5, "y": 0.5, "flow": flows})).sd)
    np.testing.assert_allclose(found, [-2, -1.5, 0, 0.5, 1.5, 2, 2], atol=0.02)


def test_a_mean_is_linear_in_its_covariate_and_then_slows_down():
    table = tables.stations()
    model = tables.model(table, mean=nsgp.BoundedMultiscale("elevation", 0, constant=0.0))
    values = drawn(model) | {"mean.scales": np.array([1.0, 0]), "mean.weights": np.ones(2)}
    top, reach = table.elevation.max(), 2 * np.ptp(table.elevation)
    excess = np.array([0, 0.1, 10, 1e6])
    new = pd.DataFrame({"x": 0.5, "y": 0.5, "elevation": [0.0, *(top + excess)]})
    expected = np.append(0, top + reach * np.arcsinh(excess / reach))
    expected = (expected - table.elevation.mean()) / np.std(table.elevation)
    np.testing.assert_allclose(fields(model, values, new).mean, expected, 1e-6)


def test_a_scale_is_a_half_normal_that_is_bent_below_its_limit():
    prior, u = (
        tables.model(sd=nsgp.BoundedMultiscale()).priors["sd.scales"],
        np.linspace(-4, 6, 21),
    )
    x = priors.constrain(prior, u)
    expected = 0.6 * np.tanh(stats.halfnorm(scale=0.25).isf(stats.norm.sf(u)) / 0.6)
    np.testing.assert_allclose(x, expected, 1e-8)
    np.testing.assert_allclose(priors.unconstrain(prior, x), u, atol=1e-8)
    slope = (priors.constrain(prior, u + 1e-5) - priors.constrain(prior, u - 1e-5)) / 2e-5
    np.testing.assert_allclose(priors.pull_back(prior, u, x, np.ones(21)), slope, 1e-6)


def test_the_nugget_has_a_floor():
    model = tables.model(table := tables.stations(), nugget=nsgp.BoundedMultiscale(levels=0))
    found = [
        fields(model, drawn(model) | {"nugget.constant": x}).nugget[0] for x in np.r_[-5.0, -100]
    ]
    assert found == pytest.approx([np.exp(-5), np.std(table.z) / 10_000], rel=0.01)


@pytest.mark.parametrize(("slot", "constant"), [("mean", 0), ("sd", 0), ("nugget", -8.0)])
def test_derivatives_in_gaps_and_at_the_floor_match_differences(slot, constant):
    process = nsgp.BoundedMultiscale("elevation", [4, 20], constant=constant)
    model = tables.model(two_lines(20), **{slot: process})
    problem, rng = model._problem, np.random.default_rng(0)
    sites = sites_for(problem, tables.stations(300, 1), [slot])[0]
    process, cotangent = problem.roots[slot].process, rng.normal(size=300)
    values = {key: drawn(model)[f"{slot}.{key}"] for key in ("scales", "weights")}
    found = process.vjp(values, sites, cotangent)
    for key, value in values.items():
        step = 1e-6 * rng.normal(size=len(value))
        above, below = (process.evaluate(values | {key: value + x}, sites) for x in (step, -step))
        assert found[key] @ step == pytest.approx(cotangent @ (above - below) / 2, rel=1e-4)
    basis = process.sparse_basis(values, sites, "weights")
    np.testing.assert_allclose(basis @ step, (above - below) / 2, 1e-4, 1e-12)


def test_the_field_depends_on_neither_units_nor_the_order_of_rows():
    table, new = two_lines(150), tables.stations(20, 1)
    process = nsgp.BoundedMultiscale(["elevation", "soil"], 2)

    def converted(t):
        return t.assign(x=1e3 * t.x + 5e5, y=1e3 * t.y, elevation=9 * t.elevation - 4)

    first, second = (tables.model(x, sd=process) for x in (table, converted(table)[::-1]))
    values = drawn(first)
    expected = fields(first, values, new).sd
    np.testing.assert_allclose(fields(second, values, converted(new)).sd, expected, 1e-6)


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_a_file_of_format_9_goes_on_as_it_was_written():
    tables.assert_goes_on_as_released(Path(__file__).parent / "data" / "format9.h5")
