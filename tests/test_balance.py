"""The samplers' acceptance rules: detailed balance by enumeration, and ratios by formula."""

import itertools
from collections import Counter
from typing import NamedTuple

import emcee
import numpy as np
import pytest
from scipy import special, stats
from scripted import Script, jacobian, record_ratios

import nsgp
from nsgp.samplers import mixture, nuts
from nsgp.samplers.base import accept


def skewed(x):
    return float(np.sum(x - np.exp(x)) + 0.3 * x[0] * np.tanh(x[-1]))


def watched(density, seen):
    return nsgp.Target(lambda x: (seen.append(x.copy()), density(x))[1])


def coin():
    answers = itertools.cycle([True, False, False, True, True])
    return lambda: next(answers)


def test_accept_is_the_metropolis_rule():
    rng = np.random.default_rng(0)
    for ratio, chance in [
        (np.nan, 0),
        (-np.inf, 0),
        (np.log(0.2), 0.2),
        (np.log(0.7), 0.7),
        (0, 1),
    ]:
        share = np.mean([accept(ratio, rng) for _ in range(20_000)])
        assert abs(share - chance) <= 4 * np.sqrt(chance * (1 - chance) / 20_000)


def assert_ratios(calls, start, proposals, end, weight):
    """Each proposal is judged against the last one accepted, which is where the step ends."""
    assert len(calls) > 2
    for (ratio, accepted), proposal in zip(calls, proposals, strict=True):
        assert ratio == pytest.approx(weight(proposal) - weight(start))
        start = proposal if accepted else start
    np.testing.assert_array_equal(end, start)


@pytest.mark.parametrize("sampler", [nsgp.RandomWalk(), nsgp.BlockRandomWalk(4)], ids=repr)
def test_random_walks_are_symmetric_and_use_the_ratio_of_densities(sampler, monkeypatch):
    x, moves = np.array([0.3, -0.8, 0.5, 1.0]), []
    state, noise = sampler.start(x, np.eye(4) + 0.5, 0), np.random.default_rng(0).normal(size=16)
    for start, sign in [(x, 1), (x / 2, -1)]:
        calls, seen = record_ratios(monkeypatch, "samplers.random_walk", coin()), []
        end = sampler.step(watched(skewed, seen), start, state, Script(sign * noise))
        assert_ratios(calls, start, seen[1:], end, skewed)
        moves.append(np.array(seen) - start)
    np.testing.assert_allclose(moves[0], -moves[1], atol=1e-12)


def tuned_jump(sampler, points):
    state = sampler.start(points[0], np.eye(3), len(points))
    for iteration, x in enumerate(points):
        state |= {"visited": x[None], "stats": {"jumps": sampler.steps}}
        sampler.adapt(x, state, iteration, len(points))
    return state


def components(fitted, signs):
    for sign, k in itertools.product(signs, range(len(fitted["weights"]))):
        root = sign[:, None] * fitted["roots"][k]
        yield fitted["weights"][k] / len(signs), sign * fitted["means"][k], root @ root.T


WANDER = 0.3 * np.random.default_rng(0).normal(size=(60, 3)).cumsum(axis=0) + 1


@pytest.mark.parametrize(
    ("options", "signs", "points"),
    [
        ({}, [[1, 1, 1]], WANDER),
        ({"mirrored": [0, 2]}, [[1, 1, 1], [-1, 1, -1]], WANDER),
        ({"leading": [0, 1]}, [[1, 1]], WANDER),
        ({"leading": [0, 1]}, [[1, 1]], WANDER[:, [0, 0, 2]]),
    ],
    ids=["plain", "mirrored", "leading", "collinear"],
)
def test_mode_jump_divides_by_the_density_that_it_draws_from(options, signs, points, monkeypatch):
    sampler, signs, rng = nsgp.ModeJump(6, **options), np.array(signs), np.random.default_rng(0)
    state, size, x, seen = tuned_jump(sampler, points), signs.shape[1], WANDER[7], []
    parts = list(components(state["mixture"], signs))

    def weight(x):
        terms = [np.log(w) + stats.multivariate_t(m, c, 12).logpdf(x[:size]) for w, m, c in parts]
        return skewed(x) - special.logsumexp(terms)

    calls = record_ratios(monkeypatch, "samplers.mode_jump", coin())
    end = sampler.step(watched(skewed, seen), x, state, rng)
    assert_ratios(calls, x, seen[1:], end, weight)
    if "leading" in options:
        offsets = np.array(seen) - np.array(seen)[:, :size] @ state["regression"]
        np.testing.assert_allclose(offsets - offsets[0], 0, atol=1e-12)
    draws = mixture.draw(state["mixture"], signs, 200_000, rng)
    for axis in rng.normal(size=(2, size)):
        cuts = np.quantile(draws @ axis, levels := np.array([0.002, 0.1, 0.5, 0.9, 0.998]))
        found = sum(
            w * stats.t(12, m @ axis, (axis @ c @ axis) ** 0.5).cdf(cuts) for w, m, c in parts
        )
        np.testing.assert_array_less(
            np.abs(found - levels), 4 * (levels * (1 - levels) / 2e5) ** 0.5
        )


