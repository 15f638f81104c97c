"""The samplers that follow a mixture or a ray, on targets that can be drawn from exactly."""

import numpy as np
import pytest
from scipy import stats

import nsgp
from nsgp.samplers import mixture as mixtures
from nsgp.samplers import mixture_metric

CENTRES, SPREADS = np.array([[-1.0, 0.5], [1.5, 0]]), np.array([[0.4, 1.0], [0.9, 0.3]])
WEIGHTS = np.array([0.3, 0.7])


def two_modes(x):
    """A normal mixture in the first two entries, and a standard normal in any others."""
    white = (x[:2] - CENTRES) / SPREADS
    logs = np.log(WEIGHTS / SPREADS.prod(axis=1)) - 0.5 * (white**2).sum(axis=1)
    total = np.logaddexp(*logs)
    slope = -np.exp(logs - total) @ (white / SPREADS)
    return total - 0.5 * x[2:] @ x[2:], np.append(slope, -x[2:])


TARGET = nsgp.Target(lambda x: two_modes(x)[0], two_modes)


def exact(count, size, rng):
    x, modes = rng.normal(size=(count, size)), rng.choice(2, count, p=WEIGHTS)
    x[:, :2] = CENTRES[modes] + SPREADS[modes] * x[:, :2]
    return x


def warmed(sampler, size, rng, warmup=150):
    x = np.zeros(size)
    state = sampler.start(x, np.eye(size), warmup)
    for iteration in range(warmup):
        x = sampler.step(TARGET, x, state, rng)
        sampler.adapt(x, state, iteration, warmup)
    return state


def assert_exact(x):
    for axis in (0, 1):
        parts = stats.norm(CENTRES[:, axis], SPREADS[:, axis])
        assert stats.kstest(parts.cdf(x[:, axis, None]) @ WEIGHTS, "uniform").pvalue > 1e-3
    assert x.shape[1] == 2 or stats.kstest(x[:, 2], "norm").pvalue > 1e-3


@pytest.mark.parametrize("move", ["_jump", "_within_component"])
@pytest.mark.parametrize(
    ("options", "size"), [({}, 2), ({"leading": [1, 0]}, 3), ({"mirrored": [0]}, 2)], ids=repr
)
def test_each_move_keeps_the_target_even_with_a_wrong_mixture(options, size, move):
    sampler, rng = nsgp.MixtureNUTS(**options), np.random.default_rng(0)
    state = warmed(sampler, size, rng)
    state["mixture"]["means"] = state["mixture"]["means"] + 0.4
    starts = exact(1500, size, rng)
    ends = [getattr(sampler, move)(TARGET, x, state, rng) for x in starts]
    ends = np.array([end[0] for end in ends] if move == "_jump" else ends)
    assert np.mean(ends[:, 0] != starts[:, 0]) > 0.4
    assert_exact(ends)


