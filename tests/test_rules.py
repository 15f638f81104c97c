"""Each rule of the default plan, numbered as in docs/sampling.md, on a small model."""

import numpy as np
import pytest
import tables

import nsgp
from nsgp.processes.links import LINKS

KNOTS, FREE = nsgp.KnotGP(6), nsgp.Uniform(0.3, 2)
RANGE = nsgp.Isotropic(nsgp.Fixed(0.09))
STRONG, WEAK = 24, 23  # sites, for those six weights


def plan(sites=STRONG, samplers=None, **options):
    return tables.model(tables.stations(sites), **options).plan(samplers)


def outline(plan, sampler=nsgp.Sampler):
    """The sampler's class, the path and the parameters of each update."""
    return [
        (type(u.sampler), u.path, {entry.partition("[")[0] for entry in u.entries})
        for u in plan.updates
        if isinstance(u.sampler, sampler)
    ]


def hyper(name):
    return {f"{name}.mean", f"{name}.sd", f"{name}.range"}


def jumps(plan):
    return [u for u in plan.updates if isinstance(u.sampler, nsgp.ModeJump)]


class NoGradient(nsgp.ParameterProcess):
    def __init__(self, size):
        self.size = size

    def parameters(self, context):
        return {"terms": nsgp.Parameter(nsgp.Normal(0, 1), self.size)}

    def evaluate(self, values, sites):
        return np.full(len(sites), values["terms"].mean())


class Linked(nsgp.ParameterProcess):
    def __init__(self, child, link):
        self.child, self.link = child, link

    def parameters(self, context):
        return {"child": nsgp.Child(self.child, link=self.link)}

    def evaluate(self, values, sites):
        return np.tanh(values["child"])

    def vjp(self, values, sites, cotangent):
        return {"child": cotangent / np.cosh(values["child"]) ** 2}


@pytest.fixture
def links(monkeypatch):
    """Links that the rules cannot know by name."""
    monkeypatch.setitem(LINKS, "bounded", LINKS["identity"]._replace(lower=-1.0, upper=1.0))
    monkeypatch.setitem(LINKS, "capped", LINKS["identity"]._replace(upper=1.0))


def test_1_a_linear_normal_mean_is_integrated_out():
    assert plan().integrated == "mean"
    assert plan(mean=nsgp.Constant(nsgp.Uniform(0, 5))).integrated is None
    assert plan(samplers={"mean": "slice"}).integrated is None
    alone = plan(sd=1, nugget=0.3, anisotropy=RANGE)
    assert (alone.integrated, outline(alone)) == (None, [(nsgp.MixtureNUTS, "plain", {"mean"})])


@pytest.mark.parametrize(("size", "sampler"), [(12, nsgp.FactorSlice), (13, nsgp.BlockRandomWalk)])
def test_2_gradients_choose_the_sampler(size, sampler):
    assert outline(plan(sd=NoGradient(size), samplers={"anisotropy": "slice"}))[1:] == [
        (nsgp.NUTS, "plain", {"nugget"}),
        (sampler, "plain", {"sd.terms"}),
    ]


def test_2_everything_moves_together_unless_the_data_are_strong():
    def main(sites, sd):
        return outline(plan(sites, sd=sd, anisotropy=RANGE, smoothness=FREE))[:2]

    smoothness = (nsgp.FactorSlice, "plain", {"smoothness"})
    inner = {"sd.weights", "nugget"}
    assert main(STRONG, nsgp.Constant()) == [(nsgp.NUTS, "plain", {"sd", "nugget"}), smoothness]
    assert main(WEAK, KNOTS) == [(nsgp.NUTS, "plain", inner | hyper("sd")), smoothness]
    assert main(STRONG, KNOTS) == [
        (nsgp.NUTS, "whitened", inner),
        (nsgp.FactorSlice, "whitened", {"smoothness"}),
    ]


