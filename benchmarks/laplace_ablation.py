"""What each refinement of the Laplace fit buys: `approximate()` without it, over that with it.

python benchmarks/laplace_ablation.py DATA_DIR [REFINEMENT ...]

The workloads are `Model.auto` on the smaller validation tasks, and hand-built models with knots,
bounds, families and groups. For each measure it prints the workload that suffers most. The CRPS is
that of held-out training rows. Seconds are noisy, but the count of likelihoods, in which a gradient
counts as 2.5, is exact. It takes a minute and a half for each refinement.
"""

import argparse
import math
import time
import warnings
from functools import partial
from unittest import mock

import ablation
import families
import laplace
import laplace_accuracy
import numpy as np
import pandas as pd
import panel
import tasks
from sampling import table

import nsgp

MOST_ROWS = 9000
# For each refinement, a module or class in nsgp.laplace, and the values that switch it off.
REFINEMENTS = {
    "trust": ("ascent", {"_FIRST_REACH": 1e9}),
    "retry": ("ascent", {"_LEAST_RADIUS": 1}),
    "dip": ("ascent", {"_DIP": 0}),
    "rough_rounds": ("ascent", {"_IN_A_ROUND": (0.3, 25)}),
    "finish": ("ascent", {"_LAST_ATTEMPTS": 0}),
    "pull": ("ascent.Ascent", {"_without_pull": lambda self, mode: mode}),
    "settled_share": ("search._Search", {"settled_share": 0}),
    "rough_first_mode": ("search", {"_ROUGH": 1e-5}),
    "crowded": ("search", {"_CROWDED": math.inf}),
    "first_tolerance": ("graph", {"_FIRST_TOLERANCE": 0}),
    "early_terms": ("objective", {"_TERMS_EACH_EARLY": 0}),
    "final_terms": ("objective", {"_FINAL_WORK": 0}),
    "correction": ("lanczos", {"_MOST_STEPS": 0}),
    "renewal": ("quasi_newton", {"_STALE": math.inf}),
    "renewal_delay": ("quasi_newton", {"_VARIABLES_A_STEP": 10**9}),
    "settled_step": ("quasi_newton", {"_SETTLED_STEP": 2.0}),
    "resettling": ("quasi_newton", {"_UNSETTLED": math.inf}),
    "few_trials": ("draws", {"_PLAINLY_NORMAL": 0}),
    "many_weights": ("draws", {"_TRIALS_OF_MANY_WEIGHTS": 64}),
    "emulator": ("draws", {"_EMULATOR_SHARE": 0, "_EARLY_ERROR": 0}),
    "memory": ("draws", {"_MEMORY": 0}),
    "weak_if_costly": ("proposal", {"_WEAK_IF_COSTLY": 0.1}),
    "rise": ("proposal", {"_LARGEST_RISE": math.inf}),
    "slight": ("skewness", {"_SLIGHT": 0}),
    "coarse": ("skewness", {"_COARSE_SPACING": 1.0}),
}


def groups():
    """Three rows in each group, whose effects could pass for the nugget."""
    data = pd.DataFrame(table(1, 600)).assign(g=lambda t: t.index // 3)
    data["z"] += table(2, 200)["z"][data.g]
    return nsgp.Model(data, "z", ["x", "y"], mean=nsgp.Additive("(1 | g)"))


def counts():
    data, rng = families.latent(3000, 104, varying=True)
    data["count"] = rng.poisson(np.exp(1 + data.f))
    return nsgp.Model.auto(data, "count", ["x", "y"], family=nsgp.Poisson())


def by_hand(folder):
    """A function that builds each model."""
    small = ablation.workloads(folder, 1)
    found = {name: small[name] for name in ("smoothness", "knots16", "knots25", "poisson")}
    found |= {name: partial(model, folder) for name, model in laplace_accuracy.MODELS.items()}
    found |= {"stationary": laplace.stationary, "knots": laplace.knots, "groups": groups}
    found["many sites"] = partial(laplace.stationary, n=20_000)
    presence = families.presence(1)[0][:2000], "present", ["x", "y"]
    return found | {
        "presence": lambda: nsgp.Model(*presence, family=nsgp.Binomial()),
        "auto presence": lambda: nsgp.Model.auto(*presence, ["w"], family=nsgp.Binomial()),
        "auto counts": counts,
    }


def measure(model, task=None):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught, ablation.counting() as costs:
        warnings.simplefilter("always", nsgp.ConvergenceWarning)
        fit = model.approximate(seed=1, progress=False)
    found = {"seconds": time.process_time() - start, "likelihoods": sum(costs)}
    found["warnings"] = len(caught)
    found["divergence"] = fit.stats["divergence"].mean()
    found["evidence"] = fit.stats.get("evidence_gain", 0 * fit.stats["divergence"]).mean()
    if task is not None:
        quantiles = fit.predict(task.hidden, progress=False).quantile(panel.QUANTILES)
        found["CRPS"] = panel.scores(quantiles, task.hidden[task.response].to_numpy())[0]
    return found


def measure_all(folder, validation):
    rows = {name: measure(build()) for name, build in by_hand(folder).items()}
    for name, task in validation.items():
        options = {"geometry": task.geometry, "time": task.time}
        model = nsgp.Model.auto(task.known, task.response, task.coords, task.covariates, **options)
        rows[f"auto {name}"] = measure(model, task)
    return pd.DataFrame(rows).T


def report(name, without, usual):
    ratios, changes = without / usual, without - usual
    worst = {
        "seconds x": ratios.seconds,
        "likelihoods x": ratios.likelihoods,
        "CRPS x": ratios.CRPS,
        "divergence +": changes.divergence,
        "evidence -": -changes.evidence,
        "warnings +": changes.warnings,
    }
    parts = [f"{title}{column.max():.3f} ({column.idxmax()})" for title, column in worst.items()]
    total = without.seconds.sum() / usual.seconds.sum()
    print(f"without {name}: all seconds x{total:.2f};", "; ".join(parts), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("refinements", nargs="*", default=list(REFINEMENTS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    validation = tasks.validation(options.folder)
    validation = {name: x for name, x in validation.items() if len(x.known) <= MOST_ROWS}
    laplace.stationary(n=20).approximate(10, seed=1, progress=False)  # loads what is lazy
    usual = measure_all(options.folder, validation)
    for name in options.refinements:
        owner, values = REFINEMENTS[name]
        with mock.patch.multiple(f"nsgp.laplace.{owner}", **values):
            report(name, measure_all(options.folder, validation), usual)


if __name__ == "__main__":
    main()
