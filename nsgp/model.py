"""A nonstationary Gaussian process model of a table."""

import inspect
import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from nsgp.common.arguments import suggest, whole_number
from nsgp.data.columns import as_frame, column_names, get_column
from nsgp.data.crs import crs_of_model
from nsgp.data.datasets import notice_valid_ranges
from nsgp.data.dimensions import for_training, notice_pooling
from nsgp.data.groups import grouping_columns
from nsgp.data.notices import notice_oddities
from nsgp.families.base import Family
from nsgp.fit import Fit, deliver
from nsgp.fitting import engines
from nsgp.laplace.graph import in_fitted_metric, is_provisional
from nsgp.likelihoods.base import Likelihood
from nsgp.mcmc.blocks import spatial_blocks
from nsgp.mcmc.plan import Plan
from nsgp.mcmc.planner import make_plan
from nsgp.posterior.log_posterior import LogPosterior
from nsgp.posterior.notices import notice_transform, notice_uncentred_slopes
from nsgp.posterior.problem import HoldsProblem, Problem, Provenance, Specification, problem_of
from nsgp.posterior.simulation import simulate
from nsgp.posterior.specification import BY_CRS
from nsgp.priors import Prior
from nsgp.processes.base import ParameterProcess
from nsgp.processes.gp import GP, GPSum
from nsgp.summary import display
from nsgp.summary.wording import text_html
from nsgp.transforms.choices import Transform

Process = ParameterProcess | str | float


