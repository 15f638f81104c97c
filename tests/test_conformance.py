"""The built-ins pass `nsgp.testing`, and classes with a planted fault do not."""

from dataclasses import replace

import emcee
import hierarchies
import numpy as np
import pytest

import nsgp
from nsgp import testing

PLANAR = [
    nsgp.Fixed(0.5),
    nsgp.Fixed("elevation"),
    nsgp.Constant(),
    nsgp.Constant(nsgp.Gamma(2, 3)),
    nsgp.Linear("scale(elevation) * x + bs(y, df=4)"),
    nsgp.KnotGP(6),
    nsgp.KnotGP(np.array([[0.1, 0.2], [0.8, 0.3], [0.5, 0.9]]), smoothness=1.5, range=0.4),
    nsgp.Multiscale(),
    nsgp.BoundedMultiscale(["elevation", "log(t)"], 2),
    nsgp.Multiscale(["elevation", "log(t)"], 3, constant=0.5),
    nsgp.Componentwise(),
    nsgp.Componentwise(nsgp.KnotGP(5), angle=nsgp.Linear("x"), shared=("sd", "range")),
]
ANY_DIMENSION = [
    nsgp.Isotropic(nsgp.KnotGP(5)),
    nsgp.Axiswise(nsgp.Linear("elevation")),
    nsgp.CovarianceRegression("elevation"),
    nsgp.MatrixLog(),
    nsgp.MatrixLog(nsgp.Linear("x"), nsgp.Multiscale("elevation", [1, 5]), shared=["scales"]),
]
SAMPLERS = [
    nsgp.RandomWalk(),
    nsgp.BlockRandomWalk(),
    nsgp.Slice(),
    nsgp.FactorSlice(),
    nsgp.NUTS(),
    nsgp.NUTS(step_size=0.5, short_steps=0.3, stiff=[1]),
    nsgp.MixtureNUTS(),
    nsgp.MixtureNUTS(leading=[0]),
    nsgp.ModeJump(6),
    nsgp.ModeJump(6, leading=[0]),
    nsgp.Ensemble(),
    nsgp.Ensemble(10, "de"),
    nsgp.Ensemble(moves=[(emcee.moves.StretchMove(3.0), 1), (emcee.moves.DEMove(), 2)]),
]


@pytest.mark.parametrize("process", PLANAR, ids=repr)
def test_planar_processes(process):
    testing.check_process(process)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("process", ANY_DIMENSION, ids=repr)
def test_matrix_processes(process, d):
    testing.check_process(process, coords=["x", "y", "t"][:d])


@pytest.mark.parametrize("name", ["exact", "nngp", "sgv"])
def test_likelihoods(name):
    testing.check_likelihood(name)


@pytest.mark.parametrize("name", ["exact_kriging", "local_kriging", "joint_vecchia"])
def test_predictors(name):
    testing.check_predictor(name)


@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_samplers(sampler):
    testing.check_sampler(sampler)


class WrongShape(nsgp.Linear):
    def evaluate(self, values, sites):
        return super().evaluate(values, sites)[:, None]


class Recentred(nsgp.Linear):
    def evaluate(self, values, sites):
        field = super().evaluate(values, sites)
        return field - field.mean()


class WrongVjp(nsgp.Linear):
    def vjp(self, values, sites, cotangent):
        return {"coefficients": 1.01 * cotangent @ sites.design(self.formula)}


class Folded(nsgp.Linear):
    def identify(self, draws):
        return {"coefficients": np.abs(draws["coefficients"])}


class Amplitude(hierarchies.Doubled):
    def __init__(self, prior):
        super().__init__(size=nsgp.Parameter(prior, mirrored=True))


class Lifted(Amplitude):
    def evaluate(self, values, sites):
        return super().evaluate(values, sites) + values["size"]


def test_an_amplitude_mirrors_with_its_weights_and_an_inherited_basis_is_not_used():
    testing.check_process(Amplitude(nsgp.Normal(0, 1)), slots=["mean"])


class OtherScales(nsgp.Multiscale):
    def parameters(self, context):
        declared = dict(super().parameters(context))
        declared["weights"] = replace(declared["weights"], scaled_by=("scales", [0] * 9))
        return declared


class OtherBasis(nsgp.Multiscale):
    def evaluate(self, values, sites):
        return super().evaluate(values, sites)

    def sparse_basis(self, values, sites, name):
        return 2 * super().sparse_basis(values, sites, name)


class Unstorable(nsgp.Constant):
    def __init__(self, function):
        super().__init__()


@pytest.mark.parametrize(
    ("process", "cause"),
    [
        (WrongShape("x"), "shape"),
        (Recentred("x"), "another in prediction"),
        (WrongVjp("x"), "finite differences"),
        (Folded("x"), "identify method"),
        (Lifted(nsgp.Normal(0, 1)), "not mirrored"),
        (OtherScales("x"), "not scaled by"),
        (OtherBasis(), "sparse_basis"),
        (Unstorable(np.sin), "cannot be saved"),
    ],
)
def test_wrong_processes(process, cause):
    with pytest.raises(AssertionError, match=cause):
        testing.check_process(process)


