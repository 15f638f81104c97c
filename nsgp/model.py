"""A nonstationary Gaussian process model of a table."""

import contextlib
import html
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nsgp.arguments import seed_sequence, whole_number
from nsgp.component import brief
from nsgp.data.training import notice_oddities
from nsgp.fields import SLOTS
from nsgp.fit import Fit, natural_draws, run_chains, warn_of_problems
from nsgp.laplace.engine import approximate
from nsgp.likelihoods.base import Likelihood
from nsgp.mcmc.blocks import spatial_blocks
from nsgp.mcmc.orchestrator import start_run
from nsgp.mcmc.plan import Plan
from nsgp.mcmc.planner import make_plan
from nsgp.posterior.log_posterior import LogPosterior
from nsgp.posterior.problem import Problem, Provenance, Specification
from nsgp.posterior.tree import Evaluator
from nsgp.priors import Prior
from nsgp.processes.base import ParameterProcess
from nsgp.storage.writer import Writer, check_storable
from nsgp.threads import serial_blas

Process = ParameterProcess | str | float


class Model:
    """`z(s) = mean(s) + y(s) + e`, where e ~ N(0, nugget(s)^2) and y has `nsgp.covariance`.

    With only `response` and `coords` it is a stationary, isotropic model whose priors follow the
    data's scale. Each field takes a `ParameterProcess`, a registered name, or a number to fix it.
    The table is copied, never changed. Rows with no response are left out, with a notice.

    Args:
        table: A DataFrame, or a mapping of columns.
        response: The name of the response's column.
        coords: The names of the d coordinate columns. Dates count as days.
        mean: The process of the mean.
        sd: That of sigma(s), the process's standard deviation, through a log link.
        nugget: That of tau(s), the error's standard deviation, through a log link.
        anisotropy: A matrix process for S(s). A scalar one is taken as `Isotropic(process)`.
        smoothness: The Matern's nu, or a prior to estimate it.
        likelihood: By default `Exact` up to 400 sites, then `SGV`; or `NNGP` if the smoothness
            is above 1.5 or unknown.
        geometry: "euclidean", or "sphere" for [longitude, latitude] in degrees, with chordal
            distances in km.
        axis_scale: Lengths (d,) that count as equally far when choosing neighbours and knots.
            By default all 1, or each axis's extent with `Axiswise`.
    """

    def __init__(
        self,
        table: Any,
        response: str,
        coords: Sequence[str] | str,
        *,
        mean: Process = "constant",
        sd: Process = "constant",
        nugget: Process = "constant",
        anisotropy: Process = "isotropic",
        smoothness: float | Prior = 0.5,
        likelihood: Likelihood | str | None = None,
        geometry: str = "euclidean",
        axis_scale: ArrayLike | None = None,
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
        )
        problem = self._problem = Problem(table, spec, Provenance())
        # Here, so that it is said once, and not for each fold or each load.
        covariates, isotropic = (
            problem.covariates_of(SLOTS),
            problem.processes["anisotropy"].isotropic,
        )
        notice_oddities(problem.schema, problem.sites, response, covariates, isotropic)
        # Geometry is done now, so that an impossible size is refused at once.
        _ = self._problem.bound

    @classmethod
    def _from_problem(cls, problem: Problem) -> Self:
        model = cls.__new__(cls)
        model._problem = problem
        return model

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses, cleaned, with the caller's index."""
        return self._problem.table.copy()

    @property
    def priors(self) -> dict[str, Prior]:
        """Each parameter's name and prior."""
        return {name: p.prior for name, p in self._problem.layout.parameters.items()}

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood in force."""
        return self._problem.likelihood

    def plan(self, samplers: Any = None, *, target_accept: float | None = None) -> Plan:
        """Return the updates that `sample` would make with these arguments; it is printable."""
        return make_plan(self._problem, samplers, target_accept)

    def spatial_blocks(
        self, parameters: str | Sequence[str], size: int, *, joint: bool = False
    ) -> list[tuple[str, ...]]:
        """Split knot weights into blocks of nearby knots, for `samplers`.

        Args:
            parameters: Names or patterns, such as "anisotropy.*.weights".
            size: Knots in a block, at most.
            joint: Whether a block holds every named parameter's weights at its knots.
        """
        return spatial_blocks(self._problem.layout, parameters, whole_number(size, "size"), joint)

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
    ) -> Fit:
        """Draw from the posterior by MCMC. Ctrl-C returns the draws so far.

        Args:
            draws: Draws to keep in each chain. By default 500, and then more, up to 5,000,
                until the fields have converged.
            warmup: Sweeps that tune the samplers and are then discarded. By default 400, or 120
                if NUTS alone updates up to 8 parameters.
            chains: Independent chains, which start dispersed around the mode.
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
        """
        draws = None if draws is None else whole_number(draws, "draws")
        warmup = None if warmup is None else whole_number(warmup, "warmup", 0)
        chains, thin = whole_number(chains, "chains"), whole_number(thin, "thin")
        plan = self.plan(samplers, target_accept=target_accept)
        if path is not None:
            check_storable(self._problem, plan)
        with contextlib.nullcontext() if path is None else Writer(path, overwrite) as writer:
            run = start_run(self._problem, plan, draws, warmup, thin, chains, seed, progress)
            return run_chains(self, run, writer, progress, executor, workers)

    def approximate(self, draws: int = 1000, *, seed: Any = None, progress: bool = True) -> Fit:
        """Return independent draws from a Laplace approximation, as a `Fit` labelled so.

        Knot weights and a linear mean are integrated out to find the mode. The approximation is
        good when the data are many, and misses skew and further modes when they are few.
        """
        return warn_of_problems(self._approximate(whole_number(draws, "draws"), seed, progress))

    def _approximate(self, draws: int, seed: Any, progress: bool) -> Fit:
        u, stats = approximate(self._problem, draws, seed, progress)
        return Fit(self, natural_draws(self._problem, u), stats, approximate=True)

    def simulate(
        self, parameters: Mapping[str, ArrayLike] | None = None, *, seed: Any = None
    ) -> pd.DataFrame:
        """Return `data` with a response drawn from the model, under its own likelihood.

        Args:
            parameters: Natural values by name; the others are drawn from the prior, within any
                bounds. All of them are returned in the table's `attrs["parameters"]`.
            seed: An integer.
        """
        problem, rng = self._problem, np.random.default_rng(seed_sequence(seed))
        layout, evaluator = problem.layout, Evaluator(problem.roots, problem.sites, 1)
        given = layout.check_values(parameters or {})
        with serial_blas, np.errstate(all="ignore"):
            for _ in range(20_000):
                values = layout.constrain(rng.standard_normal(layout.size)) | given
                fields = evaluator.fields(values)
                if not problem.bounds or problem.bounds.excess(fields.anisotropy) < 0:
                    break
            else:
                raise ValueError(f"no draw of the anisotropy has its {problem.bounds}")
            z = problem.bound_at(values).simulate(problem.space.scale_fields(fields), rng)
        table = self.data
        table[problem.spec.response] = z
        # Plain lists, because pandas compares attrs with == when it joins tables.
        table.attrs["parameters"] = {name: np.asarray(x).tolist() for name, x in values.items()}
        return table

    def log_posterior(self) -> LogPosterior:
        """Return the log posterior as a picklable callable, for emcee or `scipy.optimize`."""
        return LogPosterior(self._problem)

    def __repr__(self) -> str:
        problem, space = self._problem, self._problem.space
        where = ", ".join(map(str, space.columns)) + ", on the sphere" * (
            space.geometry == "sphere"
        )
        smoothness = "estimated" if "smoothness" in self.priors else brief(problem.spec.smoothness)
        parts = {**problem.processes, "smoothness": smoothness, "likelihood": problem.likelihood}
        if space.axis_scale is not None:
            parts["axis_scale"] = brief(space.axis_scale)
        lines = [f"Model of {problem.spec.response!r} at {len(problem.z):,} sites ({where})"]
        lines += [f"  {name:<11} {part}" for name, part in parts.items()]
        lines.append(f"Priors ({problem.layout.size} parameters)")
        shapes = problem.layout.shapes
        names = [name + str(list(shape)) * bool(shape) for name, shape in shapes.items()]
        width = max(map(len, names), default=0)
        priors = zip(names, self.priors.values(), strict=True)
        lines += [f"  {name:<{width}} ~ {prior!r}" for name, prior in priors]
        if problem.bounds:
            lines += ["Bounds", f"  anisotropy at every training site: {problem.bounds}"]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        heading, _, rest = html.escape(repr(self)).partition("\n")
        return f'<p><b>{heading}</b></p><pre style="white-space: pre-wrap">{rest}</pre>'
