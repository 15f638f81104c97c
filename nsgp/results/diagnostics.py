"""Convergence diagnostics, and the warnings that follow sampling."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from nsgp.checks import Array
from nsgp.fields import Fields
from nsgp.inference.problem import Problem
from nsgp.priors import Uniform
from nsgp.processes.links import QUARTER_TURN

_LARGEST_R_HAT = 1.01
_LEAST_ESS_PER_CHAIN = 100
_LARGEST_SHORTFALL = 5.0
WATCHED_SITES = 40
# Stricter than the usual 1.01 and 400, so that the sites that are not watched meet those.
_FIELD_R_HAT, _FIELD_ESS = 1.008, 500


def convergence(draws: Array, walkers: int = 1) -> dict[str, Array]:
    """Bulk ESS, tail ESS and R-hat (Vehtari et al. 2021) of each entry of (chain, draw, entry)."""
    from arviz_stats.base import array_stats

    chains, count, size = draws.shape
    if count // walkers < 4:
        return dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.full(size, np.nan))
    series = np.moveaxis(draws, -1, 0)
    with np.errstate(all="ignore"):
        if walkers == 1:
            bulk = array_stats.ess(series, method="bulk")
            tail = array_stats.ess(series, method="tail", prob=(0.05, 0.95))
        else:
            bulk, tail = _ensemble_ess(series, walkers)
        # Chains, which are independent, are compared: never walkers. Time runs along each.
        in_time = series.reshape(size, chains, walkers, -1).swapaxes(2, 3).reshape(size, chains, -1)
        if chains == 1:
            in_time = in_time[..., : count // 2 * 2].reshape(size, 2, -1)
        return {"ess_bulk": bulk, "ess_tail": tail, "r_hat": array_stats.rhat(in_time)}


def _ensemble_ess(series: Array, walkers: int) -> tuple[Array, Array]:
    """ESS from the series of ensemble means, which carries the dependence between walkers."""
    from arviz_stats.base import array_stats
    from scipy import special, stats

    size, chains, count = series.shape

    def ess(values: Array) -> Array:
        means = values.reshape(size, chains, walkers, -1).mean(axis=2)
        gain = values.var(axis=1) / means.var(axis=(1, 2))
        return array_stats.ess(means, method="mean") * gain

    ranks = (stats.rankdata(series.reshape(size, -1), axis=1) - 0.5) / (chains * count)
    return ess(special.ndtri(ranks)), np.minimum(ess(ranks < 0.05), ess(ranks > 0.95))


def converged(fields: Fields, entries: Array, walkers: int) -> bool:
    """The rule that ends a run of unstated length."""
    diagonal = np.einsum("...ii->i...", fields.anisotropy)
    series = np.concatenate([fields.mean, fields.sd, fields.nugget, *diagonal], axis=2)
    varying = np.ptp(series, axis=(0, 1)) > 0
    of_fields, of_entries = (
        convergence(series[..., varying], walkers),
        convergence(entries, walkers),
    )
    return not (
        np.any(of_fields["r_hat"] > _FIELD_R_HAT)
        or np.any(of_fields["ess_bulk"] < _FIELD_ESS)
        or np.any(of_entries["ess_bulk"] < _LEAST_ESS_PER_CHAIN * len(entries))
    )


def _worst(values: pd.Series, digits: int) -> str:
    shown = ", ".join(f"{name} ({value:.{digits}f})" for name, value in values.iloc[:3].items())
    return shown + f" and {len(values) - 3} more" * (len(values) > 3)


def laplace_problems(stats: Mapping[str, Array]) -> Iterator[str]:
    if (shortfall := np.max(stats.get("shortfall", 0.0))) > _LARGEST_SHORTFALL:
        yield (
            f"The search for the mode stopped about {shortfall:.0f} short in log density, so "
            "this approximation is unreliable. The data may determine only a ratio of variance "
            "to range: let just one of them vary, or tighten the range's prior."
        )


def problems(
    problem: Problem, summary: pd.DataFrame, draws: Mapping[str, Array], stats: Mapping[str, Array]
) -> Iterator[str]:
    """Say what is wrong with a run, naming the parameter and what to try."""
    chains, count = stats["lp"].shape
    r_hat = summary["r_hat"].sort_values(ascending=False)
    if len(high := r_hat[r_hat > _LARGEST_R_HAT]):
        yield (
            f"R-hat is above {_LARGEST_R_HAT} for {_worst(high, 3)}: the chains disagree. Try more "
            "draws (fit.extend) or a longer warmup. If it persists, look for several modes with "
            "nsgp.plot.trace, and tighten the priors or simplify that field."
        )
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0).sort_values()
    if len(low := ess[ess < _LEAST_ESS_PER_CHAIN * chains]):
        yield (
            f"The effective sample size (ESS) is low for {_worst(low, 0)}, so their summaries are "
            "noisy. Try more draws (fit.extend)."
        )

    flags = [values for name, values in stats.items() if name.startswith("diverging")]
    if flags and (diverged := np.any(flags, axis=0).ravel()).any():
        flat = np.hstack([values.reshape(chains * count, -1) for values in draws.values()])
        shift = np.abs(flat[diverged].mean(axis=0) - flat.mean(axis=0)) / (
            flat.std(axis=0) + 1e-300
        )
        yield (
            f"{diverged.sum()} of {len(diverged)} transitions were divergent, most of all at "
            f"unusual values of {summary.index[shift.argmax()]}. If that is more than a few, try "
            "samplers=nsgp.NUTS(target_accept=0.95), or a tighter prior on it."
        )
    if failures := round(stats["failures"].sum()):
        yield (
            f"{failures} proposals were rejected because the covariance could not be factorised. "
            "If the smoothness is high and the nugget near zero, try a lower smoothness, a "
            "nugget, or NNGP rather than SGV."
        )
    yield from _pressed(problem, draws, stats)


def _pressed(
    problem: Problem, draws: Mapping[str, Array], stats: Mapping[str, Array]
) -> Iterator[str]:
    if "bound_excess" in stats and (share := np.mean(stats["bound_excess"] > -0.1)) > 0.1:
        yield (
            f"The anisotropy is pressed against its bound ({problem.bounds}): {share:.0%} of draws "
            "come within 10% of it. The bound shapes the result; try a looser one, or none."
        )
    for name, parameter in problem.layout.parameters.items():
        if not isinstance(prior := parameter.prior, Uniform):
            continue
        place = (draws[name] - prior.lower) / (prior.upper - prior.lower)
        for limit, near in ((prior.lower, place < 0.05), (prior.upper, place > 0.95)):
            # Zero and a right angle are ends of the quantity's own range, not of a choice.
            chosen = (np.abs(limit) > 0) & (limit != QUARTER_TURN)
            # Near a small lower limit is judged by ratio: 5% of a wide range may be far above it.
            near = near & (np.abs(draws[name] - limit) < 0.5 * np.abs(limit))
            if np.any(chosen & (near.mean(axis=(0, 1)) > 0.15)):
                yield (
                    f"{name} is pressed against a bound of its prior, {prior!r}. "
                    "Try a wider prior, or one without a limit such as LogNormal."
                )
