"""Means with latent weights, in the forms that a plugin may give them, and exact posteriors."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import nsgp
from nsgp import Child, Normal, Parameter
from nsgp.posterior.tree import Evaluator

SIZE, UNIT = Parameter(nsgp.LogNormal(-1, 1)), Normal(0, 1)
WEIGHTS = Parameter(UNIT, 4, latent=True)
BOTH = {"size": "size", "weights": "weights"}


def waves(x, first=0):
    return np.cos(np.pi * np.outer(x, first + np.arange(4))) / (1 + 0.5 * first)


class Custom(nsgp.ParameterProcess):
    """`function(x, **values)`, with no vjp."""

    def __init__(self, function, **declared):
        self.function, self.declared = function, declared

    def parameters(self, context):
        return self.declared

    def evaluate(self, values, sites):
        return self.function(sites.column("x"), **values)


class Waves(nsgp.ParameterProcess):
    def __init__(self, first=0, size=SIZE, weights=WEIGHTS):
        self.first, self.size, self.weights = first, size, weights

    def parameters(self, context):
        return {"size": self.size, "weights": self.weights}

    def evaluate(self, values, sites):
        return values["size"] * waves(sites.column("x"), self.first) @ np.ravel(values["weights"])

    def vjp(self, values, sites, cotangent):
        slope = (cotangent @ waves(sites.column("x"), self.first)).reshape(values["weights"].shape)
        return {"size": np.vdot(slope, values["weights"]), "weights": values["size"] * slope}

    def basis(self, values, sites, name):
        return values["size"] * waves(sites.column("x"), self.first)


class Doubled(Waves):
    """Its inherited basis and vjp are wrong."""

    def evaluate(self, values, sites):
        return 2 * super().evaluate(values, sites)


class Sum(nsgp.ParameterProcess):
    def __init__(self, *children):
        self.children = {f"part{i}": child for i, child in enumerate(children)}

    def parameters(self, context):
        return self.children

    def evaluate(self, values, sites):
        return sum(values.values())

    def vjp(self, values, sites, cotangent):
        return dict.fromkeys(values, cotangent)


def sharing(first, second, shared):
    return Sum(Child(first, shared=shared), Child(second, shared=shared))


def scaled(x, size, weights):
    return size * (waves(x) @ weights)


# Each mean, and the parameters given which it is affine in the rest.
MEANS = {
    "shared size and weights": (sharing(Waves(), Waves(4), BOTH), ["size"]),
    "shared weights": (
        sharing(Waves(), Waves(4), {"weights": "weights"}),
        ["part0.size", "part1.size"],
    ),
    "shared, with no basis": (
        sharing(Custom(scaled, size=SIZE, weights=WEIGHTS), Doubled(4), BOTH),
        ["size"],
    ),
    "latent in the first only": (
        sharing(Waves(), Waves(4, weights=Parameter(UNIT, 4)), BOTH),
        ["size"],
    ),
    "latent in the second only": (
        sharing(Waves(weights=Parameter(UNIT, 4)), Waves(4), BOTH),
        ["size"],
    ),
    "size shared with a plain process": (
        sharing(Waves(), Custom(lambda x, size: 8 * size * x**2, size=SIZE), {"size": "size"}),
        ["size"],
    ),
    "size shared with the parent": (
        Custom(
            lambda x, size, part: part + 8 * size * x**2,
            size=SIZE,
            part=Child(Waves(), shared={"size": "size"}),
        ),
        ["size"],
    ),
    "two sets of weights": (
        Custom(
            lambda x, size, slow, fast: scaled(x, size, slow) + size * waves(x, 4) @ fast,
            size=SIZE,
            slow=WEIGHTS,
            fast=WEIGHTS,
        ),
        ["size"],
    ),
    "bilinear": (
        Custom(scaled, size=Parameter(Normal(0.6, 0.15), latent=True), weights=WEIGHTS),
        ["size"],
    ),
    "no hyperparameter": (Custom(lambda x, weights: waves(x) @ weights, weights=WEIGHTS), []),
    "weights beside a child": (
        Custom(scaled, size=Child(nsgp.Constant(nsgp.LogNormal(-1, 1))), weights=WEIGHTS),
        ["size"],
    ),
    "a table of weights": (Waves(weights=Parameter(UNIT, (2, 2), latent=True)), ["size"]),
    "one weight": (
        Custom(
            lambda x, size, weight: size * weight * (1 + np.cos(np.pi * x)),
            size=Parameter(nsgp.LogNormal(-1, 0.4)),
            weight=Parameter(UNIT, latent=True),
        ),
        ["size"],
    ),
    "another normal prior": (
        Waves(weights=Parameter(Normal([1, 0, 0, -1], [3, 0.5, 2, 4]), 4, latent=True)),
        ["size"],
    ),
    "a positive weight": (
        Custom(scaled, size=Parameter(SIZE.prior, latent=True), weights=WEIGHTS),
        ["size"],
    ),
    "an inherited basis": (Doubled(), ["size"]),
}


def model(mean, rows=60, noise=0.5, **options):
    """The range is so short that the errors are independent, with the SD `noise`."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=rows)
    z = (waves(x) + waves(x, 4)) @ [0.7, 0.6, -0.5, 0.5] + noise * rng.normal(size=rows)
    fields = {"sd": 0.6 * noise, "nugget": 0.8 * noise, "anisotropy": 1e-18}
    return nsgp.Model(pd.DataFrame({"x": x, "z": z}), "z", "x", mean=mean, **fields | options)


def quadrature(model, outer, noise=0.5):
    """The posterior mean and SD of the `outer` parameters' u, then of the mean at each site."""
    problem = model._problem
    layout, evaluator = problem.layout, Evaluator(problem.roots, problem.data.sites)
    places = layout.indices(f"mean.{name}" for name in outer)
    units = np.delete(np.eye(layout.size + 1, layout.size, k=-1), places + 1, axis=0)
    logs, firsts, seconds = [], [], []
    nodes = np.linspace(-4, 4, 400 if len(outer) < 2 else 30)
    for point in itertools.product(nodes, repeat=len(outer)):
        units[:, places] = point
        fields = np.array([evaluator.fields(layout.constrain(u)).mean for u in units])
        basis, residual = (fields[1:] - fields[0]).T / noise, (problem.z - fields[0]) / noise
        covariance = np.linalg.inv(basis.T @ basis + np.eye(len(units) - 1))
        weights = covariance @ basis.T @ residual
        fit = np.linalg.slogdet(covariance)[1] - residual @ (residual - basis @ weights)
        logs.append(fit / 2 + stats.norm.logpdf(point).sum())
        firsts.append(np.append(point, fields[0] + noise * basis @ weights))
        variance = noise**2 * (basis @ covariance * basis).sum(axis=1)
        seconds.append(firsts[-1] ** 2 + np.append(np.zeros(len(point)), variance))
    first, second = (np.average(x, 0, np.exp(logs - np.max(logs))) for x in (firsts, seconds))
    return first, np.sqrt(second - first**2)


def series(fit, outer):
    """The same quantities in a fit, (chain, draw, quantity)."""
    names = [f"mean.{name}" for name in outer]
    parts = [fit.model.priors[name]._unconstrain(fit.draws[name]) for name in names]
    return np.dstack([*parts, fit.fields().mean])
