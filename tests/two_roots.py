"""A model with two modes: the data fix a square, and only the prior weighs its two roots."""

import numpy as np
import tables
from scipy import stats

import nsgp

PRIOR = stats.norm(0.3, 1)
STARTS = [{"mean.root": -1.4}, {"mean.root": 1.4}]
TABLE = tables.stations(20).assign(z=2 + np.sin(np.arange(20.0)))
GRID = np.linspace(-4, 4, 2001)
MASS = PRIOR.pdf(GRID) * stats.norm(GRID[:, None] ** 2).pdf(TABLE.z).prod(axis=1)
POSITIVE = MASS[GRID > 0].sum() / MASS.sum()


class Square(nsgp.ParameterProcess):
    def parameters(self, context):
        return {"root": nsgp.Parameter(nsgp.Normal(PRIOR.mean(), PRIOR.std()))}

    def evaluate(self, values, sites):
        return np.full(len(sites), values["root"] ** 2)

    def vjp(self, values, sites, cotangent):
        return {"root": 2 * values["root"] * cotangent.sum()}


def model():
    return tables.model(TABLE, mean=Square(), sd=1e-6, nugget=1, anisotropy=1)
