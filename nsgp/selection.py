"""Choosing among models: what users call to cross-validate and to compare them."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import suggest
from nsgp.fit import Fit
from nsgp.fitting.engines import Sampling
from nsgp.model import Model, labels_in
from nsgp.posterior.problem import problem_of
from nsgp.predictors.base import Predictor
from nsgp.validation.comparison import rank
from nsgp.validation.cross_validation import Scheme, score_folds
from nsgp.validation.folds import Folding
from nsgp.validation.scores import SCORES, Validation


def cross_validate(
    model: Model,
    folds: int | str | ArrayLike = 10,
    *,
    blocked: bool = False,
    method: str = "mcmc",
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = 2,
    samplers: Any = None,
    target_accept: float | None = None,
    predictor: Predictor | str | None = None,
    level: float = 0.95,
    seed: Any = None,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
    hold_out: str = "rows",
    horizon: Any = None,
) -> Validation:
    """Refit the model without each fold in turn, and score its predictions of that fold.

    Default priors, formula scalings and knots are learnt again from each training set. Each kind
    of warning that the folds raise is given once, wherever they run.

    Args:
        model: The model, with all the data.
        folds: How many random folds to make; the name of a column of the model's table, each of
            whose values is a fold; or a label for each row, (n,). A Series is matched to the table
            by its index.
        blocked: Make each fold one compact region instead, which tests prediction across gaps.
            With time, a region is held out at all times.
        method: "mcmc", or "laplace" for `Model.approximate`, which is far quicker.
        draws: Draws in each chain of each fit. By default as in `Model.sample`, which runs until
            it converges; or 200 in all for "laplace".
        warmup: Sweeps that tune each fit; by default as in `Model.sample`.
        chains: Chains in each fit by MCMC.
        samplers: As in `Model.sample`; by default each fit's own plan.
        target_accept: The mean acceptance that NUTS aims for, 0.8 by default.
        predictor: As in `Fit.predict`; by default the likelihood's own.
        level: The probability of the central intervals that are scored.
        seed: An integer. It fixes the folds and every fit, wherever they run. By default each call
            differs, so give models that you will `compare` the same one.
        progress: Whether to show a progress bar.
        workers: Local processes for the folds; by default one for each thread.
        executor: A `concurrent.futures` executor or a Dask client to use instead.
        hold_out: What the folds are made of: "rows"; "stations", so that all rows at one place go
            together; or "last", for the last `folds` stretches of time, each forecast from all the
            rows before it. Earlier rows are then not scored, and one fold is allowed.
        horizon: The length of each such stretch: a number in the model's unit of time, or for dates
            a duration such as "7D". By default they share the last fifth of the distinct times.

    Returns:
        Each held-out row's prediction and scores, in the response's own units.
    """
    if not isinstance(model, Model):
        raise TypeError(
            f"cross_validate needs a Model, not {type(model).__name__}; for a fit, pass fit.model"
        )
    sampling = Sampling(draws, warmup, chains, 1, samplers, target_accept)
    scheme = Scheme(method, sampling, predictor, level)
    folds = labels_in(model, folds) if isinstance(folds, str) else folds
    folding = Folding(folds, blocked, hold_out, horizon)
    return score_folds(problem_of(model), scheme, folding, seed, progress, executor, workers)


def compare(
    candidates: Mapping[Any, Fit | Validation] | Sequence[Fit | Validation],
    score: str = "log_score",
) -> pd.DataFrame:
    """Rank models of the same rows by an out-of-sample score, best first.

    Rows are paired by their index, so the tables may be in different orders.

    Args:
        candidates: Fits, which are scored by `Fit.loo`, or results of it or of `cross_validate`.
            A mapping names them; otherwise they are numbered from 0.
        score: "log_score", "crps", "mspe", "mae" or "interval_score". Lower is better.

    Returns:
        A row for each candidate: the mean `score`, its `difference` from the best, and that
            difference's standard error `difference_se`, `sd(d_i) / sqrt(n)` over the paired rows;
            then the other scores. The error takes rows as independent, so it is too small for
            spatially blocked folds.

    Raises:
        ValueError: If the candidates differ in their rows, folds or censoring; or, for the log
            score, if only some are discrete.
    """
    if score not in SCORES[:-1]:
        raise ValueError(f"{score!r} is not a score to rank by. {suggest(score, SCORES[:-1])}")
    named = dict(candidates if isinstance(candidates, Mapping) else enumerate(candidates))
    if not named or not all(isinstance(item, Fit | Validation) for item in named.values()):
        raise TypeError("compare needs one or more fits, or results of cross_validate or Fit.loo")
    results = {name: x.loo() if isinstance(x, Fit) else x for name, x in named.items()}
    return rank(results, score)
