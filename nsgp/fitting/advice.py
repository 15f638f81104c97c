"""The warnings that follow a fit: what looks wrong, and what to try."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from nsgp.common.arguments import Array
from nsgp.families.student import DEFAULT_DF
from nsgp.fields import Fields
from nsgp.laplace.ascent import LARGEST_SHORTFALL
from nsgp.laplace.draws import tolerable_divergence
from nsgp.laplace.engine import is_antithetic
from nsgp.laplace.objective import MARGIN
from nsgp.mcmc import diagnostics
from nsgp.mcmc.plan import Plan
from nsgp.posterior.problem import Problem
from nsgp.priors import Uniform
from nsgp.processes.links import QUARTER_TURN
from nsgp.samplers.nuts import NUTS
from nsgp.transforms.choices import DEFAULT_POWER

# Up to this many failed factorisations are stray proposals, and no sign of trouble.
_FAILURES_PER_DRAW = 0.01
_HIGHER_TARGETS = (0.95, 0.99)
_LONG_WARMUP = 1000  # over twice the longest default
_OWN_RANGES = {"angle": (0.0, QUARTER_TURN), "correlation": (-1.0, 1.0)}
_DEFAULT_LIMITS = {"transform.power": DEFAULT_POWER, "family.df": DEFAULT_DF}
# A distance from a hard bound, in logs, and the share of draws that may come within it. The search
# for the mode stays a margin away from the bound, so a Laplace fit's draws gather at that margin.
_WALL, _LAPLACE_WALL = (0.1, 0.1), (MARGIN + 0.05, 0.25)


def _first(names: list[str]) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)


def _worst(values: pd.Series, digits: int) -> str:
    return _first([f"{name} ({value:.{digits}f})" for name, value in values.items()])


def of_mixing(
    summary: pd.DataFrame, chains: int, may_temper: bool = False, warmup: int = 0
) -> Iterator[str]:
    longer = f"a longer warmup (model.sample(warmup={max(_LONG_WARMUP, 2 * warmup)}))"
    r_hat, ess = summary["r_hat"], summary[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if len(unknown := summary.index[r_hat.isna() | ess.isna()]):
        yield (
            "R-hat and the effective sample size (ESS) cannot be computed for "
            f"{_first(list(unknown))}: the draws are too few, never move or are not finite, so "
            "they have not converged. Try more draws (fit = fit.extend(1000)); if a chain is "
            f"stuck, {longer} or another sampler (model.sample(samplers='slice'))."
        )
    if len(high := r_hat[r_hat > diagnostics.LARGEST_R_HAT].sort_values(ascending=False)):
        cross = "cross between them with model.sample(tempering=3), or " * may_temper
        compared = "the chains" if chains > 1 else "the chain's two halves"
        yield (
            f"R-hat is above {diagnostics.LARGEST_R_HAT} for {_worst(high, 3)}: {compared} "
            f"disagree. Try more draws (fit = fit.extend(1000)) or {longer}. If it persists, look "
            f"for several modes with nsgp.plot.trace(fit, {high.index[0]!r}), and {cross}tighten "
            "the priors or simplify that field."
        )
    if len(low := ess[ess < diagnostics.LEAST_ESS_PER_CHAIN * chains].sort_values()):
        yield (
            f"The effective sample size (ESS) is low for {_worst(low, 0)}, so their summaries are "
            "noisy. Try more draws (fit = fit.extend(1000))."
        )


def _against_divergences(plan: Plan | None) -> str:
    """Advice to raise `target_accept`, unless it is high already or the run has no tuned NUTS."""
    samplers = [NUTS()] if plan is None else [update.sampler for update in plan.updates]
    targets = [s.target_accept for s in samplers if isinstance(s, NUTS) and s.step_size is None]
    for target in _HIGHER_TARGETS:
        if targets and target > min(targets):
            return (
                f"model.sample(target_accept={target}) (or that in a NUTS that you constructed), "
                "or "
            )
    return ""


def of_transitions(
    names: list[str], entries: Array, stats: Mapping[str, Array], plan: Plan | None
) -> Iterator[str]:
    if (diverged := diagnostics.diverged(stats)) is not None and diverged.any():
        flat = entries.reshape(diverged.size, -1)
        shift = np.abs(flat[diverged.ravel()].mean(axis=0) - flat.mean(axis=0))
        worst = names[(shift / (flat.std(axis=0) + 1e-300)).argmax()]
        yield (
            f"{diverged.sum()} of {diverged.size} transitions were divergent, most of all at "
            f"unusual values of {worst}. If that is more than a few, try "
            f"{_against_divergences(plan)}a tighter prior on it."
        )
    if np.mean(stats.get("failures", 0)) > _FAILURES_PER_DRAW:
        failures = round(np.sum(stats["failures"]))
        yield (
            f"{failures} proposals were rejected because the covariance could not be factorised. "
            "If the smoothness is high and the nugget near zero, give nsgp.Model a lower "
            "smoothness (smoothness=1.5, or 0.5), a nugget (nugget='constant'), or "
            "likelihood=nsgp.NNGP() rather than SGV. Rows that are exact copies also drive the "
            "nugget to zero: drop them, or fix the nugget."
        )


def of_fallback(stats: Mapping[str, Array]) -> Iterator[str]:
    if step := int(np.max(stats.get("fallback", 0))):
        kept = (
            "only the mean varies" if step == 1 else "no Multiscale field varies, not even the mean"
        )
        yield (
            "The search broke down for this model, so the fit is of a simpler one, in which "
            f"{kept}. Its predictions can be used, but it says nothing of how the other fields "
            "vary. Look for gross errors, or try fewer covariates or levels."
        )


def of_laplace(stats: Mapping[str, Array], size: int) -> Iterator[str]:
    if not (shortfall := np.max(stats.get("shortfall", 0.0))) <= LARGEST_SHORTFALL:
        gap = f"about {shortfall:.0f}" if np.isfinite(shortfall) else "an unknown amount"
        yield (
            f"The search for the mode stopped {gap} short in log density, so this approximation "
            "is unreliable. The data may determine only a ratio of variance to range: let just "
            "one of them vary (sd='constant' or anisotropy='isotropic'), or tighten the range's "
            "prior. Give smooth data without noise a fixed smoothness. If the model must stay as "
            "it is, use model.sample()."
        )
    # One draw in a hundred belongs in the innermost 1%.
    inner = np.asarray(stats.get("depth", 1.0)) < 0.01
    if inner.sum() > 4 + 0.1 * inner.size:
        yield (
            f"{inner.mean():.0%} of the draws fell back towards the mode, because wider ones broke "
            "a bound or could not be factorised. This approximation understates the uncertainty: "
            "use model.sample(), or loosen the bounds."
        )
    divergence = np.max(stats.get("divergence", 0.0))
    if not divergence <= tolerable_divergence(size, is_antithetic(stats)):
        figure = f"about {divergence:.1f}" if np.isfinite(divergence) else "too large to measure"
        yield (
            "The Laplace approximation is poor for this model: its Kullback-Leibler divergence "
            f"from the posterior is {figure}. The posterior may have several modes, or be cut by "
            "a bound, and the limits of parameters and fields may be off by an SD or more. "
            "Use model.sample() for limits that you will report. Predictions often suffer less: "
            "nsgp.cross_validate(model, method='laplace') shows how well they hold."
        )


def of_values(names: list[str], entries: Array, fields: Fields) -> Iterator[str]:
    broken = [names[i] for i in np.flatnonzero(~np.isfinite(entries).all(axis=(0, 1)))]
    if broken := broken or [f"the {slot} field" for slot in diagnostics.not_finite(fields)]:
        yield (
            f"Some draws of {_first(broken)} are not finite, so nothing computed from them can be "
            "trusted. Check that the priors (model.priors) suit the data's units, and any "
            "process of your own with nsgp.testing.check_process(process)."
        )


def of_bounds(
    problem: Problem, draws: Mapping[str, Array], stats: Mapping[str, Array], approximate: bool
) -> Iterator[str]:
    near, most = _LAPLACE_WALL if approximate else _WALL
    if "bound_excess" in stats and (share := np.mean(stats["bound_excess"] > -near)) > most:
        yield (
            f"The anisotropy is pressed against its bound ({problem.bounds}): {share:.0%} of "
            f"draws come within {near:.0%} of it. The bound shapes the result; give its process a "
            "larger max_diagonal= or a smaller min_determinant=, or leave them out."
        )
    for name, parameter in problem.layout.parameters.items():
        if not isinstance(prior := parameter.prior, Uniform):
            continue
        signed = name == "mean" or parameter.labels is not None or bool(np.any(prior.lower < 0))
        # The ends of a quantity's own range are not a choice, and no prior can pass them.
        own = _OWN_RANGES.get(name.rpartition(".")[2], () if signed else (0.0,))
        if default := _DEFAULT_LIMITS.get(name):
            own = (default.lower, default.upper)
        if _pressed(draws[name], prior, own):
            example = "Normal(mean, sd)" if signed else "LogNormal(log_mean, log_sd)"
            free = f", or one without limits such as nsgp.{example}"
            yield (
                f"{name} is pressed against a bound of its prior, {prior!r}. "
                f"Try a wider prior{free * (len(own) < 2)}."
            )


def _pressed(values: Array, prior: Uniform, own: tuple[float, ...]) -> bool:
    spread = np.subtract(*np.quantile(values, [0.75, 0.25], axis=(0, 1)))
    for limit in (prior.lower, prior.upper):
        # 5% of a wide range may be far from the limit, by ratio or by the posterior's own spread.
        reach = np.minimum(0.05 * (prior.upper - prior.lower), 3 * spread)
        reach = np.minimum(reach, 0.5 * np.where(limit == 0, spread, np.abs(limit)))
        share = (np.abs(values - limit) <= reach).mean(axis=(0, 1))
        if np.any((share > 0.15) & ~np.isin(limit, own)):
            return True
    return False
