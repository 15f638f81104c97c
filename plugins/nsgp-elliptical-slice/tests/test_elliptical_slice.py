import numpy as np
import pytest
from scipy import stats

import nsgp


def test_conforms():
    nsgp.testing.check_sampler("elliptical_slice")


def test_the_flow_between_two_cells_is_the_same_both_ways():
    """The likelihood is constant in each of eight cells that the prior finds equally likely."""
    heights, rng = np.array([3, 0.1, 8, 1, 0.1, 0.1, 5, 1]), np.random.default_rng(0)
    cuts, sampler = stats.norm.ppf(np.arange(1, 8) / 8), nsgp.create("elliptical_slice")
    target = nsgp.Target(lambda x: np.log(heights[cuts.searchsorted(x[0])]) - x[0] ** 2 / 2)
    cells = rng.choice(8, 15_000, p=heights / heights.sum())
    starts = stats.norm.ppf((cells + rng.random(len(cells))) / 8)
    ends = [sampler.step(target, x, {}, rng)[0] for x in starts[:, None]]
    flow = np.zeros((8, 8))
    np.add.at(flow, (cells, cuts.searchsorted(ends)), 1)
    there, back = flow[np.triu_indices(8, 1)], flow.T[np.triu_indices(8, 1)]
    assert stats.chi2(28).sf(((there - back) ** 2 / np.maximum(there + back, 1)).sum()) > 1e-3


def test_under_the_prior_the_flow_turns_by_a_uniform_angle_and_keeps_the_length():
    rng, sampler = np.random.default_rng(0), nsgp.create("elliptical_slice")
    target, x = nsgp.Target(lambda x: -x @ x / 2), np.ones(10_000)
    ends = np.array([sampler.step(target, x, {}, rng) for _ in range(200)])
    np.testing.assert_allclose((ends**2).mean(axis=1), 1, atol=5 * (2 / len(x)) ** 0.5)
    assert stats.kstest(ends.mean(axis=1), stats.arcsine(-1, 2).cdf).pvalue > 1e-3


def test_the_bracket_shrinks_to_each_refused_angle():
    brackets = []

    class Watched(np.random.Generator):
        def uniform(self, low, high):
            brackets.append((low, high, super().uniform(low, high)))
            return brackets[-1][2]

    target = nsgp.Target(lambda x: -1e9 * (x[0] - 1) ** 2)
    nsgp.create("elliptical_slice").step(target, np.ones(1), {}, Watched(np.random.PCG64(0)))
    assert len(brackets) > 5
    angles = np.array(brackets)[:, 2]
    for i, (low, high, _) in enumerate(brackets[1:], 1):
        refused = np.append(angles[:i], angles[0] - 2 * np.pi)
        assert (low, high) == (refused[refused < 0].max(), refused[refused > 0].min())


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
def test_knot_weights_agree_with_nuts():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=30)
    table = {"x": x, "z": np.exp(2 * x - 1) * rng.normal(size=30)}
    sd = nsgp.KnotGP(3, mean=0.0, sd=0.5, range=0.15)
    model = nsgp.Model(table, "z", "x", mean=0, sd=sd, nugget=0.3, anisotropy=1e-3)
    ours, nuts = (
        model.sample(draws, warmup=100, seed=1, samplers={"sd.weights": name}, workers=1).summary()
        for name, draws in (("elliptical_slice", 1500), ("nuts", 300))
    )
    error = np.sqrt(ours.sd**2 / ours.ess_bulk + nuts.sd**2 / nuts.ess_bulk)
    assert (np.abs(ours["mean"] - nuts["mean"]) < 4 * error).all()
    assert ours.ess_bulk.min() > 100