class Logged(emcee.moves.StretchMove):
    def get_proposal(self, moving, others, random):
        proposals, factors = super().get_proposal(moving, others, random)
        self.log += [(x, y, np.vstack(others)) for x, y in zip(moving, proposals, strict=True)]
        return proposals, factors


def test_a_stretch_has_its_jacobian_and_each_walkers_own_density(monkeypatch):
    move, rng = Logged(nsplits=3), np.random.default_rng(0)
    move.log, points = [], rng.normal(size=(7, 3))
    densities = [lambda x, shift=shift: skewed(x - shift) for shift in range(7)]
    calls = record_ratios(monkeypatch, "samplers.ensemble", coin())
    targets, states = [*map(nsgp.Target, densities)], [{} for _ in points]
    ends = nsgp.Ensemble(7, move).step_walkers(targets, points, states, rng)
    assert len(calls) == 7
    for (ratio, accepted), (x, y, others) in zip(calls, move.log, strict=True):
        walker = np.flatnonzero((points == x).all(axis=1)).item()
        assert {*map(tuple, others)} <= {*map(tuple, np.delete(points, walker, axis=0))}
        stretches = (y - others) / (x - others)
        stretch = stretches[np.ptp(stretches, axis=1).argmin(), 0]
        change = densities[walker](y) - densities[walker](x)
        assert ratio == pytest.approx(change + 2 * np.log(stretch))
        points[walker] = y if accepted else x
    np.testing.assert_array_equal(ends, points)


@pytest.mark.parametrize(("width", "steps"), [(1.3, 3), (4.0, 1)])
def test_slices_flow_equally_both_ways_between_cells(width, steps, monkeypatch):
    """Gaps and a limit on stepping out are what make the interval's placing matter."""
    monkeypatch.setattr("nsgp.samplers.slice._MOST_STEPS", steps)
    heights, rng = np.array([3, 1, 0, 12, 4, 1, 2, 0, 3.0]), np.random.default_rng(0)
    with np.errstate(divide="ignore"):
        logs = np.log(heights)
    target = nsgp.Target(lambda x: logs[int(x[0])] if 0 < x[0] < 9 else -np.inf)
    starts = rng.choice(9, 12_000, p=heights / heights.sum()) + rng.random(12_000)
    # Two updates along one line are as reversible as one, and the second uses the first's density.
    sampler, state = nsgp.Slice(), {"directions": np.array([[width, 0], [width, 0]])}
    ends = [sampler.step(target, np.array([x, 0]), state, rng)[0] for x in starts]
    flow = np.histogram2d(starts, ends, [np.arange(10)] * 2)[0]
    assert np.trace(flow) < 0.7 * len(starts)
    used = np.triu(flow + flow.T, 1) > 0
    bowker = ((flow - flow.T)[used] ** 2 / (flow + flow.T)[used]).sum()
    assert stats.chi2(used.sum()).sf(bowker) > 1e-3


def test_a_slice_places_its_longest_interval_uniformly():
    """On a flat target the start and the end are then two uniform points of that interval."""
    target, state, rng = (
        nsgp.Target(lambda x: 0.0),
        {"directions": np.eye(1)},
        np.random.default_rng(0),
    )
    ends = [nsgp.Slice().step(target, np.zeros(1), state, rng)[0] for _ in range(2000)]
    assert stats.kstest(ends, stats.triang(0.5, -20, 40).cdf).pvalue > 1e-3


def test_a_slice_starts_from_a_random_interval_and_shrinks_to_each_refusal():
    """On a thin slice, each try is uniform between the nearest refusals on either side."""
    firsts, shares, rng = [], [], np.random.default_rng(0)
    for _ in range(500):
        target = watched(lambda x: 0.0 if abs(x[0]) < 1e-4 else -np.inf, seen := [])
        nsgp.Slice().step(target, np.zeros(1), {"directions": np.eye(1)}, rng)
        tries = np.ravel(seen[1:])
        firsts.append(tries[0] % 1)
        for i in range(2, len(tries)):
            left, right = tries[:i][tries[:i] < 0], tries[:i][tries[:i] > 0]
            if len(left) and len(right):
                shares.append((tries[i] - left.max()) / (right.min() - left.max()))
    assert min(stats.kstest(x, "uniform").pvalue for x in (firsts, shares)) > 1e-3


