"""Posterior draws, and what can be asked of them."""

import copy
import html
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from nsgp.arguments import Array, probability, require_memory, seed_sequence, whole_number
from nsgp.component import overrides
from nsgp.data.columns import is_labelled
from nsgp.data.new_sites import new_sites
from nsgp.data.sites import Sites
from nsgp.errors import ConvergenceWarning, warn
from nsgp.fields import SLOTS, Fields
from nsgp.mcmc import diagnostics
from nsgp.mcmc.orchestrator import Run, continue_run
from nsgp.posterior.identify import identified
from nsgp.posterior.problem import Problem, check_draws
from nsgp.posterior.tree import Evaluator
from nsgp.predictors.base import Predictor
from nsgp.processes.base import Values
from nsgp.registry import resolve
from nsgp.results import advice
from nsgp.results.coordinates import with_geometry
from nsgp.results.forecaster import Forecaster
from nsgp.results.loo import MOST_DENSITIES, leave_one_out
from nsgp.results.prediction import Prediction
from nsgp.results.validation import Validation
from nsgp.storage import consistency
from nsgp.storage.writer import Writer
from nsgp.threads import serial_blas

if TYPE_CHECKING:
    from nsgp.model import Model

_PREDICTION_DRAWS = 500
_SCREENED_DRAWS = 200  # of each chain, whose fields `diagnose` checks