def test_a_share_is_drawn_by_its_size_and_has_its_gradient():
    rng, x = np.random.default_rng(0), np.array([0.1, 0.3])
    mixture = warmed(nsgp.MixtureNUTS(), 2, rng)["mixture"]
    parts = zip(mixture["weights"][:4], mixture["means"], mixture["roots"], strict=False)
    expected = np.array([w * stats.multivariate_t(m, r @ r.T, 12).pdf(x) for w, m, r in parts])
    expected /= expected.sum()
    shares = [mixture_metric.Share(mixture, 4, x, rng) for _ in range(3000)]
    found = np.bincount([share.component for share in shares], minlength=4) / 3000
    assert np.abs(found - expected).max() < 4 * (0.25 / 3000) ** 0.5
    share = shares[0]
    assert np.exp(share(x)[0]) == pytest.approx(expected[share.component])
    slopes = [(share(x + step)[0] - share(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(share(x)[1], slopes, atol=1e-6)


def test_nuts_is_given_the_target_times_the_share(monkeypatch):
    sampler, rng, x, given = nsgp.MixtureNUTS(), np.random.default_rng(0), np.array([0.1, 0.3]), []
    state = warmed(sampler, 2, rng)
    monkeypatch.setattr("nsgp.samplers.mixture_nuts.transition", lambda *a: given.append(a[1]))
    sampler._within_component(TARGET, x, state, rng)
    value, gradient = given[0].value_and_grad(x)
    f = given[0].log_density
    assert value == pytest.approx(f(x))
    assert value < TARGET.log_density(x)
    slopes = [(f(x + step) - f(x - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, atol=1e-6)


def test_nuts_rests_where_most_jumps_are_accepted():
    sampler, rng = nsgp.MixtureNUTS(), np.random.default_rng(1)
    state, x, found = warmed(sampler, 2, rng), np.zeros(2), []
    for _ in range(400):
        x = sampler.step(TARGET, x, state, rng)
        found.append([state["stats"]["steps"] > 0, state["stats"]["jumps"], x[0]])
    stepped, jumps, first = np.transpose(found)
    assert 0.25 < stepped.mean() < 0.42
    assert jumps.mean() > 1.5
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.3


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"leading": [1, -2]}, "each entry once"),
        ({"leading": [3]}, "places in a block"),
        ({"leading": [0], "mirrored": [1]}, "among the leading"),
    ],
)
def test_bad_places_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        nsgp.MixtureNUTS(**options).start(np.zeros(3), np.eye(3), 10)


def test_a_scale_move_keeps_the_target_and_the_direction():
    rng = np.random.default_rng(0)
    starts = exact(1500, 3, rng)
    ends = np.array([nsgp.ScaleMove(8).step(TARGET, x, {}, rng) for x in starts])
    factors = ends / starts
    np.testing.assert_allclose(factors, factors[:, :1] * np.ones(3))
    assert np.log(factors).std() > 0.25
    assert_exact(ends)


def test_the_density_is_that_of_the_t_distributions():
    rng, signs = np.random.default_rng(0), np.array([[1.0, 1, 1], [1, -1, -1]])
    means, roots, points = rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3)), exact(9, 3, rng)
    parts = WEIGHTS, means, roots @ roots.swapaxes(1, 2)
    densities = [
        w * stats.multivariate_t(m, c, 12).pdf(points * s)
        for s in signs
        for w, m, c in zip(*parts, strict=True)
    ]
    for count in (1, 2):
        found = mixtures.log_density(mixtures.make(*parts), signs[:count], points)
        assert np.ptp(found - np.log(sum(densities[: 2 * count]))) < 1e-10
    with pytest.raises(ValueError, match="3 entries, not 2"):
        mixtures.log_density(mixtures.make(*parts), signs[:1], points[:, :2])


@pytest.mark.parametrize("gradients", [False, True])
def test_a_mixture_reaches_along_a_tail_of_which_the_warm_up_saw_the_start(gradients, monkeypatch):
    """A twelfth of the draws have a wide first entry, but none came beyond -1."""
    rng, signs = np.random.default_rng(0), np.ones((1, 3))
    points = 0.1 * rng.normal(size=(300, 3))
    scores = -100 * points
    points[::12, 0] = -rng.uniform(size=25)
    scores[::12, 0] = -points[::12, 0]

    def far_draws():
        if gradients:
            mixture = mixture_metric.fit(points, scores, signs, np.zeros((3, 3)))[0]
        else:
            mixture = mixtures.make(
                *mixtures.proposal(points, signs, mixtures.fit(points, signs, len(points)))
            )
        draws = mixtures.draw(mixture, signs, 200_000, rng)
        return np.sum((draws[:, 0] < -1.7) & (np.abs(draws[:, 1:]).max(axis=1) < 0.2))

    found = far_draws()
    monkeypatch.setattr(mixtures, "_TAIL_WEIGHT", 1e-9)
    assert found > 2 * far_draws()
