"""The training rows less their mean, on the scale where the model says that they are Gaussian."""

from dataclasses import replace

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import take
from nsgp.fields import Fields
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values


class Residuals:
    """`z - mean` at some training `rows`, for each posterior draw in turn.

    If the model is right, a posterior draw and the data are jointly a draw from it. So these have
    that draw's covariance, whereas residuals from the posterior mean would vary too little. With a
    family, z is drawn given the data, and t errors are replaced by their normal scores.
    """

    def __init__(self, problem: Problem, draws: list[Values], rows: Array) -> None:
        self.problem, self.rows, self._rng = problem, rows, np.random.default_rng(0)
        self._data, self._exact = GaussianData(problem, draws), not problem.observation.has_latent
        sites = take(problem.data.sites, rows) if self._exact else problem.data.sites
        self._evaluator = Evaluator(problem.roots, sites, 1)

    def at(self, draw: Values) -> tuple[Array, Fields]:
        """The residuals, (row,), and the fields that say how they should vary."""
        fields = self._evaluator.fields(draw)
        if self._exact:
            return self._data.at(draw, fields, self.rows)[0] - fields.mean, fields
        z = self._latent(draw, fields)
        z = self.problem.observation.with_normal_errors(draw, z, fields.nugget)
        return (z - fields.mean)[self.rows], fields.take(self.rows)

    def _latent(self, draw: Values, fields: Fields) -> Array:
        problem, (data, noisy) = self.problem, self._data.at(draw, fields)
        own = replace(fields, nugget=problem.observation.latent_nugget(fields.nugget))
        if not (variance := np.maximum(noisy.nugget**2 - own.nugget**2, 0)).any():
            return data
        # Matheron's rule draws the noise that lies between z and these Gaussian data.
        bound = problem.bound_at(draw)
        noise = np.sqrt(variance) * self._rng.standard_normal(len(data))
        gap = data - bound.simulate(problem.metric.fields(own), self._rng) - noise
        noise += variance * bound.precision(fields.mean + gap, problem.metric.fields(noisy))[0]
        return data - noise
