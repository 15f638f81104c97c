"""Posterior draws, and what can be asked of them."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd

from nsgp.common.arguments import Array
from nsgp.errors import ConvergenceWarning, warn
from nsgp.fields import Fields
from nsgp.fitting import engines, files
from nsgp.fitting.result import Result
from nsgp.laplace.engine import is_antithetic
from nsgp.mcmc.orchestrator import Run
from nsgp.posterior.draws import Draws
from nsgp.posterior.problem import HoldsProblem, holding, problem_of
from nsgp.predictive.coordinates import sites_for
from nsgp.predictive.predict import predict
from nsgp.predictive.prediction import Prediction
from nsgp.predictive.terms import all_terms, predict_term
from nsgp.predictors.base import Predictor
from nsgp.summary import display, export
from nsgp.summary.description import describe
from nsgp.validation.loo import leave_one_out
from nsgp.validation.scores import Validation

if TYPE_CHECKING:
    from nsgp.model import Model


class Fit(HoldsProblem):
    """The result of `Model.sample`, `Model.approximate`, `nsgp.load` or `nsgp.resume`.

    Attributes:
        model: The model that was fitted. If fitting chose its neighbours again, it is a copy
            that has those.
        draws: Each parameter's draws on its natural scale, shape (chain, draw, ...). With
            `Ensemble`, a chain lists all draws of its first walker, then those of the next. MCMC
            with a family adds "latent", (chain, draw, row): each row's z, or for `StudentT` its
            error's SD in nuggets. A `Structure` is (chain, draw, row, column), padded with NaN.
        stats: What the samplers report, each (chain, draw): `lp`, `failures` (proposals rejected
            because a factorisation failed), and such as `acceptance` and `diverging`. An
            approximate fit has `failures`, `shortfall` (the log density that its search left to
            gain), `divergence` (an estimate of its Kullback-Leibler divergence from the posterior)
            and `depth` (the normal's probability nearer to the mode than the draw). With weights
            that act through scales, as in `Multiscale` or a `Term`, `evidence_gain` is the log
            evidence over that of the fit without them. If their search broke down, `fallback` is 1
            where only the mean varies, and 2 where nothing does. `lp` leaves out a structure's
            prior.
        approximate: Whether the draws come from a Laplace approximation rather than MCMC.
        complete: False if sampling was interrupted.
        walkers: Walkers in each chain; 1 without `Ensemble`.
    """

    def __init__(
        self,
        model: "Model",
        draws: dict[str, Array],
        stats: dict[str, Array],
        approximate: bool = False,
        walkers: int = 1,
    ) -> None:
        super().__init__(problem_of(model))
        self.model, self.draws, self.stats = model, draws, stats
        self.approximate, self.walkers, self.complete = approximate, walkers, True
        self._run: Run | None = None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each entry of each parameter, and for each summary of a `Structure`.

        The columns are `mean`, `sd`, `lower` and `upper` (the central interval at `level`),
        `ess_bulk`, `ess_tail` and `r_hat`. The last three are NaN for an approximate fit, and
        for draws that are too few or never move.
        """
        return result_of(self).summary(level)

    def describe(self) -> str:
        """Return, in plain words, what varies, by how much and with what.

        The mean, the SD, the nugget, the range and the direction are read from the fields at up to
        500 training sites, so it serves any model. Ranges are not squared, and all figures are in
        the data's units. With a family that has a link, the mean, the SD and the nugget are on its
        scale. A fixed value has no interval.

        A variation is named if it is over 10% and 2.5 posterior SDs. "No clear variation" means
        that the model allows one, and "cannot vary in this model" that it does not. An effect that
        rises and then falls is given on both sides of its turn. In three dimensions, each principal
        range is given with its direction. Each process of a sum has its share of the variance. A
        notebook shows this text for the fit itself.
        """
        return describe(draws_of(self))

    def diagnose(self) -> list[str]:
        """Return the messages that fitting warns with: what looks wrong, and what to try."""
        return result_of(self).diagnose()

    def fields(
        self, table: Any = None, *, draws: int | None = None, process: str | None = None
    ) -> Fields:
        """Return the four fields at each row of `table` (by default, the training sites).

        The arrays have shape (chain, draw, site), and the anisotropy (chain, draw, site, d, d).
        `draws` keeps that many evenly spaced draws of each chain. With a transform or a family,
        the mean, the SD and the nugget are on z's scale.

        `process` names the `GP` whose SD and anisotropy are wanted. Without it, the SD of a sum is
        that of the whole, and the anisotropy that of its first process over coordinates.
        """
        held = draws_of(self)
        covariance = held.problem.covariance
        gp = None if process is None else covariance.named(process)
        slots = [*(gp or covariance.leading).slots, "mean", "nugget"]
        slots += [] if gp else [key for x in covariance.processes for key in (x.sd, x.by_key)]
        sites, complete, _ = sites_for(held.problem, table, slots)
        return held.fields(sites, complete, draws, gp)

    def predict(
        self,
        table: Any = None,
        *,
        target: str = "response",
        joint: bool = False,
        draws: int | None = None,
        predictor: Predictor | str | None = None,
        seed: Any = None,
        progress: bool = True,
        executor: Any = None,
    ) -> Prediction:
        """Return the posterior predictive distribution at each row of `table`.

        Args:
            table: Coordinates and covariates. By default, the training sites. The points of a
                GeoDataFrame and the cells of an xarray grid, such as `nsgp.grid`'s, are reprojected
                to the model's `crs`. A grid's cells get NaN if they are not `inside`, or lack data.
            target: "response" for a new observation; "mean" for its expectation given the process,
                `E[g^-1(process + error)]`; or "process" for the latent field, without the nugget
                and on z's scale. Without a transform g, the last two are the same.
                With a family, "response" needs its trials or exposure in the table, and "mean" is
                `E[y | process]`: for `Binomial` the probability, and for counts the expected count,
                or the rate if the table has no exposure. `Censored` predicts the true value.
            joint: Whether to keep draws that are joint over the sites.
            draws: How many posterior draws to use, evenly spaced; by default up to 500, or 16 to
                64 of an approximate fit with `Multiscale` fields or a `Term`, or 64 of another
                approximate fit with a family and over 400 rows, or over 256 on a large map; or 32
                to 250 for a sum of processes. A joint prediction has exactly this many, and by
                default up to 500.
            predictor: By default the likelihood's own: `AdaptiveKriging` for `NNGP` and `SGV`,
                and `ExactKriging` for `Exact`. On a large map, `AdaptiveKriging` takes the place
                of `ExactKriging`, whose joint draws are cubic in the new sites.
            seed: An integer, for repeatable draws.
            progress: Whether to show a bar once two seconds have passed.
            executor: A `concurrent.futures` executor or Dask client for the tiles.
        """
        options = target, joint, draws, predictor, seed, progress, executor
        return predict(draws_of(self), table, *options)

    @property
    def terms(self) -> list[str]:
        """The names that `term` takes. Those of the mean add up to it.

        Each term of a linear formula counts, and each process of a sum. In another field the name
        begins with the field's, as in "sd.s(depth)". Each `GP` of `covariance=` comes last.
        """
        return list(all_terms(problem_of(self)))

    def term(
        self,
        name: str,
        table: Any = None,
        *,
        joint: bool = False,
        draws: int | None = None,
        seed: Any = None,
        predictor: Predictor | str | None = None,
    ) -> Prediction:
        """Return the posterior distribution of one term alone, at each row of `table`.

        It is on its field's real scale: z's for the mean, and a logarithm for an SD or a range. A
        level of a group that the training data lack has a mean of zero and the levels' variance.

        A `GP` is kriged alone, on z's scale, and with the mean's terms they add up to the target
        "process". It is multiplied by any `by`, so set that column to 1 to see the slope itself.

        Args:
            name: One of `terms`, such as "s(depth)". Spaces do not count. Without a field's name,
                it is the mean's term, or else that of the only field that has it.
            table: As in `predict`; by default the training rows. It needs only the columns that
                the term reads.
            joint: Whether to keep the draws, which are joint over the rows.
            draws: How many posterior draws to use; by default up to 1,000, or for a `GP` as in
                `predict`.
            seed: An integer, for repeatable joint draws.
            predictor: For a `GP`, as in `predict`. The default has a tighter tolerance here.
        """
        return predict_term(draws_of(self), name, table, joint, draws, seed, predictor)

    def loo(self, *, draws: int | None = None, level: float = 0.95) -> Validation:
        """Return leave-one-out scores without refitting.

        For each draw, `z_i | z_-i ~ N(z_i - g_i / Q_ii, 1 / Q_ii)`, with Q the likelihood's
        precision and `g = Q (z - mean)`. Pareto-smoothed importance weights remove z_i's
        influence on the parameters (Vehtari, Gelman and Gabry 2017). `pareto_k` is NaN where it
        cannot be measured, as with fewer than 25 distinct draws.

        Scores are in the response's own units. Rows marked as `outliers` are left out already, so
        they are scored by their ordinary prediction, and have no `pareto_k`.

        With a family, `p(y_i | y_-i)` is the family integrated over z_i's distribution given the
        other rows: their latent values in MCMC, and otherwise their Gaussian pseudo-observations.

        Args:
            draws: How many posterior draws to use. By default up to 1,000; fewer for large data.
            level: Of the intervals that are scored.
        """
        return leave_one_out(draws_of(self), draws, level, self.approximate)

    def extend(
        self,
        draws: int,
        *,
        progress: bool = True,
        workers: int | None = None,
        executor: Any = None,
    ) -> "Fit":
        """Return a fit with `draws` more in each chain, as if they had been asked for at first.

        An interrupted run is finished first; `extend(0)` does only that. No file is changed:
        for that, use `nsgp.resume`. `progress`, `workers` and `executor` are as in `Model.sample`.
        """
        if self._run is None:
            raise ValueError(
                "this fit has no chains to continue: it is approximate, or was saved without "
                "them. fit.model.sample() starts new ones"
            )
        result = engines.finish(self._run.extended(draws), None, progress, executor, workers)
        return deliver(self.model, result)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the data, the model and the draws to an HDF5 file for `nsgp.load`.

        The CRS goes with them. An existing `path` is a `FileExistsError`, unless `overwrite`.
        """
        files.save(result_of(self), path, overwrite)

    def to_arviz(self, *, draws: int | None = None, log_likelihood: bool | None = None) -> Any:
        """Return ArviZ's `InferenceData` (a `DataTree` from ArviZ 1.0). It needs `nsgp[arviz]`.

        ArviZ knows nothing of walkers, so an ensemble is represented by its first. In names, "/"
        becomes "_", and one that is taken, such as "draw", gains a "_". The "latent" draws of MCMC
        with a family have a group of that name, apart from the posterior's parameters. So do a
        structure's tables, whose summaries are in the posterior.

        Args:
            draws: Keep that many evenly spaced draws of each chain.
            log_likelihood: Whether to include `log p(y_i | y_-i)`, (chain, draw, site), for
                `arviz.loo` and `arviz.compare`; y is the response in its own units. It costs about
                a gradient a draw. By default it is included if the likelihood has a `precision`,
                up to 20 million values.
        """
        return export.to_arviz(result_of(self), draws, log_likelihood)

    def __repr__(self) -> str:
        return display.fit_text(result_of(self))

    def _repr_html_(self) -> str:
        """The description, and then the table of parameters, folded. It never raises or warns."""
        return display.fit_html(result_of(self))


def result_of(fit: Fit) -> Result:
    """What a fit holds now: its user may have replaced the draws, to thin them say."""
    draws = Draws(problem_of(fit), fit.draws, is_antithetic(fit.stats))
    return Result(draws, fit.stats, fit.approximate, fit.walkers, fit.complete, fit._run)


def draws_of(fit: Fit) -> Draws:
    """A fit's draws, of which there must be some."""
    return result_of(fit).require_draws()


def fit_of(model: "Model", result: Result) -> Fit:
    fit = Fit(
        holding(model, result.draws.problem),
        result.draws.values,
        result.stats,
        result.approximate,
        result.walkers,
    )
    fit.complete, fit._run = result.complete, result.run
    return fit


def deliver(model: "Model", result: Result, saved: bool = False) -> Fit:
    """Hand a new result to the user, and tell them what went or looks wrong."""
    fit, stop = fit_of(model, result), result.stopped_by
    if isinstance(stop, OSError):
        stop.fit = fit  # type: ignore[attr-defined]
        stop.add_note("The draws so far are in this exception's `fit` attribute.")
        raise stop
    if stop is not None and result.run is not None:
        warn(
            f"Sampling was interrupted with {result.length} of {result.run.draws} draws in "
            f"each chain. {'nsgp.resume(path)' if saved else 'fit.extend(0)'} finishes it.",
            ConvergenceWarning,
        )
    else:
        for message in result.diagnose():
            warn(message, ConvergenceWarning)
    return fit