class Faulty(nsgp.Likelihood):
    def __init__(self, fault):
        self.fault = fault

    def bind(self, coords, smoothness=0.5):
        fault, exact = self.fault, nsgp.Exact().bind(coords, smoothness)

        class Bound(nsgp.BoundLikelihood):
            def log_density(self, z, fields):
                fields = replace(fields, nugget=fields.nugget[:: -1 if fault == "order" else 1])
                return exact.log_density(z, fields) + (fault == "integrate")

            def value_and_grad(self, z, fields):
                value, gradient = exact.value_and_grad(z, fields)
                return value, replace(gradient, sd=gradient.sd * (1 + (fault == "gradient")))

            def simulate(self, fields, rng):
                return exact.simulate(replace(fields, nugget=fields.nugget / 2), rng)

        return Bound()


@pytest.mark.parametrize("fault", ["order", "integrate", "gradient", "simulate"])
def test_wrong_likelihoods(fault):
    with pytest.raises(AssertionError, match=fault):
        testing.check_likelihood(Faulty(fault))


class Informed(nsgp.Likelihood):
    """Exact, with `edit` applied to each block of its information."""

    def __init__(self, edit, simulates=True):
        self.edit, self.simulates = edit, simulates

    def bind(self, coords, smoothness=0.5):
        edit, exact = EDITS[self.edit], nsgp.Exact().bind(coords, smoothness)

        class Bound(nsgp.BoundLikelihood):
            def log_density(self, z, fields):
                return exact.log_density(z, fields)

            def information(self, z, fields, **options):
                return map(edit, exact.information(z, fields, **options))

        if self.simulates:
            Bound.simulate = staticmethod(exact.simulate)
        return Bound()


def changed(slot, change):
    def edit(block):
        values = change(getattr(block.fields, slot))
        return block._replace(fields=replace(block.fields, **{slot: values}))

    return edit


EDITS = {
    "no entry for nu": lambda block: block._replace(smoothness=None),
    "rows must be integers": lambda block: block._replace(rows=block.rows - 1),
    "rows are not the caller's": lambda block: block._replace(rows=block.rows[:, ::-1]),
    "nugget has shape": changed("nugget", np.ravel),
    "sd is not finite": changed("sd", lambda x: x * np.nan),
    "not symmetric": changed("anisotropy", np.triu),
    "in the mean": changed("mean", np.zeros_like),
    "in the sd": changed("sd", lambda x: np.sqrt(2) * x),
    "in the nugget": changed("nugget", lambda x: x / np.sqrt(2)),
    "in the anisotropy": changed("anisotropy", lambda x: 2 * x),
    "in the smoothness": lambda block: block._replace(
        smoothness=None if block.smoothness is None else 2 * block.smoothness
    ),
    # Right at two sites only.
    "in the mean averages": lambda block: block._replace(
        fields=replace(block.fields, mean=block.fields.mean * block.rows.shape[1] / 2)
    ),
    "in several fields": changed("nugget", np.negative),
}


@pytest.mark.parametrize("fault", list(EDITS)[1:])
def test_wrong_information(fault):
    with pytest.raises(AssertionError, match=f"information.*{fault}"):
        testing.check_likelihood(Informed(fault))


@pytest.mark.parametrize(("neighbors", "d"), [(1, 1), (1, 2), (3, 1)])
def test_roughest_information_of_sgv_passes(neighbors, d):
    testing.check_likelihood(nsgp.SGV(neighbors), dimensions=d)


def test_information_is_checked_without_simulate():
    testing.check_likelihood(Informed("no entry for nu", simulates=False))
    with pytest.raises(AssertionError, match="information in the sd"):
        testing.check_likelihood(Informed("in the sd", simulates=False))


class WithNugget(nsgp.ExactKriging):
    def moments(self, problem, rng):
        mean, variance = super().moments(problem, rng)
        return mean, variance + 0.01 * problem.new_fields.nugget**2


class Overconfident(nsgp.ExactKriging):
    def sample(self, problem, rng):
        return (super().sample(problem, rng) + self.moments(problem, rng)[0]) / 2


class Forgetful(nsgp.ExactKriging):
    def prepare_tiles(self, coords, fields, smoothness):
        return lambda new_coords, joint: (np.arange(10), None)


@pytest.mark.parametrize(
    ("cls", "cause"),
    [(WithNugget, "nugget"), (Overconfident, "variances"), (Forgetful, "prepare_tiles")],
)
def test_wrong_predictors(cls, cause):
    with pytest.raises(AssertionError, match=cause):
        testing.check_predictor(cls())


class Metropolis(nsgp.Sampler):
    def __init__(self, power=1.0, drift=0.0, size=0.5, own_rng=False):
        self.power, self.drift, self.size, self.own_rng = power, drift, size, own_rng

    def step(self, target, x, state, rng):
        rng = np.random.default_rng() if self.own_rng else rng
        y = x + self.drift + self.size * rng.normal(size=len(x))
        ratio = self.power * (target.log_density(y) - target.log_density(x))
        return y if np.log(rng.random()) < ratio else x


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"power": 2}, "invariant"),
        ({"drift": 0.15}, "invariant"),
        ({"size": 0}, "hardly moves"),
        ({"own_rng": True}, "randomness"),
    ],
)
def test_wrong_samplers(fault, cause):
    with pytest.raises(AssertionError, match=cause):
        testing.check_sampler(Metropolis(**fault))
