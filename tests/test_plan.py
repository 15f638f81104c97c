"""What `target_accept` does to a plan, and which plans are refused."""

import emcee
import numpy as np
import pytest
import tables

import nsgp
from nsgp.mcmc.planner import make_plan


@pytest.fixture(scope="module")
def problem():
    anisotropy = nsgp.Componentwise(nsgp.Linear("1"), angle=nsgp.KnotGP(7))
    return tables.model(tables.stations(25), anisotropy=anisotropy)._problem


def nuts_of(plan):
    return [update.sampler for update in plan.updates if isinstance(update.sampler, nsgp.NUTS)]


def test_target_accept_changes_nuts_and_nothing_else(problem):
    usual, careful = make_plan(problem, None), make_plan(problem, None, 0.95)
    assert [(n.target_accept, n.step_size) for n in nuts_of(usual)[:1]] == [(0.8, None)]
    assert [(n.target_accept, n.step_size) for n in nuts_of(careful)[:1]] == [(0.95, None)]
    before, after = nuts_of(usual)[1], nuts_of(careful)[1]
    assert after.step_size == pytest.approx(before.step_size / 2)
    assert (after.stiff, after.short_steps) == (before.stiff, before.short_steps)
    assert (careful.reflect, careful.integrated, careful.tempering) == (True, "mean", 3)
    for old, new in zip(usual.updates, careful.updates, strict=True):
        assert (old.entries, old.path) == (new.entries, new.path)
        assert isinstance(old.sampler, nsgp.NUTS) or repr(old.sampler) == repr(new.sampler)


def test_target_accept_keeps_a_mixtures_places():
    model = tables.model(anisotropy=nsgp.CovarianceRegression("x"))
    (usual,), (careful,) = nuts_of(model.plan()), nuts_of(model.plan(target_accept=0.95))
    assert (type(careful), careful.target_accept) == (nsgp.MixtureNUTS, 0.95)
    assert careful.mirrored == usual.mirrored != []


def test_target_accept_spares_only_a_sampler_that_was_constructed(problem):
    plan = make_plan(problem, {"sd": nsgp.NUTS(0.6), "nugget": "nuts"}, 0.9)
    assert [nuts.target_accept for nuts in nuts_of(plan)] == [0.6, 0.9, 0.9]


def test_target_accept_is_never_ignored(problem):
    for samplers in ("slice", nsgp.NUTS(), make_plan(problem, None)):
        with pytest.raises(ValueError, match="target_accept would have no effect"):
            make_plan(problem, samplers, 0.9)
    for bad in (0, 1, 95, float("nan"), "high"):
        with pytest.raises((TypeError, ValueError), match="target_accept must"):
            make_plan(problem, None, bad)


@pytest.mark.parametrize(
    ("ours", "theirs", "cause"),
    [
        ({}, {"nugget": 0.3}, "never updates nugget"),
        ({"nugget": 0.3}, {}, "unknown entry nugget"),
        ({"mean": nsgp.Constant(nsgp.Uniform(0, 5))}, {}, "cannot integrate out mean"),
    ],
)
def test_another_models_plan_must_fit(ours, theirs, cause):
    with pytest.raises(ValueError, match=cause):
        tables.model(**ours).plan(tables.model(**theirs).plan())


@pytest.mark.parametrize(
    ("move", "least"),
    [
        (emcee.moves.KDEMove(), 8),
        (emcee.moves.KDEMove(nsplits=3), 6),
        (emcee.moves.WalkMove(5), 10),
        (emcee.moves.WalkMove(5, nsplits=3), 8),
        (emcee.moves.DEMove(), 6),
    ],
)
def test_each_move_runs_with_the_fewest_walkers_allowed(move, least):
    with pytest.raises(ValueError, match=f"at least {least} walkers"):
        nsgp.Ensemble(least - 1, move).walker_count(3)
    assert nsgp.Ensemble(moves=move).walker_count(3) == max(least, 8)
    sampler, rng = nsgp.Ensemble(least, move), np.random.default_rng(0)
    points = start = rng.normal(size=(sampler.walker_count(3), 3))
    targets, states = [nsgp.Target(lambda x: -x @ x / 2)] * least, [{}] * least
    for _ in range(10):
        points = sampler.step_walkers(targets, points, states, rng)
    assert np.mean(points != start) > 0.3
    # Walkers can start at one point, the mode, until another sampler parts them.
    assert not sampler.step_walkers(targets, 0 * start, states, rng).any()


@pytest.mark.parametrize(
    ("move", "cause"),
    [
        (emcee.moves.StretchMove(nsplits=1), "nsplits"),
        (emcee.moves.StretchMove(1.0), "stretch"),
        (emcee.moves.WalkMove(1), "at least 2"),
        (emcee.moves.DEMove(gamma0=0), "gamma0"),
    ],
)
def test_a_move_that_cannot_move_is_refused(move, cause):
    with pytest.raises(ValueError, match=cause):
        nsgp.Ensemble(moves=move).walker_count(3)


def test_a_leading_entry_cannot_jump_twice():
    with pytest.raises(ValueError, match="each entry once"):
        nsgp.ModeJump(leading=[1, -1]).start(np.zeros(2), np.eye(2), 10)
