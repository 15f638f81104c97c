"""What each part of the default plan buys: the least ESS with it and without it.

python benchmarks/ablation.py DATA_DIR [WORKLOAD ...] [--seeds 1 2 3] [--draws 400] [--constants]

The parts are each update, each reparameterisation, the mixture, label switching and tempering.
With `--constants` they are the refinements that a tuning constant can switch off. Rates are for
the sweeps after the warm-up, in one process, as geometric means over the seeds. A gradient counts
as 2.5 likelihoods.
"""

import argparse
import contextlib
import sys
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import tasks
from sampling import table

import nsgp
from nsgp.posterior.density import Posterior

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import paper_models as paper

GRADIENT_COST = 2.5
MIXED, BOUNDED = ("stationary", "colorado_regression"), ("conus_nonstationary",)
# A module, the values of its constants that switch a refinement off, and the workloads that use it.
CONSTANTS = [
    ("samplers.mixture", {"_TAIL_WEIGHT": 1e-9}, MIXED),
    ("samplers.mixture", {"_POOLED_DRAWS": 1e-3}, MIXED),
    ("samplers.mixture_metric", {"_POOLED_GRADIENTS": 1e-3}, MIXED),
    ("samplers.mixture_metric", {"_PROPOSAL_WIDENING": 30.0}, MIXED),
    ("samplers.mixture_nuts", {"_FEWEST_JUMPS": 8, "_MOST_JUMPS": 8}, MIXED),
    ("samplers.mixture_nuts", {"_AMPLE_RATE": 2.0}, ("stationary",)),
    ("samplers.mixture_nuts", {"_LEAST_RATES": (1e-9, 1e-9), "_DEPTH": 9}, BOUNDED),
    ("samplers.gaussian_flow", {"_FIRST_FREQUENCIES": -1}, BOUNDED),
    ("mcmc.rules", {"_SATURATING_JUMPS": 3}, BOUNDED),
    ("samplers.nuts", {"_REFINEMENTS": 0}, ("colorado_regression", "auto", *BOUNDED)),
    ("samplers.nuts", {"_SHORT_BUDGET": 1e3}, ("auto", *BOUNDED)),
    ("samplers.gaussian_flow", {"_MOST_SUBSTEPS": 1}, BOUNDED),
    ("mcmc.latent", {"_LEAST_SHARE": 1.0}, ("poisson",)),
    ("mcmc.rules", {"_SITES_PER_WEIGHT_FOR_MIXTURE": 4}, ("knots16",)),
    ("mcmc.rules", {"_MOST_RIDGE_WALKS": 1}, ("auto", "multiscale")),
]


def simulated(seed, n=120, **parts):
    return nsgp.Model(table(seed, n), "z", ["x", "y"], **parts)


def counts(seed):
    data = table(seed, 100)
    data["z"] = np.random.default_rng(seed).poisson(np.exp(0.5 + data["z"]))
    return nsgp.Model(data, "z", ["x", "y"], family=nsgp.Poisson())


def conus(build, folder, n, **parts):
    """One of the paper's CONUS models, at n of the stations."""
    stations = paper.conus_stations(folder).sample(n, random_state=1)
    with mock.patch.object(paper, "conus_stations", return_value=stations):
        return build(folder, **parts)


def holes(folder):
    """`Model.auto` on data whose SD varies strongly."""
    task = tasks.panel(folder)["holes"]
    known = task.known.sample(800, random_state=1)
    return nsgp.Model.auto(known, task.response, task.coords, task.covariates)


