"""Laplace draws have one distribution, whatever their number and however the mean is drawn."""

import numpy as np
import pytest
import tables

import nsgp
from nsgp.laplace.emulator import emulate
from nsgp.laplace.search import find_laplace
from nsgp.posterior.density import MeanGiven, Posterior

TRIALS = np.random.default_rng(0).normal(size=(32, 3))


def quadratic(white):
    a, b, c = white
    root = np.array([[np.exp(0.3 * a * c), b - a * b], [0, 2 * np.exp(0.2 * b**2 - c)]])
    return MeanGiven(np.array([1 + a * b, c**2 - a]), root)


def test_a_quadratic_is_reproduced():
    rule = emulate(quadratic, TRIALS)
    for white in np.random.default_rng(1).normal(size=(5, 3)):
        for found, expected in zip(rule(white), quadratic(white), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(
    "exact",
    [
        lambda white: MeanGiven(0.3 * white[:1] ** 3, np.eye(1)),
        lambda white: MeanGiven(np.zeros(1), np.exp(0.2 * white[:1, None] ** 3)),
        lambda white: None if white.sum() > 2 else quadratic(white),
    ],
    ids=["mean", "sd", "failure"],
)
def test_anything_else_is_left_to_the_likelihood(exact):
    assert emulate(exact, TRIALS) is None


@pytest.fixture(scope="module")
def laplace():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(2, 5100))
    z = np.sin(9 * x) * np.cos(7 * y) + 0.2 * rng.normal(size=5100)
    model = tables.model({"x": x, "y": y, "z": z}, mean=nsgp.Linear("x"), likelihood=nsgp.NNGP(4))
    return find_laplace(Posterior(model._problem, model.plan().integrated), rng)


def test_more_draws_only_add_rows_and_cost_no_more_likelihoods(laplace, monkeypatch):
    calls, likelihood = [], laplace.posterior._likelihood
    monkeypatch.setattr(
        laplace.posterior, "_likelihood", lambda *args: (calls.append(1), likelihood(*args))[1]
    )
    many = laplace.draws(1100, np.random.default_rng(1))
    assert len(calls) < 50
    np.testing.assert_array_equal(laplace.draws(40, np.random.default_rng(1)), many[:40])


def test_emulated_draws_are_the_exact_ones(laplace, monkeypatch):
    emulated = laplace.draws(60, np.random.default_rng(1))
    monkeypatch.setattr("nsgp.laplace.approximation._CHEAP_SITES", np.inf)
    exact = laplace.draws(60, np.random.default_rng(1))
    np.testing.assert_array_less((emulated - exact).std(axis=0), 0.02 * exact.std(axis=0))
