"""NUTS's flow between gradients, against exact draws of targets pressed into their bounds."""

import numpy as np
import pytest
import tables

import nsgp
from nsgp.posterior.density import Posterior
from nsgp.samplers.gaussian_flow import GaussianFlow, start_flow

PULL = np.array([3.0, 1.0, 0.0])


def normal(x):
    """Outside the unit ball or above x[1] = 0.5: a curved face, a flat one, and their corner."""
    return max(x @ x - 1, 0) * 2 * x + max(x[1] - 0.5, 0) * np.eye(3)[1]


def relaxed(x):
    return -0.5 * (x - PULL) @ (x - PULL), PULL - x, float(normal(x).any()), normal(x)


TARGET = nsgp.Target(None, relaxed)


def exact_draws(rng):
    x = PULL + rng.standard_normal((600_000, 3))
    return x[((x**2).sum(axis=1) < 1) & (x[:, 1] < 0.5)]


def test_a_flow_with_reflections_is_reversible_and_keeps_volume():
    rng = np.random.default_rng(0)
    state = start_flow(PULL, np.eye(3)) | {"substeps": 4, "frequencies": np.array([0.4, 0.7, 1.0])}
    flow = GaussianFlow(TARGET, state)

    def move(phase, time=0.9):
        return np.concatenate(flow.move(phase[:3], phase[3:], time, 1))

    for x in exact_draws(rng)[:30]:
        phase = np.concatenate([flow.whiten(x), rng.standard_normal(3)])
        np.testing.assert_allclose(move(move(phase), -0.9), phase, atol=1e-9)
        assert np.linalg.norm(move(phase)) == pytest.approx(np.linalg.norm(phase))
        slopes = [(move(phase + step) - move(phase - step)) / 2e-7 for step in 1e-7 * np.eye(6)]
        assert abs(np.linalg.det(slopes)) == pytest.approx(1, abs=1e-4)
    assert len(flow.impulses) > 100


def test_nuts_keeps_a_target_that_is_pressed_into_a_corner():
    rng, sampler = np.random.default_rng(1), nsgp.NUTS()
    draws = exact_draws(rng)
    x, state = draws[0], sampler.start(draws[0], np.eye(3), 200)
    for iteration in range(200):
        x = sampler.step(TARGET, x, state, rng)
        sampler.adapt(x, state, iteration, 200)
    assert state["substeps"] > 0
    assert state["frequencies"].min() < 0.7
    starts, others = np.array_split(draws, 2)
    ends = starts
    for _ in range(3):
        ends = np.array([sampler.step(TARGET, x, state, rng) for x in ends])
    assert np.corrcoef(starts[:, 2], ends[:, 2])[0, 1] < 0.5
    ours, exact = (np.column_stack([x, x**2, (x**2).sum(axis=1)]) for x in (ends, others))
    error = np.sqrt(2 * exact.var(axis=0) / len(exact))
    np.testing.assert_array_less(np.abs(ours.mean(axis=0) - exact.mean(axis=0)), 4 * error)


def test_a_models_wall_is_its_normal_and_needs_no_likelihood(monkeypatch):
    model = tables.model(anisotropy=nsgp.Isotropic(nsgp.Linear("x"), max_diagonal=0.05))
    posterior = Posterior(model._problem, None)
    wanted, points = frozenset(model.priors), np.random.default_rng(0).normal(size=(20, 5))
    expected = [posterior.relaxed(x, wanted).normal for x in points]
    assert 3 < sum(each is None for each in expected) < 17
    monkeypatch.setattr(posterior, "_likelihood", None)
    np.testing.assert_equal([posterior.wall(x, wanted) for x in points], expected)
