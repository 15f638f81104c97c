"""Refitting a model without each fold in turn, and scoring its predictions of that fold."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nsgp.common.arguments import probability, seed_sequence
from nsgp.errors import ConvergenceWarning, warn
from nsgp.fitting import engines
from nsgp.fitting.result import Result
from nsgp.machine import notices
from nsgp.machine.parallel import Pool
from nsgp.machine.progress import progress_bar
from nsgp.mcmc.planner import make_plan
from nsgp.posterior.problem import Problem, Provenance
from nsgp.predictive import pit
from nsgp.predictive.predict import predict
from nsgp.predictive.prediction import pit_of
from nsgp.predictors.base import Predictor
from nsgp.validation.folds import Folding, Split
from nsgp.validation.scores import Validation, validation_of

_LAPLACE_DRAWS = 200  # they are nearly independent, and each costs a kriging of the fold
_HELD_OUT = {"rows": "", "stations": " by stations", "last": " by forecasts"}


@dataclass(eq=False)
class Scheme:
    """How each fold is fitted, predicted and scored; see `nsgp.cross_validate`."""

    method: str
    sampling: engines.Sampling
    predictor: Predictor | str | None
    level: float

    def __post_init__(self) -> None:
        if self.method not in ("mcmc", "laplace"):
            raise ValueError(f"method must be 'mcmc' or 'laplace', not {self.method!r}")
        self.level = probability(self.level, "level")

    def fit(self, problem: Problem, seed: int) -> Result:
        if self.method == "laplace":
            return engines.approximate(problem, self.sampling.draws or _LAPLACE_DRAWS, seed)
        result = engines.sample(problem, self.sampling, seed)
        if result.stopped_by is not None:
            raise result.stopped_by
        return result


class _Fold(NamedTuple):
    rows: pd.DataFrame
    diagnosis: list[str]
    warnings: dict[Any, notices.Notice]


def _fold(context: tuple[Problem, Scheme], split: Split, seed: int) -> _Fold:
    with notices.recording() as log:
        return _Fold(*_refit(*context, split, seed), log)


def _refit(
    whole: Problem, scheme: Scheme, split: Split, seed: int
) -> tuple[pd.DataFrame, list[str]]:
    label, known, held_out = split
    # A new problem, so priors, scalings, knots and neighbours come from the training rows alone.
    outliers = None if whole.spec.outliers is None else whole.spec.outliers[known]
    spec = replace(whole.spec, likelihood=whole.likelihood, outliers=outliers)
    provenance = Provenance(trust_formulas=whole.provenance.trust_formulas, same_table=True)
    test, y = whole.data.table[held_out].drop(columns=spec.response), whole.y[held_out]
    try:
        result = scheme.fit(Problem(whole.data.table[known], spec, provenance), seed)
        p = predict(result.draws, test, predictor=scheme.predictor, seed=seed)
    except ValueError as error:
        error.add_note(
            f"This happened with fold {label} held out. If the whole table can be fitted, the "
            "other rows lack what this fold has: use more folds, or merge rare categories."
        )
        raise
    transformed = pit_of(p, y, pit.uniforms(len(held_out))[held_out])
    columns = pd.DataFrame({"observed": y, "mean": p.mean, "sd": p.sd, "pit": transformed})
    scores = p.scores(y, scheme.level).reset_index(drop=True)
    return columns.join(scores).set_axis(np.flatnonzero(held_out)), result.diagnose()


def _warn_of_folds(folds: Mapping[Any, _Fold], method: str) -> None:
    notices.repeat({label: fold.warnings for label, fold in folds.items()})
    kinds: dict[str, str] = {}
    for label, fold in folds.items():
        for message in fold.diagnosis:
            # A message's opening names the trouble; the parameters that follow differ by fold.
            opening = " ".join(notices.gist(message).split()[:3])
            kinds.setdefault(opening, f"In fold {label}: {message}")
    if kinds:
        troubled = sum(bool(fold.diagnosis) for fold in folds.values())
        longer = " For longer runs, give cross_validate draws= or warmup=." * (method == "mcmc")
        warn(
            f"Fitting raised warnings in {troubled} of {len(folds)} folds. "
            f"{' '.join(kinds.values())}{longer}",
            ConvergenceWarning,
        )


def score_folds(
    problem: Problem,
    scheme: Scheme,
    folding: Folding,
    seed: Any,
    progress: bool,
    executor: Any,
    workers: int | None,
) -> Validation:
    if (target_accept := scheme.sampling.target_accept) is not None:
        make_plan(problem, scheme.sampling.samplers, target_accept)  # refuses it before any fold
    rng = np.random.default_rng(seed_sequence(seed))
    labels, splits = folding.splits(problem.data, rng)
    tasks = [(split, int(rng.integers(2**62))) for split in splits]
    results = {}
    with (
        Pool((problem, scheme), executor, workers) as pool,
        progress_bar("Cross-validating", progress, len(tasks), unit="folds") as bar,
    ):
        pool.spread(len(tasks))
        for i, fold in pool.map(_fold, tasks):
            results[i] = fold
            bar.update()
    done = {split.label: results[i] for i, split in enumerate(splits)}
    _warn_of_folds(done, scheme.method)
    rows = pd.concat([fold.rows for fold in done.values()]).sort_index()
    method = f"{len(tasks)}-fold cross-validation" + _HELD_OUT[folding.hold_out]
    method += " (Laplace approximation)" * (scheme.method == "laplace")
    scored = rows.index.to_numpy()
    rows = rows.assign(fold=labels[scored]).set_axis(problem.data.table.index[scored])
    return validation_of(problem, rows, method, scored)
