"""What `target_accept` does to a plan."""

import pytest
import tables

import nsgp
from nsgp.inference.plan import make_plan


@pytest.fixture(scope="module")
def problem():
    anisotropy = nsgp.Componentwise(nsgp.Linear("1"), angle=nsgp.KnotGP(7))
    return tables.model(tables.stations(25), anisotropy=anisotropy)._problem


def nuts_of(plan):
    return [update.sampler for update in plan.updates if isinstance(update.sampler, nsgp.NUTS)]


def test_target_accept_changes_nuts_and_nothing_else(problem):
    usual, careful = make_plan(problem, None), make_plan(problem, None, 0.95)
    assert [(n.target_accept, n.step_size) for n in nuts_of(usual)[::2]] == [(0.8, None)] * 2
    assert [(n.target_accept, n.step_size) for n in nuts_of(careful)[::2]] == [(0.95, None)] * 2
    before, after = nuts_of(usual)[1], nuts_of(careful)[1]
    assert after.step_size == pytest.approx(before.step_size / 2)
    assert (after.stiff, after.short_steps) == (before.stiff, before.short_steps)
    assert (careful.reflect, careful.integrated) == (True, "mean")
    for old, new in zip(usual.updates, careful.updates, strict=True):
        assert (old.entries, old.path) == (new.entries, new.path)
        assert isinstance(old.sampler, nsgp.NUTS) or repr(old.sampler) == repr(new.sampler)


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
