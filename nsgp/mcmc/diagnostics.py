"""Convergence diagnostics, and the rule that ends a run of unstated length."""

from collections.abc import Mapping

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import SLOTS, Fields

LARGEST_R_HAT = 1.01
LEAST_ESS_PER_CHAIN = 100
# Stricter than the usual 1.01 and 400, so that the sites that are not watched meet those.
_FIELD_R_HAT, _FIELD_ESS = 1.008, 500
_FIELD_TAIL_ESS = 400
_ROUNDING = 1e-12  # a field that varies by less than this share of its size is constant


def convergence(draws: Array, walkers: int = 1) -> dict[str, Array]:
    """Bulk ESS, tail ESS and R-hat (Vehtari et al. 2021) of each entry of (chain, draw, entry).

    All are NaN for draws that are too few, are not finite or never move.
    """
    chains, count, size = draws.shape
    out = np.full((3, size), np.nan)
    if count // walkers >= 4:
        paths = draws.reshape(chains * walkers, count // walkers, size)
        usable = np.isfinite(paths).all(axis=(0, 1)) & (paths != paths[:, :1]).any(axis=(0, 1))
        if usable.any():
            out[:, usable] = _measure(np.moveaxis(draws[..., usable], -1, 0), walkers)
        out[:2][np.isinf(out[:2])] = np.nan
    return dict(zip(("ess_bulk", "ess_tail", "r_hat"), out, strict=True))


def _measure(series: Array, walkers: int) -> tuple[Array, Array, Array]:
    from arviz_stats.base import array_stats

    size, chains, count = series.shape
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
        return bulk, tail, array_stats.rhat(in_time)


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


def diverged(stats: Mapping[str, Array]) -> Array | None:
    """Whether any update of each sweep diverged, (chain, draw); None if none can say."""
    flags = [values for name, values in stats.items() if name.startswith("diverging")]
    return np.any(flags, axis=0) if flags else None


def not_finite(fields: Fields) -> list[str]:
    return [slot for slot in SLOTS if not np.isfinite(getattr(fields, slot)).all()]


def _varying(fields: Fields) -> Array:
    """The fields' distinct series, (chain, draw, series), less those that are constant."""
    diagonal = np.einsum("...ii->i...", fields.anisotropy)
    series = np.concatenate([fields.mean, fields.sd, fields.nugget, *diagonal], axis=2)
    parts = [series[..., np.ptp(series, axis=(0, 1)) > _ROUNDING * np.abs(series).max(axis=(0, 1))]]
    # As a correlation, the off-diagonal shows the direction alone, and its rounding has a scale.
    for i, j in zip(*np.triu_indices(len(diagonal), 1), strict=True):
        tilt = fields.anisotropy[..., i, j] / (np.sqrt(diagonal[i]) * np.sqrt(diagonal[j]))
        parts.append(tilt[..., ~(np.ptp(tilt, axis=(0, 1)) <= _ROUNDING)])
    series = np.concatenate(parts, axis=2)
    distinct = {series[..., k].tobytes(): k for k in range(series.shape[2])}
    return series[..., list(distinct.values())]


def _meets(draws: Array, walkers: int, r_hat: float, bulk: float, tail: float) -> bool:
    found = convergence(draws, walkers)
    good = (found["r_hat"] <= r_hat) & (found["ess_bulk"] >= bulk) & (found["ess_tail"] >= tail)
    return bool(good.all())


def converged(fields: Fields, entries: Array, walkers: int) -> bool:
    """Whether a run may stop. Its parameters then earn no warning of R-hat or ESS.

    Constant fields are passed over: were that due to a stuck chain, its parameters would fail.
    """
    least = LEAST_ESS_PER_CHAIN * len(entries)
    return (
        _meets(entries, walkers, LARGEST_R_HAT, least, least)
        and not not_finite(fields)
        and _meets(_varying(fields), walkers, _FIELD_R_HAT, _FIELD_ESS, _FIELD_TAIL_ESS)
    )
