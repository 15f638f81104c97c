"""The training rows less their mean, on the scale where the model says that they are Gaussian."""

from dataclasses import replace

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import take
from nsgp.fields import Fields
from nsgp.posterior.gaussian_data import GaussianData
from nsgp.posterior.observations import LATENT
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
        self._data = None if problem.observations is None else GaussianData(problem, draws)
        sites = take(problem.sites, rows) if self._data is None else problem.sites
        self._evaluator = Evaluator(problem.roots, sites, 1)

    def at(self, draw: Values) -> tuple[Array, Fields]:
        """The residuals, (row,), and the fields that say how they should vary."""
        fields = self._evaluator.fields(draw)
        if self._data is None:
            return self.problem.response.z(draw, self.rows) - fields.mean, fields
        return (self._latent(draw, fields) - fields.mean)[self.rows], fields.take(self.rows)

    def _latent(self, draw: Values, fields: Fields) -> Array:
        from scipy.special import ndtri, stdtr

        problem, rows = self.problem, self.problem.observations
        assert rows is not None and self._data is not None
        if LATENT in draw and not rows.heavy_tailed:
            return draw[LATENT]
        data, noisy = self._data.at(draw, fields)
        own = replace(fields, nugget=rows.latent_nugget(fields.nugget * (not rows.heavy_tailed)))
        # Matheron's rule draws the noise that lies between z and these Gaussian data.
        bound, variance = problem.bound_at(draw), np.maximum(noisy.nugget**2 - own.nugget**2, 0)
        noise = np.sqrt(variance) * self._rng.standard_normal(len(data))
        gap = data - bound.simulate(problem.metric.fields(own), self._rng) - noise
        noise += variance * bound.precision(fields.mean + gap, problem.metric.fields(noisy))[0]
        if not rows.heavy_tailed:
            return data - noise
        errors = (rows.y - (z := data - noise)) / fields.nugget
        tail = np.maximum(stdtr(rows.freedom(draw), -np.abs(errors)), np.finfo(float).tiny)
        return z - fields.nugget * np.sign(errors) * ndtri(tail)