class Fit:
    """The result of `Model.sample`, `Model.approximate`, `nsgp.load` or `nsgp.resume`.

    Attributes:
        model: The model that was fitted.
        draws: Each parameter's draws on its natural scale, shape (chain, draw, ...). With
            `Ensemble`, a chain lists all draws of its first walker, then those of the next.
        stats: What the samplers report, each (chain, draw): `lp`, `failures` (proposals rejected
            because a factorisation failed), and such as `acceptance` and `diverging`. An
            approximate fit has `failures`, `shortfall` (the log density that its search left to
            gain) and `depth` (the normal's probability nearer to the mode than the draw).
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
        self.model, self._problem = model, model._problem
        self.draws, self.stats = draws, stats
        self.approximate, self.walkers, self.complete = approximate, walkers, True
        self._run: Run | None = None

    @classmethod
    def _from_run(cls, model: "Model", run: Run) -> Self:
        stats = run.common_draws()
        u = stats.pop("u", np.empty((len(run.segments), 0, model._problem.layout.size)))
        fit = cls(model, natural_draws(model._problem, u), stats, walkers=run.recipe.plan.walkers)
        fit._run, fit.complete = run, run.finished
        return fit

    @property
    def _shape(self) -> tuple[int, int]:
        chains, draws = next(iter(self.draws.values())).shape[:2]
        return chains, draws

    def _require_draws(self) -> None:
        if not self._shape[1]:
            raise ValueError(
                "this run stopped during warm-up and has no draws; fit.extend(0) finishes it"
            )

    def _entries(self) -> Array:
        return np.concatenate([x.reshape(*self._shape, -1) for x in self.draws.values()], axis=2)

    def _values(self, count: int) -> list[Values]:
        """`count` draws spread evenly over all chains, in a fixed shuffled order."""
        self._require_draws()
        chains, draws = self._shape
        chosen = np.arange(count) * (chains * draws) // count
        places = (divmod(i, draws) for i in np.random.default_rng(0).permutation(chosen))
        return [{name: x[place] for name, x in self.draws.items()} for place in places]

    def _count(self, draws: int | None, default: int) -> int:
        total = self._shape[0] * self._shape[1]
        return min(total, default if draws is None else whole_number(draws, "draws"))

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each entry of each parameter.

        The columns are `mean`, `sd`, `lower` and `upper` (the central interval at `level`),
        `ess_bulk`, `ess_tail` and `r_hat`. The last three are NaN for an approximate fit, and
        for draws that are too few or never move.
        """
        self._require_draws()
        tail, entries = (1 - probability(level, "level")) / 2, self._entries()
        lower, upper = np.quantile(entries, [tail, 1 - tail], axis=(0, 1))
        columns = {"mean": entries.mean(axis=(0, 1)), "sd": entries.std(axis=(0, 1))}
        columns |= {"lower": lower, "upper": upper}
        columns |= diagnostics.convergence(
            entries[:, : 0 if self.approximate else None], self.walkers
        )
        title = "Laplace approximation" if self.approximate else None
        index = pd.Index(self._problem.layout.entry_names(), name=title)
        return pd.DataFrame(columns, index=index)

    def diagnose(self) -> list[str]:
        """Return the messages that fitting warns with: what looks wrong, and what to try."""
        self._require_draws()
        names, entries = self._problem.layout.entry_names(), self._entries()
        with np.errstate(all="ignore"):
            found = [*advice.of_values(names, entries, self._watched(_SCREENED_DRAWS))]
            if self.approximate:
                found += advice.of_laplace(self.stats)
            else:
                found += advice.of_mixing(self.summary(), len(entries))
            plan = None if self._run is None else self._run.recipe.plan
            found += advice.of_transitions(names, entries, self.stats, plan)
            found += advice.of_bounds(self._problem, self.draws, self.stats, self.approximate)
        return found

    def _watched(self, draws: int | None = None) -> Fields:
        table = self._problem.table
        # Not through `fields`, whose notices about new sites would misjudge a few training rows.
        rows = table.iloc[:: -(-len(table) // diagnostics.WATCHED_SITES)]
        return self._fields(Sites(rows, self._problem.schema), np.ones(len(rows), bool), draws)

    def _converged(self) -> bool:
        return diagnostics.converged(self._watched(), self._entries(), self.walkers)

    def _sites(self, table: Any, slots: tuple[str, ...]) -> tuple[Sites, Array, pd.DataFrame]:
        problem = self._problem
        covariates = set().union(*(problem.covariates[slot] for slot in slots))
        table = problem.table if table is None else table
        sites, complete, coords = new_sites(table, problem.schema, covariates)
        return sites, complete, with_geometry(problem, coords)

    def fields(self, table: Any = None, *, draws: int | None = None) -> Fields:
        """Return the four fields at each row of `table` (by default, the training sites).

        The arrays have shape (chain, draw, site), and the anisotropy (chain, draw, site, d, d).
        `draws` keeps that many evenly spaced draws of each chain.
        """
        self._require_draws()
        sites, complete, _ = self._sites(table, SLOTS)
        return self._fields(sites, complete, draws)

    def _fields(self, sites: Sites, complete: Array, draws: int | None) -> Fields:
        (chains, length), d = self._shape, sites.coords.shape[1]
        count = length if draws is None else min(length, whole_number(draws, "draws"))
        shape = (chains, count, len(complete))
        require_memory(
            float(np.prod(shape, dtype=float)) * (3 + d * d),
            f"The fields of {chains * count:,} draws at {len(complete):,} sites",
            "Pass draws= or fewer sites; nsgp.plot.field needs no such array.",
        )
        mean, sd, nugget = np.full((3, *shape), np.nan)
        out = Fields(mean, sd, nugget, np.full((*shape, d, d), np.nan))
        evaluator = Evaluator(self._problem.roots, sites, 1)
        with serial_blas:
            for chain, i in np.ndindex(chains, count if len(sites) else 0):
                values = {name: x[chain, i * length // count] for name, x in self.draws.items()}
                fields = evaluator.fields(values)
                for slot in SLOTS:
                    getattr(out, slot)[chain, i, complete] = getattr(fields, slot)
        return out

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
            table: Coordinates and covariates. By default, the training sites.
            target: "response" for a new observation, or "process" to leave the nugget out.
            joint: Whether to keep draws that are joint over the sites.
            draws: How many posterior draws to use, evenly spaced; by default up to 500. A joint
                prediction has exactly this many.
            predictor: By default the likelihood's own. `nsgp.LocalKriging(60)`, say, uses more
                neighbours than the fit did.
            seed: An integer, for repeatable draws.
            progress: Whether to show a bar once two seconds have passed.
            executor: A `concurrent.futures` executor or Dask client for the tiles.
        """
        if target not in ("response", "process"):
            raise ValueError(f"target must be 'response' or 'process', not {target!r}")
        self._require_draws()
        problem, with_nugget = self._problem, target == "response"
        if predictor is None:
            predictor = problem.likelihood.predictor(len(problem.z), joint)
        chosen = resolve(Predictor, predictor, "predictor")
        if joint and not overrides(chosen, Predictor, "sample"):
            raise ValueError(f"{chosen!r} makes no joint draws; use nsgp.JointVecchia()")
        slots = tuple(slot for slot in SLOTS if with_nugget or slot != "nugget")
        sites, complete, coords = self._sites(table, slots)
        count = self._count(draws, _PREDICTION_DRAWS)
        if joint:
            count = draws or count
            require_memory(
                count * (3.0 * len(complete) + 100),
                f"Keeping {count:,} joint draws at {len(complete):,} sites",
                "Ask for fewer draws or sites, or for joint=False, which streams.",
            )
        state = seed_sequence(seed).generate_state(4).tolist()
        forecaster = Forecaster(problem, self._values(count), chosen, with_nugget, joint, state)
        labelled = table is None or is_labelled(table)
        return Prediction(forecaster, sites, complete, coords, progress, executor, labelled)

    def loo(self, *, draws: int | None = None, level: float = 0.95) -> Validation:
        """Return leave-one-out scores without refitting.

        For each draw, `z_i | z_-i ~ N(z_i - g_i / Q_ii, 1 / Q_ii)`, with Q the likelihood's
        precision and `g = Q (z - mean)`. Pareto-smoothed importance weights remove z_i's
        influence on the parameters (Vehtari, Gelman and Gabry 2017). `pareto_k` is NaN where it
        cannot be measured, as with fewer than 25 distinct draws.

        Args:
            draws: How many posterior draws to use. By default up to 1,000; fewer for large data.
            level: Of the intervals that are scored.
        """
        default = int(np.clip(MOST_DENSITIES // len(self._problem.z), 100, 1000))
        values = self._values(self._count(draws, default))
        return leave_one_out(self._problem, values, probability(level, "level"), self.approximate)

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
        for that, use `nsgp.resume`.
        """
        if self._run is None:
            raise ValueError(
                "this fit has no chains to continue: it is approximate, or was saved without them"
            )
        run = copy.copy(self._run)
        run.draws, run.segments = run.draws + whole_number(draws, "draws", 0), list(run.segments)
        run.limit = 0 if draws else run.limit
        return run_chains(self.model, run, None, progress, executor, workers)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the data, the model and the draws to an HDF5 file for `nsgp.load`."""
        try:
            consistency.check_draws(self._problem.layout, self.draws, self.stats, self.walkers)
        except ValueError as error:
            raise ValueError(f"this fit is not saved, as it would not load: {error}") from None
        with Writer(path, overwrite) as writer:
            writer.write(self)

    def to_arviz(self, *, draws: int | None = None, log_likelihood: bool | None = None) -> Any:
        """Return ArviZ's `InferenceData` (a `DataTree` from ArviZ 1.0). It needs `nsgp[arviz]`.

        ArviZ knows nothing of walkers, so an ensemble is represented by its first. In names, "/"
        becomes "_", and one that is taken, such as "draw", gains a "_".

        Args:
            draws: Keep that many evenly spaced draws of each chain.
            log_likelihood: Whether to include `log p(z_i | z_-i)`, (chain, draw, site), for
                `arviz.loo` and `arviz.compare`. It costs about a gradient a draw. By default it
                is included if the likelihood has a `precision`, up to 20 million values.
        """
        from nsgp.results.export import to_arviz

        self._require_draws()
        length = self._shape[1] // self.walkers
        count = length if draws is None else min(length, whole_number(draws, "draws"))
        kept = np.arange(count) * length // count
        values, stats = ({k: x[:, kept] for k, x in d.items()} for d in (self.draws, self.stats))
        return to_arviz(self._problem, values, stats, self.approximate, log_likelihood)

    def _heading(self) -> str:
        (chains, draws), problem = self._shape, self._problem
        how = f"{chains} chain{'s' * (chains > 1)} of {draws // self.walkers:,} draws"
        how += f" x {self.walkers} walkers" * (self.walkers > 1) + ", interrupted" * (
            not self.complete
        )
        if self.approximate:
            how = f"approximate (Laplace), {draws:,} draws"
        return f"Fit of {problem.spec.response!r} at {len(problem.z):,} sites: {how}"

    def _brief(self) -> tuple[pd.DataFrame, str]:
        layout, table = self._problem.layout, self.summary().dropna(axis=1, how="all")
        latent = layout.indices(name for name, p in layout.parameters.items() if p.latent)
        table = table.drop(table.index[latent]).rename_axis(None)
        for name in table.columns:
            style = {"ess_bulk": "{:.0f}", "ess_tail": "{:.0f}", "r_hat": "{:.3f}"}.get(
                name, "{:.4g}"
            )
            table[name] = table[name].map(style.format)
        return table, f"and {len(latent)} latent weights; see summary()" * bool(len(latent))

    def __repr__(self) -> str:
        if not self._shape[1]:
            return self._heading()
        table, note = self._brief()
        return f"{self._heading()}\n{table.to_string()}\n{note}".rstrip()

    def _repr_html_(self) -> str:
        heading = f"<p><b>{html.escape(self._heading())}</b></p>"
        if not self._shape[1]:
            return heading
        table, note = self._brief()
        return f"{heading}{table.to_html()}<p>{note}</p>"


def natural_draws(problem: Problem, u: Array) -> dict[str, Array]:
    """From (chain, draw, u) to natural scales, with ambiguous signs settled."""
    return identified(problem, problem.layout.constrain(u))


def run_chains(
    model: "Model",
    run: Run,
    writer: Writer | None,
    progress: bool,
    executor: Any,
    workers: int | None,
) -> Fit:
    """Finish a run, with checkpoints, and warn about what looks wrong."""

    def checkpoint(force: bool = False) -> None:
        if writer is not None and (force or writer.due()):
            writer.write(Fit._from_run(model, run))

    check_draws(model._problem, len(run.segments) * run.draws * run.recipe.plan.walkers)
    try:
        checkpoint(force=True)
        continue_run(
            run,
            lambda: Fit._from_run(model, run)._converged(),
            progress,
            executor,
            workers,
            checkpoint,
        )
        checkpoint(force=True)
    except KeyboardInterrupt:
        checkpoint(force=True)
        fit = Fit._from_run(model, run)
        warn(
            f"Sampling was interrupted with {fit._shape[1] // fit.walkers} of {run.draws} draws in "
            f"each chain. {'nsgp.resume(path)' if writer else 'fit.extend(0)'} finishes it.",
            ConvergenceWarning,
        )
        return fit
    except OSError as error:
        error.fit = Fit._from_run(model, run)  # type: ignore[attr-defined]
        error.add_note("The draws so far are in this exception's `fit` attribute.")
        raise
    return warn_of_problems(Fit._from_run(model, run))


def warn_of_problems(fit: Fit) -> Fit:
    for message in fit.diagnose():
        warn(message, ConvergenceWarning)
    return fit
