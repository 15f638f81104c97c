"""Small plugins with a structure, or with a likelihood's own parameter."""

import math

import numpy as np
from scipy import linalg, stats

import nsgp

RATE, HEIGHT = 1.0, 1.0


class Jumps(nsgp.Structure):
    """A Poisson number of normal jumps, at uniform places in (0, 1)."""

    columns = ("place", "height")

    def initial(self):
        return []

    def _new(self, count, rng):
        return np.column_stack([rng.random(count), rng.normal(0, HEIGHT, count)])

    def draw(self, rng):
        return self._new(rng.poisson(RATE), rng)

    def birth_ratio(self, count):
        return math.log(RATE / (count + 1))

    def step(self, target, value, state, rng):
        count = len(value)
        if (move := rng.integers(3)) == 0:
            new, ratio = np.vstack([value, self._new(1, rng)]), self.birth_ratio(count)
        elif move == 1 and count:
            new, ratio = np.delete(value, rng.integers(count), 0), -self.birth_ratio(count - 1)
        else:
            new = value + rng.normal(0, [0.03, 0.2], value.shape)
            new[:, 0] %= 1
            ratio = (value[:, 1] @ value[:, 1] - new[:, 1] @ new[:, 1]) / 2 / HEIGHT**2
        ratio += target.log_likelihood(new) - target.log_likelihood(value)
        state["steps"] = state.get("steps", 0) + 1
        state["stats"] = {"accepted": float(-rng.exponential() < ratio), "steps": state["steps"]}
        return new if state["stats"]["accepted"] else value

    def summary(self, value):
        return {"count": len(value), "total": value[:, 1].sum()}

    def check(self, value):
        if not np.all((value[:, 0] >= 0) & (value[:, 0] < 1)):
            raise ValueError("a place is not between 0 and 1")


def staircase(jumps, x):
    return (x[:, None] > jumps[:, 0]) @ jumps[:, 1]


class Stairs(nsgp.ParameterProcess):
    structure = Jumps

    def __init__(self, level=True):
        self.level = level

    def parameters(self, context):
        level = {"level": nsgp.Parameter(nsgp.Normal(context.center, context.spread))}
        return {"jumps": self.structure()} | (level if self.level else {})

    def evaluate(self, values, sites):
        return values.get("level", 0.0) + staircase(values["jumps"], sites.coords[:, 0])

    def vjp(self, values, sites, cotangent):
        return {"level": cotangent.sum()}


class Damped(nsgp.ParametricLikelihood):
    """The covariance times `exp(-(distance / length)^2)`."""

    def parameters(self, context):
        return {"length": nsgp.Parameter(nsgp.LogNormal(math.log(0.3 * context.extent), 0.7))}

    def taper(self, values, coords, other_coords):
        return np.exp(-np.square(coords[:, None] - other_coords).sum(2) / values["length"] ** 2)

    def bind(self, coords, smoothness=0.5, values=None):
        return BoundDense(coords, smoothness, self.taper(values, coords, coords))

    def predictor(self, sites, joint):
        return DampedKriging()


class BoundDense(nsgp.BoundLikelihood):
    def __init__(self, coords, smoothness, taper):
        self.coords, self.smoothness, self.taper = coords, smoothness, taper

    def matrix(self, f):
        return nsgp.covariance(self.coords, f, self.smoothness) * self.taper + np.diag(f.nugget**2)

    def log_density(self, z, fields):
        try:
            root = linalg.cholesky(self.matrix(fields), lower=True)
        except linalg.LinAlgError:
            return -math.inf
        white = linalg.solve_triangular(root, z - fields.mean, lower=True)
        return float(stats.norm.logpdf(white).sum() - np.log(root.diagonal()).sum())

    def precision(self, z, fields):
        inverse = np.linalg.inv(self.matrix(fields))
        return inverse @ (z - fields.mean), inverse.diagonal()

    def simulate(self, fields, rng):
        return rng.multivariate_normal(fields.mean, self.matrix(fields), method="cholesky")


class DampedKriging(nsgp.Predictor):
    tapered = True

    def moments(self, k, rng):
        others = {"other_coords": k.new_coords, "other_fields": k.new_fields}
        cross = nsgp.covariance(k.coords, k.fields, k.smoothness, **others)
        cross *= Damped().taper(k.values, k.coords, k.new_coords)
        matrix = Damped().bind(k.coords, k.smoothness, k.values).matrix(k.fields)
        weights = np.linalg.solve(matrix, cross)
        mean = k.new_fields.mean + (k.z - k.fields.mean) @ weights
        return mean, k.new_fields.sd**2 - (weights * cross).sum(axis=0)


class Noisier(nsgp.ParametricLikelihood):
    """A built-in likelihood, whose nugget it gives itself."""

    slots = ("nugget",)

    def parameters(self, context):
        return {"noise": nsgp.Parameter(nsgp.LogNormal(-1, 0.5))}

    def field(self, slot, values, sites):
        return np.full(len(sites), np.log(values["noise"]))

    def bind(self, coords, smoothness=0.5, values=None):
        return nsgp.Exact().bind(coords, smoothness)


def register():
    nsgp.register("stairs")(Stairs)
    nsgp.register("damped")(Damped)
