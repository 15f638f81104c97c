"""Simulation-based calibration (Talts et al. 2018) of the default plan.

The model has a knot GP for the log SD, a linear mean, and a hard bound that cuts off about half
the prior. Data are drawn from the prior; the true values' ranks among the draws must be uniform.

python benchmarks/sbc.py [--replicates 200] [--families | --terms]

With --families, each family has a model with a linear mean and constant fields instead. With
--terms, the mean is a sum of a line, a smooth and group effects, and the nugget has group effects.
"""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import nsgp

SIZE = nsgp.HalfNormal(0.7)  # of a term
FAMILIES = {
    "binary": ("sgv", nsgp.Binomial()),
    "binomial": ("exact", nsgp.Binomial("size")),
    "poisson": ("nngp", nsgp.Poisson("size")),
    "negative binomial": ("exact", nsgp.NegativeBinomial("size")),
    "censored": ("sgv", nsgp.Censored("below", "above")),
    "student": ("nngp", nsgp.StudentT(nsgp.Uniform(2, 10))),
}


def build(table, likelihood, knots, family=None):
    """Without `knots`, it is the model with terms."""
    # Every prior is stated, so none depends on the simulated response.
    likelihood = likelihood if likelihood == "exact" else nsgp.create(likelihood, 4)
    if knots is None:
        curve, groups = (
            nsgp.Smooth("w", 5, slope=nsgp.Normal(0, 1), sd=SIZE),
            nsgp.Groups("size", sd=SIZE),
        )
        return nsgp.Model(
            table,
            "z",
            ["x", "y"],
            mean=nsgp.Linear("x", nsgp.Normal(0, 1)) + groups + curve,
            sd=nsgp.Constant(nsgp.LogNormal(-0.5, 0.5)),
            nugget=nsgp.Constant(nsgp.LogNormal(-1, 0.4)) + groups,
            anisotropy=nsgp.Constant(nsgp.LogNormal(-3, 1)),
            likelihood=likelihood,
            family=family,
        )
    if family is not None:
        return nsgp.Model(
            table,
            "z",
            ["x", "y"],
            mean=nsgp.Linear("w", nsgp.Normal(0, 0.7)),
            sd=nsgp.Constant(nsgp.LogNormal(0, 0.5)),
            nugget=nsgp.Constant(nsgp.LogNormal(-1, 0.5)),
            anisotropy=nsgp.Constant(nsgp.LogNormal(-3, 1)),
            likelihood=likelihood,
            family=family,
        )
    return nsgp.Model(
        table,
        "z",
        ["x", "y"],
        mean=nsgp.Linear("x", nsgp.Normal(0, 1)),
        sd=nsgp.KnotGP(knots, mean=nsgp.Normal(0, 0.5), sd=nsgp.HalfNormal(0.7)),
        nugget=nsgp.Constant(nsgp.LogNormal(-1.2, 0.4)),
        anisotropy=nsgp.Isotropic(nsgp.Linear("y", nsgp.Normal([-3, 0], 1)), max_diagonal=0.07),
        likelihood=likelihood,
    )


def design(sites, family):
    """For `Censored`, most rows have a limit, which a simulated value may or may not pass."""
    rng, rows = np.random.default_rng(0), np.arange(sites)
    x, y, z = rng.uniform(size=(3, sites))
    table = {"x": x, "y": y, "z": z if family is None or not family.discrete else rows % 2}
    flags = {"below": rows % 4 < 2, "above": rows % 4 == 2}
    return table | flags | {"w": rng.standard_normal(sites), "size": 1 + rows % 7}


def replicate(seed, likelihood, sites, knots, warmup, draws, thin, family=None):
    parts = likelihood, knots, family
    for attempt in itertools.count(seed, 10**4):
        table = build(design(sites, family), *parts).simulate(seed=attempt)
        if table.z.nunique() > 1:  # a choice by the data alone leaves the ranks uniform
            break
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nsgp.DataWarning)
        model, truth = build(table, *parts), table.attrs["parameters"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
        fit = model.sample(
            draws, warmup=warmup, thin=thin, chains=1, seed=10**6 + seed, progress=False
        )
    density = model.log_posterior()
    below = [np.ravel((fit.draws[name][0] < value).sum(axis=0)) for name, value in truth.items()]
    found = dict(zip(density.names, np.concatenate(below), strict=True))
    # Unlike any parameter, this one exposes a sampler that ignores the data.
    points = [{name: fit.draws[name][0, i] for name in truth} for i in range(draws)]
    logs = [density(u) + u @ u / 2 for u in map(density.unconstrain, [truth, *points])]
    return found | {"log likelihood": np.sum(np.array(logs[1:]) < logs[0])}


def ranks(
    likelihood, replicates, sites=40, knots=5, warmup=60, draws=19, thin=4, run=map, family=None
):
    one = partial(
        replicate,
        likelihood=likelihood,
        sites=sites,
        knots=knots,
        warmup=warmup,
        draws=draws,
        thin=thin,
        family=family,
    )
    return pd.DataFrame(run(one, range(replicates)))


def least_p_value(table, draws):
    """Of tests for a shift and for a wrong spread in each column, with Bonferroni's correction."""
    levels, scores = np.arange(draws + 1), []
    for shape in (levels, np.abs(levels - draws / 2)):
        scores += list((shape[table].mean(axis=0) - shape.mean()) / shape.std() * len(table) ** 0.5)
    return min(1.0, 2 * stats.norm.sf(np.abs(scores).max()) * len(scores))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--families", action="store_true")
    parser.add_argument("--terms", action="store_true")
    options = parser.parse_args()
    cases = FAMILIES if options.families else {x: (x, None) for x in ("exact", "nngp", "sgv")}
    if options.terms:
        cases = {"terms": ("exact", None), "terms with counts": FAMILIES["poisson"]}
    knots = None if options.terms else 5
    with ProcessPoolExecutor() as pool:
        for name, (likelihood, family) in cases.items():
            table = ranks(likelihood, options.replicates, knots=knots, run=pool.map, family=family)
            counts = table.apply(lambda column: np.bincount(column // 4, minlength=5)).T
            counts["chi-squared p"] = stats.chisquare(counts, axis=1).pvalue.round(3)
            print(f"{name}: corrected least p {least_p_value(table, 19):.3f}")
            print(counts.to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
