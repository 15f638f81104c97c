"""Out-of-sample scores of a model at its own training rows."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nsgp.posterior.problem import Problem
from nsgp.predictive.pit import quantile_residuals

SCORES = ["mspe", "mae", "crps", "log_score", "interval_score", "coverage"]


@dataclass(eq=False, repr=False)
class Validation:
    """The result of `nsgp.cross_validate` or `Fit.loo`. `Prediction.scores` defines the scores.

    They are in the response's own units: `mae`, `crps` and `interval_score` as it is, and `mspe`
    squared. `log_score` is in nats, and `coverage` is a share. `nsgp.compare` ranks several
    results.

    Attributes:
        pointwise: A row for each observation, with the caller's index: `observed`, the predictive
            `mean` and `sd`, `pit` (the predictive distribution function at the observation), the
            scores, and `fold` or, for leave-one-out, `pareto_k`. A row's scores are unreliable if
            that is above `min(1 - 1 / log10(draws), 0.7)`. An approximate `Model.auto` fit is
            judged by `sway` instead, whose limit is 2, or 1 for an astonishing row. With a family,
            `pit` is randomised at counts, atoms and limits, and `residual` is its normal score.
        coords: The same rows' coordinates, as the table gave them.
        response: The name of the response.
        method: How the predictions were made, in words.
        discrete: Whether the log scores are those of a discrete response's probabilities.
        censored: How many rows were scored as limits.
    """

    pointwise: pd.DataFrame
    coords: pd.DataFrame
    response: Any
    method: str
    discrete: bool = False
    censored: int = 0

    @property
    def scores(self) -> pd.Series:
        """The mean of each of the six scores over all rows, by its name."""
        return self.pointwise[SCORES].mean()

    @property
    def fold_scores(self) -> pd.DataFrame:
        """A row for each fold, with the mean of each score and its number of `rows`.

        For leave-one-out it is an AttributeError: see `pointwise`.
        """
        if "fold" not in self.pointwise:
            raise AttributeError("leave-one-out has a fold for each row; see pointwise")
        groups = self.pointwise.reset_index(drop=True).groupby("fold")
        return groups[SCORES].mean().assign(rows=groups.size())

    def _table(self) -> pd.DataFrame:
        overall = self.scores.to_frame("all").T
        return (
            pd.concat([self.fold_scores[SCORES], overall]) if "fold" in self.pointwise else overall
        )

    def _heading(self) -> str:
        return f"{self.method} of {self.response!r} at {len(self.pointwise):,} sites"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._table().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        table = self._table().to_html(float_format="{:.4g}".format)
        return f"<p><b>{html.escape(self._heading())}</b></p>{table}"


def validation_of(
    problem: Problem, pointwise: pd.DataFrame, method: str, scored: Any = slice(None)
) -> Validation:
    """`scored` selects the training rows that `pointwise` has. A family's residuals are added."""
    coords = problem.data.schema.located(problem.data.table).iloc[scored]
    observation = problem.observation
    if observation.has_latent:
        place = list(pointwise).index("pit") + 1
        pointwise.insert(place, "residual", quantile_residuals(pointwise["pit"].to_numpy()))
    censored = int(np.count_nonzero(observation.side[scored]))
    return Validation(pointwise, coords, observation.name, method, observation.discrete, censored)
