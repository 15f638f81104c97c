"""What each part of the default plan buys: the least ESS with it and without it.

python benchmarks/ablation.py DATA_DIR [WORKLOAD ...] [--seeds 1 2] [--draws 400]

The parts are each update, each reparameterisation, the mixture, label switching and tempering.
Rates are for the sweeps after the warm-up, in one process. A gradient counts as 2.5 likelihoods.
"""

import argparse
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from sampling import table

import nsgp
from nsgp.posterior.density import Posterior

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import paper_models as paper

GRADIENT_COST = 2.5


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


def measure(model, plan, seed, draws):
    """The least bulk ESS, the CPU seconds and the cost in likelihoods."""
    options, remember, cost = {"workers": 1, "progress": False}, Posterior._remember, 0.0

    def counting(posterior, key, compute):
        def counted():
            nonlocal cost
            cost += GRADIENT_COST if isinstance(key, tuple) else 1
            return compute()

        return remember(posterior, key, counted)

    warm = model.sample(1, samplers=plan, seed=seed, **options)
    with mock.patch.object(Posterior, "_remember", counting):
        start = time.process_time()
        fit = warm.extend(draws - 1, **options)
        seconds = time.process_time() - start
    return fit.summary().ess_bulk.min(), seconds, cost


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("workloads", nargs="*", default=list(workloads(None, 0)))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--draws", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    for name in options.workloads:
        for seed in options.seeds:
            model = workloads(options.folder, seed)[name]()
            for part, plan in variants(model.plan()):
                ess, seconds, cost = measure(model, plan, seed, options.draws)
                print(
                    f"{name}, seed {seed}, without {part}: least ESS {ess:.0f}, "
                    f"{ess / seconds:.1f} a second, {1000 * ess / cost:.1f} per 1,000 likelihoods",
                    flush=True,
                )


if __name__ == "__main__":
    main()