class Model(HoldsProblem):
    """`z(s) = mean(s) + y(s) + e`, where e ~ N(0, nugget(s)^2) and y has `nsgp.covariance`.

    With only `response` and `coords` it is a stationary, isotropic model whose priors follow the
    data's scale. Each field takes a `ParameterProcess`, a registered name, or a number to fix it.
    The table is copied, never changed. Rows with no response are left out, with a notice.

    Args:
        table: A DataFrame or a mapping of columns, a GeoDataFrame, or an xarray grid.
        response: The name of the response's column.
        coords: The names of the d coordinate columns. Dates count as days. By default, a
            GeoDataFrame's points or a grid's axes give two coordinates, and their `crs`.
        mean: The process of the mean.
        sd: That of sigma(s), the process's standard deviation, through a log link.
        nugget: That of tau(s), the error's standard deviation, through a log link.
        anisotropy: A matrix process for S(s). A scalar one is taken as `Isotropic(process)`.
        smoothness: The Matern's nu, or a prior to estimate it.
        likelihood: By default `Exact` up to 400 sites, then `SGV`; or `NNGP` if the smoothness
            is above 1.5 or unknown. Those two get `pool_repeats=True` if many rows share their
            sites, unless the anisotropy or the time range has a covariate that varies within a
            site. A `ParametricLikelihood` may give some of the fields itself. A sum of processes
            or replicates have `Exact` and then `NNGP`, with k = 31 for several processes.
        geometry: "euclidean", or "sphere" for [longitude, latitude] in degrees, with chordal
            distances in km. By default "euclidean", unless `coords` is left out and the table's
            CRS is geographic.
        axis_scale: Lengths (d,) that count as equally far when choosing neighbours and knots.
            By default knots have all 1, or each axis's extent with `Axiswise`, and fitting chooses
            the neighbours in the fitted metric.
        transform: "log", "sqrt", or a learnt `BoxCox()` or `SinhArcsinh()`. The model and its
            fields are then those of z = g(response), and predictions and scores are in the
            response's own units. By default z is the response.
        outliers: True or False for each row of the table, or the name of such a column. Marked
            rows influence neither the fit nor the predictions, but are still scored.
        family: The response's distribution given z, if it is not z itself: `Binomial`, `Poisson`,
            `NegativeBinomial`, `Censored`, `StudentT`, or another `Family` or its name.
        time: The name of a column of dates or numbers, which is not among `coords`. It is one more
            axis of the covariance, and `anisotropy` then describes space alone.
        time_range: The process of the range in time, through a log link: in days for dates, and
            otherwise in the column's unit. A number or a duration fixes it. By default, constant.
        covariance: A `GP`, or a sum of them, in place of the one process that `sd`, `anisotropy`,
            `smoothness` and `time_range` describe.
        replicates: A column, or a list of them, each of whose levels has an independent copy of
            every process, as with `GP`'s `within`. The mean and all parameters are common to them.
    """

    _groups: Mapping[Any, Any] = MappingProxyType({})  # a loaded model has none

    def __init__(
        self,
        table: Any,
        response: str,
        coords: Sequence[str] | str | None = None,
        *,
        mean: Process = "constant",
        sd: Process = "constant",
        nugget: Process = "constant",
        anisotropy: Process = "isotropic",
        smoothness: float | Prior = 0.5,
        likelihood: Likelihood | str | None = None,
        geometry: str = BY_CRS,
        axis_scale: ArrayLike | None = None,
        transform: Transform | None = None,
        outliers: ArrayLike | str | None = None,
        family: Family | str | None = None,
        time: str | None = None,
        time_range: Process | None = None,
        covariance: GP | GPSum | None = None,
        replicates: Sequence[str] | str | None = None,
    ) -> None:
        spec = Specification(
            response,
            coords,
            mean,
            sd,
            nugget,
            anisotropy,
            smoothness,
            likelihood,
            geometry,
            axis_scale,
            transform,
            outliers,
            family,
            time,
            time_range,
            covariance,
            replicates,
        )
        with for_training(given := table, response) as table:
            frame = as_frame(table)
            super().__init__(problem := Problem(table, spec, Provenance(), frame))
        data = problem.data
        self._groups = grouping_columns(frame, data.observed, data.table)
        # Here, so that it is said once, and not for each fold or each load.
        notice_valid_ranges(given, data.table.columns)
        notice_pooling(table, data.space, data.schema.by_geometry, data.schema.levels)
        covariates = problem.covariates_of(problem.covariates)
        isotropic = any(process.isotropic for process in problem.processes.values())
        observation = problem.observation
        observation.notice(frame, data.observed)
        marked = observation.outliers
        allowances = observation.allowances(problem.y, observation.columns)
        notice_oddities(
            data.schema, data.sites, response, covariates, isotropic, marked, allowances
        )
        notice_transform(problem)
        notice_uncentred_slopes(problem)
        # Geometry is done now, so that an impossible size is refused at once.
        _ = problem.bound

    @classmethod
    def auto(
        cls,
        table: Any,
        response: str,
        coords: Sequence[str] | str | None = None,
        covariates: Sequence[str] | str | None = (),
        **keywords: Any,
    ) -> Self:
        """Return a nonstationary model that needs no choices. `print(model)` shows its parts.

        The SD, the nugget, the range and the direction are `BoundedMultiscale` fields, which vary
        with place and with the covariates only as far as the data ask. The smoothness is estimated.
        Quick stationary fits choose a `transform` if the response needs one. Gross errors are
        marked as `outliers`, with a `DataWarning` that counts them. No seed is involved.

        With `time=`, the fields and the range in time also vary over time, and stations that are
        read repeatedly have lasting effects of their own. So do they with `replicates=`. With
        `covariance=`, the processes are as given, and the mean, the nugget and the rest are chosen.

        Args:
            table: A DataFrame or a mapping of columns, a GeoDataFrame, or an xarray grid.
            response: The name of the response's column.
            coords: The names of the d coordinate columns. By default, the table's own geometry.
            covariates: Numeric or categorical columns, which enter the mean and every field.
            **keywords: Any of `Model`'s. Each replaces that one choice, as `transform=None` does.
                A fixed mean, SD or nugget is in the response's units, so it rules out a transform
                that you did not ask for. With a fixed nugget, no outliers are looked for.
        """
        from nsgp.automatic.parts import choose

        options = list(inspect.signature(Model).parameters)[3:]
        for name in (name for name in keywords if name not in options):
            advice = suggest(name, [*options, "covariates"])
            raise TypeError(f"Model.auto has no argument {name!r}. {advice}")
        with for_training(table, response) as cells:
            parts = choose(cells, response, coords, covariates, keywords)
        return cls(table, response, coords, **parts)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses, cleaned, with the caller's index."""
        return problem_of(self).data.table.copy()

    @property
    def crs(self) -> Any:
        """The coordinates' `pyproj.CRS`, or None if it is unknown. It needs the extra `geo`.

        It is the table's, if its geometry gave the coordinates or equals them; otherwise WGS 84 on
        the sphere. Tables in another CRS are reprojected to it for prediction.
        """
        problem = problem_of(self)
        return crs_of_model(problem.data.schema.reference, problem.data.space.geometry)

    @property
    def priors(self) -> dict[str, Prior]:
        """Each parameter's name and prior. A `Structure` is its own prior: see `print(model)`."""
        return {name: p.prior for name, p in problem_of(self).layout.parameters.items()}

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood in force."""
        return problem_of(self).likelihood

    def plan(
        self,
        samplers: Any = None,
        *,
        target_accept: float | None = None,
        tempering: int | None = None,
    ) -> Plan:
        """Return the updates that `sample` would make, as a printable `Plan`.

        `samplers`, `target_accept` and `tempering` are as in `sample`.
        """
        return make_plan(problem_of(self), samplers, target_accept, tempering)

    def spatial_blocks(
        self, parameters: str | Sequence[str], size: int, *, joint: bool = False
    ) -> list[tuple[str, ...]]:
        """Split knot weights into blocks of nearby knots, for `samplers`.

        Args:
            parameters: Names or patterns, such as "anisotropy.*.weights".
            size: Knots in a block, at most.
            joint: Whether a block holds every named parameter's weights at its knots.
        """
        layout = problem_of(self).layout
        return spatial_blocks(layout, parameters, whole_number(size, "size"), joint)

    def sample(
        self,
        draws: int | None = None,
        *,
        warmup: int | None = None,
        chains: int = 2,
        thin: int = 1,
        seed: Any = None,
        samplers: Any = None,
        target_accept: float | None = None,
        progress: bool = True,
        path: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        workers: int | None = None,
        executor: Any = None,
        tempering: int | None = None,
        initial: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None = None,
    ) -> Fit:
        """Draw from the posterior by MCMC. Ctrl-C returns the draws so far.

        Args:
            draws: Draws to keep in each chain. By default 500, and then more, up to 5,000,
                until the fields have converged.
            warmup: Sweeps that tune the samplers and are then discarded. By default 400; 120 if one
                NUTS updates up to 8 parameters; otherwise 200 with `MixtureNUTS` or tempering, or
                if so few go with a family.
            chains: They start dispersed around the mode, and are independent after the warm-up.
            thin: Sweeps for each draw kept.
            seed: An integer. It fixes the draws, whatever the threads, workers or executor.
            samplers: A mapping (or a list of pairs) from blocks to samplers, or one sampler for
                everything. A block is a parameter's name, a prefix such as "anisotropy", a
                pattern, an entry such as "sd.weights[3]", or a tuple of those. The rest get the
                default; see `plan`.
            target_accept: The mean acceptance that NUTS aims for, 0.8 by default. Raise it, to
                0.95 say, against divergences; the rest of the plan is kept. A sampler that you
                constructed keeps its own setting.
            progress: Whether to show a progress bar.
            path: An HDF5 file for checkpoints and the result; see `nsgp.resume`.
            overwrite: Whether an existing file may be replaced.
            workers: Local processes for the chains. By default up to one for each thread, if
                the run is long enough to gain from them.
            executor: A `concurrent.futures` executor or a Dask client to use instead.
            tempering: Replicas in each chain, for parallel tempering: 3 or 4 help it to cross
                between modes, and cost as many times more. 1 is none. By default, the plan's.
            initial: Natural values by name at which the chains start, or a list with those of
                each chain. Other parameters start as usual.
        """
        sampling = engines.Sampling(
            draws, warmup, chains, thin, samplers, target_accept, tempering, initial
        )
        result = engines.sample(
            problem_of(self), sampling, seed, progress, path, overwrite, executor, workers
        )
        return deliver(self, result, saved=path is not None)

    def approximate(self, draws: int = 1000, *, seed: Any = None, progress: bool = True) -> Fit:
        """Return draws from a Laplace approximation, as a `Fit` labelled so.

        Latent weights and a linear mean are integrated out to find the mode, and weakly identified
        parameters are corrected for skewness. It misses further modes, and warns where trial draws
        show it to be poor. With one seed, asking for more only adds draws.

        In a model with latent weights, such as `Model.auto`'s, the draws come in antithetic pairs,
        and a few pairs in turn share their hyperparameters. Otherwise they are independent.

        Args:
            draws: How many to make, as one chain.
            seed: An integer, for repeatable draws.
            progress: Whether to show a progress bar during a long search.
        """
        return deliver(self, engines.approximate(problem_of(self), draws, seed, progress))

    def simulate(
        self, parameters: Mapping[str, ArrayLike] | None = None, *, seed: Any = None
    ) -> pd.DataFrame:
        """Return `data` with a response drawn from the model, under its own likelihood.

        Args:
            parameters: Natural values by name; the others are drawn from the prior, within any
                bounds. All of them are returned in the table's `attrs["parameters"]`.
            seed: An integer.
        """
        return simulate(problem_of(self), parameters or {}, seed)

    def log_posterior(self) -> LogPosterior:
        """Return the log posterior as a picklable callable, for emcee or `scipy.optimize`.

        `fit.model` gives it with a fit's neighbours. A model with time or a sum of processes that
        has not been fitted first chooses them by a rough fit.
        """
        problem = problem_of(self)
        return LogPosterior(in_fitted_metric(problem) if is_provisional(problem) else problem)

    def __repr__(self) -> str:
        return display.model_text(problem_of(self))

    def _repr_html_(self) -> str:
        return text_html(repr(self))


def labels_in(model: Model, name: Any) -> Any:
    """A column of the model's table, at the rows that have a response."""
    table = problem_of(model).data.table
    if name in model._groups:
        return model._groups[name]
    if name in column_names(table):
        return get_column(table, name).array
    raise ValueError(
        f"the model has kept no column {name!r}. {suggest(name, [*model._groups, *table])} A model "
        "keeps its table's text, dates and whole numbers, but a saved one only the columns that it "
        f"reads. For any other, pass the column itself, as in table[{name!r}]"
    )


def model_of(problem: Problem) -> Model:
    """The model of a problem that is already built, as from a file."""
    model = Model.__new__(Model)
    HoldsProblem.__init__(model, problem)
    return model
