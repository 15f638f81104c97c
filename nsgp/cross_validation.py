"""Cross-validation, and the comparison of models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from nsgp.arguments import (
    Array,
    list_rows,
    probability,
    require_rows,
    seed_sequence,
    suggest,
    whole_number,
)
from nsgp.data.columns import align
from nsgp.errors import ConvergenceWarning, warn
from nsgp.fit import Fit
from nsgp.mcmc.orchestrator import continue_run, start_run
from nsgp.model import Model
from nsgp.parallel import Pool
from nsgp.posterior.problem import Problem, Provenance
from nsgp.predictors.base import Predictor
from nsgp.results import notices
from nsgp.results.coordinates import with_geometry
from nsgp.results.validation import SCORES, Validation
from nsgp.spatial.clusters import bisect


def _observed(problem: Problem, folds: pd.Series) -> pd.Series:
    """Leave out the labels of rows with no response, if the Series covers the whole table."""
    if len(folds) != len(problem.observed):
        return folds
    by_label = folds.index.isin(problem.table.index)
    return folds[by_label if by_label.sum() == len(problem.z) else problem.observed]


def _labels(problem: Problem, folds: Any, blocked: bool, rng: np.random.Generator) -> Array:
    n = len(problem.z)
    if np.ndim(folds) == 0:
        if (count := whole_number(folds, "folds", 2)) > n:
            raise ValueError(f"{count} folds need as many rows, but there are {n}")
        labels = rng.permutation(n) % count
        for label, rows in enumerate(bisect(problem.sites.scaled, count) if blocked else ()):
            labels[rows] = label
        return labels
    if blocked:
        raise ValueError("blocked=True makes its own folds; give their number, not labels")
    if isinstance(folds, pd.Series):
        folds = align(_observed(problem, folds), problem.table.index, "folds")
    labels = np.asarray(folds)
    if np.ma.is_masked(folds):
        labels = np.where(np.ma.getmaskarray(folds), None, labels)  # type: ignore[call-overload]
    if labels.shape == problem.observed.shape:
        labels = labels[problem.observed]
    if labels.shape != (n,):
        raise ValueError(f"folds must have a label for each of {n} rows, not shape {labels.shape}")
    require_rows(pd.notna(labels), "a fold label is missing", problem.table.index)
    if len(pd.unique(labels)) < 2:
        raise ValueError("folds must have at least two distinct labels")
    return labels


class _Fold(NamedTuple):
    rows: pd.DataFrame
    diagnosis: list[str]
    warnings: dict[Any, notices.Notice]


def _fold(context: tuple[Problem, dict[str, Any]], label: Any, held_out: Array, seed: int) -> _Fold:
    with notices.recording() as log:
        return _Fold(*_refit(*context, label, held_out, seed), log)


def _refit(
    whole: Problem, options: dict[str, Any], label: Any, held_out: Array, seed: int
) -> tuple[pd.DataFrame, list[str]]:
    # A new problem, so priors, scalings and knots are learnt from the training rows alone.
    spec = replace(whole.spec, likelihood=whole.likelihood)
    provenance = Provenance(trust_formulas=whole.provenance.trust_formulas, same_table=True)
    test, y = whole.table[held_out].drop(columns=spec.response), whole.z[held_out]
    try:
        problem = Problem(whole.table[~held_out], spec, provenance)
        model = Model._from_problem(problem)
        if options["method"] == "laplace":
            fit = model._approximate(options["draws"] or 200, seed, False)
        else:
            counts = options["draws"], options["warmup"], 1, options["chains"]
            plan = model.plan(options["samplers"], target_accept=options["target_accept"])
            run = start_run(model._problem, plan, *counts, seed, False)
            continue_run(run, lambda: Fit._from_run(model, run)._converged())
            fit = Fit._from_run(model, run)
        p = fit.predict(test, predictor=options["predictor"], seed=seed, progress=False)
    except ValueError as error:
        error.add_note(f"This happened with fold {label} held out.")
        raise
    columns = pd.DataFrame({"observed": y, "mean": p.mean, "sd": p.sd, "pit": p.cdf(y)})
    scores = p.scores(y, options["level"]).reset_index(drop=True)
    return columns.join(scores).set_axis(np.flatnonzero(held_out)), fit.diagnose()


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


def cross_validate(
    model: Model,
    folds: int | ArrayLike = 10,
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
) -> Validation:
    """Refit the model without each fold in turn, and score its predictions of that fold.

    Default priors, formula scalings and knots are learnt again from each training set. Each kind
    of warning that the folds raise is given once, wherever they run.

    Args:
        model: The model, with all the data.
        folds: How many random folds to make, or a label for each row. A Series is matched to
            the table by its index.
        blocked: Make each fold one compact region instead, which tests prediction across gaps.
        method: "mcmc", or "laplace" for `Model.approximate`, which is far quicker.
        draws: As in `Model.sample`; 200 by default for "laplace".
        warmup: As in `Model.sample`.
        chains: Likewise.
        samplers: Likewise.
        target_accept: Likewise.
        predictor: As in `Fit.predict`.
        level: Of the intervals that are scored.
        seed: An integer. It fixes the folds and every fit, wherever they run.
        progress: Whether to show a progress bar.
        workers: Local processes for the folds; by default one for each thread.
        executor: A `concurrent.futures` executor or a Dask client to use instead.
    """
    if not isinstance(model, Model):
        raise TypeError(f"cross_validate needs a Model, not {type(model).__name__}; see Fit.model")
    if method not in ("mcmc", "laplace"):
        raise ValueError(f"method must be 'mcmc' or 'laplace', not {method!r}")
    if target_accept is not None:
        model.plan(samplers, target_accept=target_accept)  # refuses it before any fold starts
    options = {
        "method": method,
        "draws": None if draws is None else whole_number(draws, "draws"),
        "warmup": None if warmup is None else whole_number(warmup, "warmup", 0),
        "chains": whole_number(chains, "chains"),
        "samplers": samplers,
        "target_accept": target_accept,
        "predictor": predictor,
        "level": probability(level, "level"),
    }
    problem, rng = model._problem, np.random.default_rng(seed_sequence(seed))
    labels = _labels(problem, folds, blocked, rng)
    tasks = [(label, labels == label, int(rng.integers(2**62))) for label in pd.unique(labels)]
    with Pool((problem, options), executor, workers) as pool:
        pool.spread(len(tasks))
        finished = pool.map(_fold, tasks)
        results = dict(tqdm(finished, "Cross-validating", len(tasks), disable=not progress))
    done = {task[0]: results[i] for i, task in enumerate(tasks)}
    _warn_of_folds(done, method)
    rows = pd.concat([fold.rows for fold in done.values()]).sort_index()
    return Validation(
        rows.assign(fold=labels).set_axis(problem.table.index),
        with_geometry(problem),
        problem.spec.response,
        f"{len(tasks)}-fold cross-validation" + " (Laplace approximation)" * (method == "laplace"),
    )


def _identities(rows: pd.DataFrame) -> pd.Index:
    """A unique key for each row: its label, its response, and which repeat of those it is."""
    keys = pd.DataFrame({"label": rows.index.to_flat_index(), "z": rows["observed"].to_numpy()})
    repeat = keys.groupby(["label", "z"], dropna=False, sort=False).cumcount()
    return pd.MultiIndex.from_frame(keys.assign(repeat=repeat))


def _paired(rows: pd.DataFrame, best: pd.DataFrame, names: str) -> pd.DataFrame:
    """Return `rows` in the order of `best`."""
    in_order = np.array_equal(rows["observed"], best["observed"])
    if in_order and rows.index.equals(best.index):
        return rows
    if len(rows) < len(best):
        rows, best = best, rows
    places = _identities(best).get_indexer(_identities(rows))
    if (places >= 0).all():
        return rows.iloc[np.argsort(places)]
    if in_order:  # the same table, labelled anew
        return rows
    raise ValueError(
        f"{names} have different responses or rows: one has no match for the other's "
        f"{list_rows(places < 0, rows.index)}. Fit both to the same rows, with one index"
    )


def compare(
    candidates: Mapping[Any, Fit | Validation] | Sequence[Fit | Validation],
    score: str = "log_score",
) -> pd.DataFrame:
    """Rank models of the same rows by an out-of-sample score, best first.

    Rows are paired by their index, so the tables may be in different orders.

    Args:
        candidates: Fits, which are scored by `Fit.loo`, or results of it or of `cross_validate`.
            A mapping names them.
        score: "log_score", "crps", "mspe", "mae" or "interval_score". Lower is better.

    Returns:
        The mean `score`, its `difference` from the best, and that difference's standard error
        `difference_se`, `sd(d_i) / sqrt(n)` over the paired rows; then the other scores. The
        error takes rows as independent, so it is too small for spatially blocked folds.
    """
    if score not in SCORES[:-1]:
        raise ValueError(f"{score!r} is not a score to rank by. {suggest(score, SCORES[:-1])}")
    named = dict(candidates if isinstance(candidates, Mapping) else enumerate(candidates))
    if not named or not all(isinstance(item, Fit | Validation) for item in named.values()):
        raise TypeError("compare needs one or more fits, or results of cross_validate or Fit.loo")
    results = {name: x.loo() if isinstance(x, Fit) else x for name, x in named.items()}
    table = pd.DataFrame([x.scores for x in results.values()], index=list(results))
    table = table.sort_values(score, kind="stable")
    best, errors = results[table.index[0]].pointwise, []
    for name in table.index:
        rows = _paired(results[name].pointwise, best, f"{name!r} and {table.index[0]!r}")
        if not np.array_equal(rows.get("fold"), best.get("fold")):
            raise ValueError(
                f"{name!r} and {table.index[0]!r} have different folds; give both one Series of "
                "labels, or one seed if their rows are in one order"
            )
        differences = rows[score].to_numpy() - best[score].to_numpy()
        errors.append(differences.std(ddof=1) / np.sqrt(len(rows)))
    lead = table[[score]].assign(difference=table[score] - table[score].min(), difference_se=errors)
    return lead.join(table.drop(columns=score))