def workloads(folder, seed):
    sparse, levels = nsgp.NNGP(neighbors=8), nsgp.Multiscale(levels=[6])
    multiscale = {"sd": levels, "nugget": levels, "smoothness": nsgp.LogNormal(0, 0.7)}
    return {
        "stationary": lambda: simulated(seed),
        "smoothness": lambda: simulated(seed, smoothness=nsgp.Uniform(0.2, 3)),
        "knots16": lambda: simulated(seed, sd=nsgp.KnotGP(16)),
        "knots25": lambda: simulated(seed, 400, sd=nsgp.KnotGP(25), likelihood=sparse),
        "poisson": lambda: counts(seed),
        "auto": lambda: nsgp.Model.auto(table(seed, 150), "z", ["x", "y"]),
        "holes": lambda: holes(folder),
        "multiscale": lambda: conus(
            paper.conus_model, folder, 500, likelihood=sparse, **multiscale
        ),
        "colorado_regression": lambda: paper.colorado_regression(folder),
        "colorado_knots": lambda: paper.colorado_knots(folder),
        "conus_stationary": lambda: conus(paper.conus_stationary, folder, 300),
        "conus_nonstationary": lambda: conus(paper.conus_nonstationary, folder, 400),
    }


def variants(plan):
    """Yield what is taken out, and the plan without it. Every entry is still updated."""
    yield "nothing", plan
    for i, update in enumerate(plan.updates):
        before, after = plan.updates[:i], plan.updates[i + 1 :]
        if set(update.entries) <= {entry for other in before + after for entry in other.entries}:
            yield f"update {i}, {update.sampler!r}", replace(plan, updates=before + after)
        if isinstance(update.sampler, nsgp.MixtureNUTS):
            plain = replace(update, sampler=nsgp.NUTS())
            yield "the mixture", replace(plan, updates=(*before, plain, *after))
    for path in sorted({update.path for update in plan.updates} - {"plain"}):
        updates = (replace(u, path="plain") if u.path == path else u for u in plan.updates)
        yield repr(path), replace(plan, updates=tuple(updates))
    if plan.reflect:
        yield "label switching", replace(plan, reflect=False)
    if plan.tempering > 1:
        yield "tempering", replace(plan, tempering=1)


@contextlib.contextmanager
def counting():
    """Yield a list that gains the cost, in likelihoods, of each evaluation within."""
    costs, remember = [], Posterior._remember

    def counted(posterior, key, compute):
        def evaluate():
            costs.append(GRADIENT_COST if isinstance(key, tuple) else 1)
            return compute()

        return remember(posterior, key, evaluate)

    with mock.patch.object(Posterior, "_remember", counted):
        yield costs


def measure(model, plan, seed, draws):
    """The least bulk ESS, the CPU seconds and the cost in likelihoods."""
    options = {"workers": 1, "progress": False}
    warm = model.sample(1, samplers=plan, seed=seed, **options)
    with counting() as costs:
        start = time.process_time()
        fit = warm.extend(draws - 1, **options)
        seconds = time.process_time() - start
    return fit.summary().ess_bulk.min(), seconds, sum(costs)


def without_parts(build, seed, draws):
    """Yield what is taken out, and the measurements."""
    model = build()
    for part, plan in variants(model.plan()):
        yield part, measure(model, plan, seed, draws)


def without_constants(name, build, seed, draws):
    settings = [(module, values) for module, values, users in CONSTANTS if name in users]
    for module, values in [(None, "nothing"), *settings] if settings else []:
        with contextlib.ExitStack() as stack:
            if module:
                stack.enter_context(mock.patch.multiple(f"nsgp.{module}", **values))
            found = measure(model := build(), model.plan(), seed, draws)
        yield f"{module} {values}" if module else values, found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("workloads", nargs="*", default=list(workloads(None, 0)))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--constants", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    for name in options.workloads:
        without = partial(without_constants, name) if options.constants else without_parts
        runs = {}
        for seed in options.seeds:
            build = workloads(options.folder, seed)[name]
            for part, found in without(build, seed, options.draws):
                runs.setdefault(part, []).append(found)
        for part, found in runs.items():
            ess, seconds, cost = np.exp(np.log(found).mean(axis=0))
            print(
                f"{name}, without {part}: {ess / seconds:.1f} a second, {1000 * ess / cost:.1f} "
                f"per 1,000 likelihoods; least ESS {[round(each[0]) for each in found]}",
                flush=True,
            )


if __name__ == "__main__":
    main()
