"""The Gaussian data that a draw's predictions are conditioned on, whatever the family."""

import functools

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.observation.propagation import ROUGH, Propagation, PseudoData
from nsgp.posterior.draws import typical
from nsgp.posterior.mean import Gaussian
from nsgp.posterior.problem import Problem
from nsgp.posterior.tree import Evaluator
from nsgp.processes.base import Values


class GaussianData:
    """Without a family, they are the response after any transform, with outliers muted.

    With one, they are an MCMC draw's latent values, or else expectation propagation's pseudo-data.
    Those are found for a typical one of the `draws`, and with few rows are updated for each.
    """

    def __init__(self, problem: Problem, draws: list[Values]) -> None:
        self.problem, self._draws, self._propagation = problem, draws, None
        if problem.observation.is_approximated(draws[0]):
            rows = problem.observation.row_model()
            assert isinstance(rows, Propagation)
            self._propagation = rows
            self._evaluator = Evaluator(problem.roots, problem.data.sites, 1)
            self._pseudo = self._propagate(self.typical, None)

    @functools.cached_property
    def typical(self) -> Values:
        """A central one of the draws."""
        return typical(self._draws)

    def _propagate(self, draw: Values, start: PseudoData | None) -> PseudoData:
        problem, propagation = self.problem, self._propagation
        assert propagation is not None
        fields = problem.metric.fields(self._evaluator.fields(draw))
        limit = () if start is None else (ROUGH,)
        with np.errstate(all="ignore"):
            gaussian = Gaussian(problem.bound_at(draw))
            return propagation.propagate(gaussian, draw, fields, start, *limit)

    def at(self, draw: Values, fields: Fields, rows: Array | None = None) -> tuple[Array, Fields]:
        """The data at some training rows, or at all, and the draw's `fields` with their nugget."""
        if self._propagation is None:
            return self.problem.observation.gaussian_data(draw, fields, rows)
        where = slice(None) if rows is None else rows
        follows = self._propagation.follows
        pseudo = self._propagate(draw, self._pseudo) if follows else self._pseudo
        return pseudo.z[where], pseudo.fields(fields, where)