def test_2_a_mixture_follows_a_few_entries_that_all_have_gradients():
    def main(sites, **options):
        return outline(plan(sites, anisotropy=RANGE, **options))[0]

    inner = {"sd.weights", "nugget"}
    assert main(71, sd=KNOTS) == (nsgp.MixtureNUTS, "plain", inner | hyper("sd"))
    assert main(72, sd=KNOTS) == (nsgp.NUTS, "whitened", inner)
    assert main(40, sd=nsgp.KnotGP(26))[0] is nsgp.MixtureNUTS
    assert main(40, sd=nsgp.KnotGP(27))[0] is nsgp.NUTS


def test_2_with_strong_data_a_mixture_leads_by_the_rest_if_a_link_saturates():
    first = plan(72, sd=KNOTS, anisotropy=nsgp.Componentwise(angle=nsgp.Linear("x"))).updates[0]
    assert (type(first.sampler), first.path) == (nsgp.MixtureNUTS, "whitened")
    leading = {first.entries[i] for i in first.sampler.leading}
    assert leading == {entry for entry in first.entries if not entry.startswith("sd.weights")}


def test_5_weights_behind_a_saturating_link_get_a_fixed_step():
    found = plan(WEAK, anisotropy=nsgp.Componentwise(angle=KNOTS))
    others = {"sd", "nugget", "anisotropy.eigenvalue1", "anisotropy.eigenvalue2"}
    assert outline(found, nsgp.NUTS) == [
        (nsgp.NUTS, "plain", others),
        (nsgp.NUTS, "plain", hyper("anisotropy.angle") | {"anisotropy.angle.weights"}),
    ]
    assert (found.tempering, plan().tempering) == (3, 1)
    fixed = found.updates[1]
    assert fixed.sampler.step_size == 0.2
    assert {fixed.entries[i] for i in fixed.sampler.stiff} == hyper("anisotropy.angle")


@pytest.mark.parametrize(
    ("link", "sites", "fixed"),
    [("bounded", WEAK, 1), ("bounded", STRONG, 0), ("capped", WEAK, 0), ("log", WEAK, 0)],
)
def test_5_holds_for_any_link_with_two_bounds_in_any_field(links, link, sites, fixed):
    updates = plan(sites, sd=Linked(KNOTS, link)).updates
    assert sum(getattr(u.sampler, "step_size", None) is not None for u in updates) == fixed


@pytest.mark.parametrize("sd", [nsgp.Linear("x"), KNOTS])
def test_4_a_free_sign_makes_the_rest_jump_together(sd):
    found = plan(sd=sd, anisotropy=nsgp.CovarianceRegression("x"), smoothness=FREE)
    (jump,) = [u for u in jumps(found) if u.path != "transported"]
    assert {e for e in jump.entries if not e.startswith(("anisotropy", "smoothness"))} == (
        {"nugget"}
        if sd is KNOTS
        else {"nugget", "sd.coefficients[Intercept]", "sd.coefficients[x]"}
    )
    gamma = [entry for entry in jump.entries if entry.startswith("anisotropy.gamma")]
    assert [jump.entries[i] for i in jump.sampler.mirrored] == gamma != []


def test_4_gives_way_to_a_mixture_with_mirror_images():
    (update,) = plan(anisotropy=nsgp.CovarianceRegression("x")).updates
    gamma = [entry for entry in update.entries if entry.startswith("anisotropy.gamma")]
    assert [update.entries[i] for i in update.sampler.mirrored] == gamma != []


def test_4_holds_for_a_family_or_an_entry_without_a_gradient_unless_the_model_is_large():
    counts = tables.stations(20).assign(z=np.arange(20) % 4)
    for found in (plan(smoothness=FREE), tables.model(counts, family=nsgp.Poisson()).plan()):
        (jump,) = jumps(found)
        assert set(jump.entries) == {entry for u in found.updates for entry in u.entries}
    assert jumps(plan(sd=NoGradient(31))) == []


