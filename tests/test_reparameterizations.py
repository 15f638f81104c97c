"""Every change of variables is exact: by determinants, detailed balance and dense formulas."""

import functools

import hierarchies
import numpy as np
import oracles
import pytest
import tables
from hierarchies import MEANS
from scipy import stats
from scripted import Script, affine, jacobian, record_ratios

import nsgp
from nsgp.laplace.partial import PartialSurrogate
from nsgp.laplace.search import find_laplace
from nsgp.mcmc.reflection import ReflectedPosterior, find_reflections
from nsgp.mcmc.reparameterizations import BY_PATH
from nsgp.mcmc.ridge import Ridge
from nsgp.posterior.density import Posterior

KNOTS = nsgp.KnotGP(3, smoothness=1.5)
MODELS = {name: functools.partial(hierarchies.model, mean) for name, (mean, _) in MEANS.items()}
MODELS["knots"] = lambda: tables.model(
    tables.stations(30),
    sd=KNOTS,
    anisotropy=nsgp.Componentwise(KNOTS, angle=nsgp.Linear("x"), shared=("sd", "range")),
)
del MODELS["no hyperparameter"]


@functools.cache
def fitted(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    return find_laplace(Posterior(model._problem, model.plan().integrated), rng)


def reparameterized(laplace, path, block):
    return BY_PATH[path](ReflectedPosterior(laplace.posterior, False), laplace, block)


@pytest.mark.parametrize("name", MODELS)
def test_hyperparameters_move_reversibly_with_the_density_that_their_jacobian_gives(name):
    laplace, rng = fitted(name), np.random.default_rng(1)
    density, groups = laplace.posterior.log_density, laplace.hierarchy.hyperparameter_blocks()
    # A saved plan may move only some of the hyperparameters that share weights.
    for block in groups + [group[:1] for group in groups if name == "shared weights"]:
        coordinates, x = reparameterized(laplace, "transported", block), laplace.draw(rng)

        def exchange(pair, coordinates=coordinates, block=block):
            given = coordinates.at(pair[: -len(block)])
            return np.concatenate([given.to_state(pair[-len(block) :]), given.point])

        given, y = coordinates.at(x), x[block] + rng.uniform(0.3, 0.6, len(block))
        pair = np.concatenate([x, y])
        np.testing.assert_allclose(exchange(exchange(pair)), pair, atol=1e-7)
        volume = np.linalg.slogdet(jacobian(exchange, pair))[1]
        found = given.target.log_density(y) - given.target.log_density(given.point)
        assert found == pytest.approx(density(given.to_state(y)) + volume - density(x), abs=1e-4)


@pytest.mark.parametrize("block", [0, 1])
def test_holding_the_other_fields_conditions_the_whole_normal_on_their_weights(block):
    laplace = fitted("knots")
    h, x = laplace.hierarchy, laplace.draw(np.random.default_rng(2))
    partial = PartialSurrogate(laplace.surrogate, h.hyperparameter_blocks()[block])
    free = [list(h.inner).index(i) for i in partial.entries]
    held = np.setdiff1d(np.arange(len(h.inner)), free)
    assert len(held) == (6, 3)[block]
    whole, found = laplace.conditional(x), partial.given(x)(x)
    rows = (whole.upper.T @ whole.upper)[free]
    shift = np.linalg.solve(rows[:, free], rows[:, held] @ (x[h.inner] - whole.mean)[held])
    np.testing.assert_allclose(found.upper.T @ found.upper, rows[:, free], atol=1e-8)
    np.testing.assert_allclose(found.mean, whole.mean[free] - shift, atol=1e-8)


@pytest.mark.parametrize("path", ["plain", "sheared", "whitened", "followed"])
def test_linear_reparameterizations_are_reversible_and_keep_volume(path):
    laplace, rng = fitted("knots"), np.random.default_rng(1)
    h, x = laplace.hierarchy, laplace.draw(rng)
    block = {"whitened": h.inner[1:], "followed": h.rest}.get(
        path, np.append(h.hyper, h.latent)[2:9]
    )
    coordinates = reparameterized(laplace, path, block)

    def exchange(pair):
        """A state and a proposal become the new state and the proposal that would undo it."""
        given = coordinates.at(pair[: len(x)])
        return np.concatenate([given.to_state(pair[len(x) :]), given.point])

    given = coordinates.at(x)
    y = given.point + 0.1 * rng.standard_normal(len(block))
    pair = np.concatenate([x, y])
    np.testing.assert_allclose(exchange(exchange(pair)), pair, atol=1e-9)
    assert abs(np.linalg.det(jacobian(exchange, pair))) == pytest.approx(1, abs=1e-5)
    assert given.target.log_density(y) == laplace.posterior.log_density(given.to_state(y))
    value, gradient = given.target.value_and_grad(y)
    assert value == pytest.approx(given.target.log_density(y))
    np.testing.assert_allclose(gradient, jacobian(given.target.log_density, y), 1e-4, 1e-4)


@functools.cache
def scaled(name):
    options = {"sd": nsgp.Multiscale("elevation", [3]), "smoothness": nsgp.LogNormal(0, 0.5)}
    options |= (
        {"nugget": 0.2} if name == "fixed nugget" else {"nugget": nsgp.Multiscale(levels=[2])}
    )
    options |= {"sd": 1.0} if name == "fixed SD" else {}
    model = tables.model(tables.stations(30), anisotropy=nsgp.MatrixLog(), **options)
    laplace = find_laplace(Posterior(model._problem, "mean"), np.random.default_rng(0))
    return laplace, [u for u in model.plan().updates if u.path != "plain"]


@pytest.mark.parametrize("update", [0, -1], ids=["standardized", "straightened"])
@pytest.mark.parametrize("name", ["all free", "fixed nugget", "fixed SD"])
def test_moves_with_scales_have_the_density_that_their_jacobian_gives(name, update):
    (laplace, updates), rng = scaled(name), np.random.default_rng(1)
    posterior, x = laplace.posterior, laplace.draw(rng)
    block = np.array([posterior.layout.entry_names().index(e) for e in updates[update].entries])
    coordinates = reparameterized(laplace, updates[update].path, block)
    given, others = coordinates.at(x), np.setdiff1d(np.arange(len(x)), block)
    np.testing.assert_allclose(given.to_state(given.point), x, atol=1e-9)
    y = given.point + 0.3 * rng.standard_normal(len(block))
    moved = given.to_state(y)
    np.testing.assert_allclose(moved[others], x[others], atol=1e-12)
    np.testing.assert_allclose(coordinates.at(moved).point, y, atol=1e-7)
    volume = np.linalg.slogdet(jacobian(lambda y: given.to_state(y)[block], y))[1]
    expected = posterior.log_density(moved) + volume
    assert given.target.log_density(y) == pytest.approx(expected, abs=1e-5)
    if not update:
        value, gradient = given.target.value_and_grad(y)
        assert value == pytest.approx(expected, abs=1e-5)
        np.testing.assert_allclose(gradient, jacobian(given.target.log_density, y), 1e-3, 1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("update", [0, -1], ids=["standardized", "straightened"])
def test_moves_with_scales_reject_a_wild_proposal_quietly(update):
    laplace, updates = scaled("all free")
    names = laplace.posterior.layout.entry_names()
    block = np.array([names.index(e) for e in updates[update].entries])
    given = reparameterized(laplace, updates[update].path, block).at(laplace.mode)
    floor = given.target.log_density(given.point) - 20
    for y in given.point + np.kron([[-1e4], [-60], [60], [1e4]], np.eye(len(block))):
        assert given.target.log_density(y) < floor
        if not update:
            assert given.target.value_and_grad(y)[0] < floor


def test_the_straightened_ridge_keeps_the_semivariance_linear():
    table = tables.stations(30)
    model = tables.model(table, mean=nsgp.Multiscale(), smoothness=nsgp.LogNormal(0, 0.5))
    posterior, coords = Posterior(model._problem, None), table[["x", "y"]].to_numpy()
    rest = posterior.layout.indices(n for n in posterior.layout.slices if not n.startswith("mean"))
    ridge = Ridge(posterior, rest, mode := posterior.layout.initial())
    spacing = np.median(np.sort(np.linalg.norm(coords[:, None] - coords, axis=2))[:, 2])

    def log_semivariance(x):
        found = posterior.layout.constrain(x)
        lag = spacing / np.sqrt(found["anisotropy.squared_range"])
        rise = 1 - oracles.matern(lag, found["smoothness"])
        return np.log(found["nugget"] ** 2 + found["sd"] ** 2 * rise)

    line = mode + np.outer([-1, 0, 1], np.random.default_rng(0).normal(size=len(mode)))
    assert abs(np.diff([log_semivariance(x) for x in line], 2)) > 0.1
    assert abs(np.diff([log_semivariance(ridge.bend(v)) for v in line], 2)) < 1e-6


@pytest.mark.parametrize("path", ["standardized", "straightened"])
def test_moves_with_scales_refuse_a_block_that_they_would_sample_wrongly(path):
    laplace, _ = scaled("all free")
    with pytest.raises(ValueError, match="must include"):
        reparameterized(laplace, path, laplace.posterior.layout.indices(["sd.constant"]))


class Relabelled(nsgp.Componentwise):
    def __init__(self, mapping, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.mapping = mapping

    def reflection(self):
        return self.mapping


class Signed(nsgp.Componentwise):
    """It has a mirrored parameter as well as a relabelling."""

    def parameters(self, context):
        tilt = nsgp.Parameter(nsgp.Normal([0.2, -0.1], [0.5, 0.3]), 2, mirrored=True)
        return {**super().parameters(context), "tilt": tilt}

    def evaluate(self, values, sites):
        return super().evaluate(values, sites) + np.outer(values["tilt"], values["tilt"])


def reflected(anisotropy):
    model = tables.model(tables.stations(20), sd=1, nugget=0.3, anisotropy=anisotropy)
    return ReflectedPosterior(Posterior(model._problem, None), True)


@pytest.mark.parametrize("flags", range(4))
def test_reflections_keep_volume_and_carry_gradients(flags):
    density = reflected(Signed(nsgp.Linear("x", nsgp.Normal(-1, 1)), max_diagonal=0.1))
    density.flipped, layout = flags, density.posterior.layout
    x = np.random.default_rng(0).normal(size=layout.size)
    assert abs(np.linalg.det(jacobian(density.parameters, x))) == pytest.approx(1)
    tilts = [layout.constrain(each)["anisotropy.tilt"] for each in (x, density.parameters(x))]
    np.testing.assert_allclose(tilts[1], tilts[0] * (-1 if flags & 2 else 1))
    slopes = jacobian(lambda y: np.array(density.relaxed(y, frozenset())[::2]), x)
    for name, where in layout.slices.items():
        found = density.relaxed(x, wanted := frozenset([name]))
        np.testing.assert_allclose(found.gradient[where], slopes[0, where], 1e-4, 1e-4)
        np.testing.assert_allclose(found.normal[where], slopes[1, where], 1e-4, 1e-4)
        np.testing.assert_array_equal(density.wall(x, wanted), found.normal)


@pytest.mark.parametrize("answer", [False, True])
def test_a_flip_follows_barkers_rule_for_all_walkers(answer, monkeypatch):
    density = reflected(nsgp.Componentwise(nsgp.Linear("1"), angle=nsgp.Linear("1")))
    calls = record_ratios(monkeypatch, "mcmc.reflection", lambda: answer)
    walkers = np.random.default_rng(0).normal(size=(2, 4))
    images = walkers[:, [0, 2, 1, 3]] * [1, 1, 1, -1]
    weights = np.exp([sum(map(density.posterior.log_density, x)) for x in (walkers, images)])
    for start in (0, 1):
        density.flipped = start
        density.flip(walkers, None)
        assert np.exp(calls[-1][0]) == pytest.approx(weights[1 - start] / weights.sum())
        assert density.flipped == start ^ answer


@pytest.mark.parametrize(
    "mapping",
    [
        {"angle": ("angle", -2)},
        {"turn": ("turn", -1)},
        {"eigenvalue1": ("eigenvalue2", 1)},
        {"eigenvalue1": ("eigenvalue2", 1), "eigenvalue2": ("eigenvalue1", -1)},
    ],
)
def test_a_reflection_that_is_not_its_own_inverse_is_not_used(mapping):
    assert not find_reflections(reflected(Relabelled(mapping, nsgp.Linear("1"))).posterior)


class Table(nsgp.ParameterProcess):
    shift = 0.0

    def parameters(self, context):
        return {"table": nsgp.Parameter(nsgp.Normal([0.5, -1], [[3], [0.4]]), (2, 2))}

    def evaluate(self, values, sites):
        return self.linear(sites) @ values["table"].ravel() + self.shift

    def linear(self, sites):
        return hierarchies.waves(sites.column("x"))


class Shifted(Table):
    shift = 1.0


def test_the_integrated_mean_has_the_dense_marginal_and_conditional():
    model = hierarchies.model(Table(), 20, sd=nsgp.Constant(nsgp.LogNormal(0, 1)))
    posterior, x = Posterior(model._problem, model.plan().integrated), np.array([-0.7])
    centre, sd = np.array([0.5, -1, 0.5, -1]), np.array([3, 3, 0.4, 0.4])
    design, z = hierarchies.waves(model.data.x), model.data.z.to_numpy()
    total = (np.exp(2 * x) + 0.4**2) * np.eye(20) + design * sd**2 @ design.T
    expected = stats.multivariate_normal(design @ centre, total).logpdf(z) - x[0] ** 2 / 2
    assert posterior.log_density(x) == pytest.approx(expected)
    mean, root = affine(lambda rng: posterior.complete(x, rng))
    gain = np.linalg.solve(total, design * sd).T
    np.testing.assert_allclose(mean, [*gain @ (z - design @ centre), *x])
    np.testing.assert_allclose((root @ root.T)[:4, :4], np.eye(4) - gain @ design * sd, atol=1e-12)
    assert posterior.complete(x, Script([1.0] * 4))[4] == x[0]


def test_a_mean_that_only_inherits_its_linearity_is_not_integrated():
    assert hierarchies.model(Shifted(), sd="constant").plan().integrated is None
