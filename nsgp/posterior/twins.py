"""Processes that run over the same axes, and so could take each other's part."""

from collections.abc import Iterator

import numpy as np

from nsgp.data.sites import Sites
from nsgp.posterior.covariance import BoundGP, Covariance
from nsgp.posterior.layout import Layout
from nsgp.posterior.tree import Evaluator, Roots
from nsgp.processes.base import Values

_STAGGER = 2.0  # in log range: between the first and the last, where a search starts them


def _alike(covariance: Covariance) -> Iterator[list[BoundGP]]:
    sets: dict[object, list[BoundGP]] = {}
    for gp in covariance.processes:
        ranges = [repr(process) for kind, process in gp.fields.items() if kind != "sd"]
        axes = frozenset(gp.axes.names), tuple(gp.axes.covariates), frozenset(gp.axes.within)
        sets.setdefault((*axes, gp.axes.by, *ranges, repr(gp.range_prior)), []).append(gp)
    return (each for each in sets.values() if len(each) > 1)


def staggers(covariance: Covariance) -> dict[BoundGP, float]:
    """What to add to each one's starting log range. From equal ranges they might never part."""
    return {
        gp: float(shift)
        for twins in _alike(covariance)
        for gp, shift in zip(twins, np.linspace(-0.5, 0.5, len(twins)) * _STAGGER, strict=True)
    }


def names_of(gp: BoundGP, layout: Layout) -> list[str]:
    return [name for name in layout.shapes if name.startswith(gp.prefix)]


def exchangeable(roots: Roots, layout: Layout, sites: Sites) -> Iterator[list[BoundGP]]:
    """The sets of processes that have the same priors, and the same fields for the same values."""
    evaluator = Evaluator(roots, sites, 1)
    for twins in _alike(roots.covariance):
        sets: dict[object, list[BoundGP]] = {}
        for gp in twins:
            names, u = names_of(gp, layout), np.zeros(layout.size)
            if not names or any(roots[slot].reads for slot in gp.slots):
                continue
            # A repr abbreviates, so the priors and the fields are tried at an arbitrary point.
            own = layout.indices(names)
            u[own] = np.random.default_rng(0).standard_normal(len(own))
            values = layout.constrain(u)
            with np.errstate(all="ignore"):
                tried = [*map(evaluator.real(values), gp.slots), *(values[x] for x in names)]
            key = gp.smoothness(values), *(np.asarray(x).tobytes() for x in tried)
            sets.setdefault(key, []).append(gp)
        yield from (each for each in sets.values() if len(each) > 1)


def log_size(gp: BoundGP, evaluator: Evaluator, values: Values) -> float:
    """The mean log of the volume that a process's ranges span."""
    in_place = np.linalg.slogdet(evaluator.anisotropy(values, gp))[1].mean() / 2
    return float(in_place + np.log(values.get(gp.ranges_name, 1.0)).sum())