def funnel(x):
    precision = np.exp(-2 * x[0])
    value = -0.5 * (x[0] ** 2 + precision * x[1] ** 2) - x[0]
    return value, np.array([precision * x[1] ** 2 - x[0] - 1, -precision * x[1]])


def walled(x):
    over = max(x @ x - 2, 0)
    return -0.5 * x @ (x * [1, 6]), -x * [1, 6], over, x


def narrow(x):
    return -0.5 * x @ (x * [0.3, 9]), -x * [0.3, 9]


class Chances(NamedTuple):
    """In place of a tree's chosen point: (probability, point) for all that it might be."""

    x: list
    gradient: None = None


def chances(chosen):
    return chosen.x if isinstance(chosen, Chances) else [(1.0, chosen)]


@pytest.fixture
def transitions(monkeypatch):
    """A function giving the probability of each (position, momentum) after a NUTS transition."""
    answers, join = itertools.cycle([True, False]), nuts._Trajectory.join
    calls = record_ratios(monkeypatch, "samplers.nuts", lambda: next(answers))

    def both_ways(*args):
        (taken, _), (kept, turned) = join(*args), join(*args)
        p = np.nan_to_num(np.exp(np.minimum(calls[-1][0], 0)))
        branches = [(p, taken.chosen), (1 - p, kept.chosen)]
        mixed = [(p * q, point) for p, chosen in branches for q, point in chances(chosen) if p * q]
        return kept._replace(chosen=Chances(mixed)), turned

    monkeypatch.setattr(nuts._Trajectory, "join", both_ways)

    def run(sampler, target, state, phase):
        total, exact = Counter(), {}
        for turns in itertools.product([0.25, 0.75], repeat=sampler.max_depth):
            rng = Script(phase[2:], [0.5, 0.1, *turns] if sampler.short_steps else [0.5, *turns])
            found = sampler.step(target, phase[:2], state, rng)
            ends = [(1.0, phase)]
            if isinstance(found, list):
                ends = [(p, np.append(point.x, point.momentum)) for p, point in found]
            for p, end in ends:
                total[key := tuple(end.round(5))] += p / 2**sampler.max_depth
                exact[key] = end
        return [(p, exact[key]) for key, p in total.items()]

    return run


@pytest.mark.parametrize(
    ("relaxed", "options", "substeps", "orbits"),
    [
        (funnel, {"step_size": 0.9, "max_depth": 2}, 0, 60),
        (narrow, {"step_size": 0.55, "max_depth": 3}, 0, 25),
        (walled, {"step_size": 0.5, "max_depth": 3}, 0, 6),
        (walled, {"step_size": 0.7, "max_depth": 3}, 3, 6),
        (funnel, {"step_size": 0.9, "max_depth": 3, "short_steps": 0.9, "stiff": [1]}, 0, 2),
    ],
    ids=["refined", "turning", "outside", "bouncing", "short"],
)
def test_nuts_is_in_detailed_balance_along_each_orbit(
    transitions, relaxed, options, substeps, orbits
):
    sampler, rng = nsgp.NUTS(**{"short_steps": 0} | options), np.random.default_rng(0)
    target, moved = nsgp.Target(None, relaxed), 0.0
    state = sampler.start(np.zeros(2), np.eye(2), 0) | {"substeps": substeps}

    def mass(phase):
        return np.exp(target.value_and_grad(phase[:2])[0] - phase[2:] @ phase[2:] / 2)

    for start in rng.normal(size=(orbits, 4)):
        start[:2] = (
            [start[0], start[1] * np.exp(start[0])] if relaxed is funnel else start[:2] / 2.5
        )
        for p, end in transitions(sampler, target, state, start):
            if not np.allclose(end, start):
                returns = transitions(sampler, target, state, end)
                back = sum(q for q, phase in returns if np.allclose(phase, start, atol=1e-5))
                assert mass(start) * p == pytest.approx(mass(end) * back, rel=1e-6, abs=0)
                moved += p
    assert moved > 0.5 * orbits


def test_a_refined_nuts_step_keeps_volume():
    sampler, target = nsgp.NUTS(step_size=0.9), nsgp.Target(None, funnel)
    flow = nuts.GaussianFlow(target, sampler.start(np.zeros(2), np.eye(2), 0))
    trajectory = nuts._Trajectory(target, flow, None)

    def step(phase):
        point = trajectory.point(phase[:2], phase[:2], phase[2:], 0.0)
        end = trajectory.integrate(point, 0.9, 4)[0]
        return np.append(end.x, end.momentum)

    assert np.linalg.det(jacobian(step, np.array([-0.6, 0.3, 0.5, -1]))) == pytest.approx(1)