def test_4_each_vector_jumps_unless_a_mixture_covers_it():
    sd = nsgp.Linear("x + y")
    assert jumps(plan(sd=sd)) == []
    found = plan(sd=sd, anisotropy=nsgp.Componentwise())  # no mixture, since its labels can switch
    assert outline(found, nsgp.ModeJump) == [(nsgp.ModeJump, "plain", {"sd.coefficients"})]


def test_5_coefficients_behind_a_saturating_link_always_jump_and_are_scaled():
    found = plan(anisotropy=nsgp.Componentwise(nsgp.Linear("x")))
    assert (nsgp.ScaleMove, "plain", {"anisotropy.angle.coefficients"}) in outline(found)
    (jump,) = [u for u in jumps(found) if u.sampler.always]
    assert {entry.partition("[")[0] for entry in jump.entries} == {"anisotropy.angle.coefficients"}


@pytest.mark.parametrize(("link", "count"), [("bounded", 1), ("capped", 0)])
def test_5_coefficients_jump_behind_any_saturating_link(links, link, count):
    assert len(jumps(plan(sd=Linked(nsgp.Linear("x"), link)))) == count


def test_3_hyperparameters_move_in_groups_with_their_weights():
    shared = nsgp.Componentwise(KNOTS, angle="constant", shared=("mean", "sd", "range"))
    assert outline(plan(sd=KNOTS, anisotropy=shared))[1:] == [
        (sampler, "transported", hyper(name))
        for name in ("sd", "anisotropy.eigenvalues")
        for sampler in (nsgp.BlockRandomWalk, nsgp.ModeJump)
    ]


def test_5_labels_and_signs_switch_where_the_fields_allow():
    assert not plan().reflect
    assert plan(anisotropy=nsgp.Componentwise()).reflect
    assert not plan(anisotropy=nsgp.Componentwise("constant", nsgp.Linear("x"))).reflect
    for centre in (0, 1):
        anisotropy = nsgp.CovarianceRegression("x", gamma=nsgp.Normal(centre, 1))
        assert plan(anisotropy=anisotropy).reflect == bool(centre)


def test_2_to_4_weights_move_with_their_scales_and_the_smoothness_along_its_ridge():
    free = {"sd.constant", "sd.scales", "sd.weights", "nugget", "anisotropy.squared_range"}
    options = {"sd": nsgp.Multiscale(), "anisotropy": nsgp.Isotropic()}
    assert outline(plan(**options)) == [(nsgp.NUTS, "standardized", free)]
    ridge = free - {"sd.scales", "sd.weights"} | {"smoothness"}
    assert outline(plan(**options, smoothness=FREE)) == [
        (nsgp.NUTS, "standardized", free),
        (nsgp.BlockRandomWalk, "straightened", ridge),
        (nsgp.ModeJump, "straightened", ridge),
    ]
    noise = {"nugget.constant", "nugget.scales", "nugget.weights"}
    assert outline(plan(nugget=nsgp.Multiscale()))[1:] == [(nsgp.NUTS, "plain", noise)]
    for other in ({"nugget": KNOTS}, {"anisotropy": nsgp.Componentwise(max_diagonal=1)}):
        assert "standardized" not in {update.path for update in plan(**options | other).updates}


def test_a_plan_built_with_the_released_paths_gives_the_same_draws():
    model = tables.model(tables.stations(20), sd=1, anisotropy=RANGE, smoothness=FREE)
    updates = (
        nsgp.Update(nsgp.NUTS(), ("nugget",)),
        nsgp.Update(nsgp.FactorSlice(), ("smoothness",), "sheared"),
    )
    built = tables.sample(model, 3, warmup=3, samplers=nsgp.Plan(updates, "mean", 1))
    named = {"nugget": "nuts", "smoothness": "factor_slice"}
    tables.assert_same_draws(built, tables.sample(model, 3, warmup=3, samplers=named))
