"""`colorado_regression` by the default plan, against BayesNSGP's posterior and a random walk.

python benchmarks/reference.py DATA_DIR colorado_regression_posterior.csv
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

import nsgp

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import paper_models


def summarize(fit, places):
    """The `mean`, `sd` and `ess` of each (row, quantity) in the table `places`."""
    f = fit.fields(fit.model.data.iloc[places.row])
    fields = {"mean": f.mean, "log_sd": np.log(f.sd), "log_nugget": np.log(f.nugget)}
    fields |= {f"log_anisotropy_{i + 1}{i + 1}": np.log(f.anisotropy[..., i, i]) for i in (0, 1)}
    series = np.array([fields[name][..., i] for i, name in enumerate(places.quantity)])
    ess = array_stats.ess(series, method="mean")
    return places.assign(mean=series.mean(axis=(1, 2)), sd=series.std(axis=(1, 2)), ess=ess)


def errors(fit, other):
    """Differences of posterior means, in units of their Monte Carlo error."""
    ours = summarize(fit, other)
    return (ours["mean"] - other["mean"]) / np.sqrt(ours.sd**2 / ours.ess + other.sd**2 / other.ess)


def main(folder, path):
    model, published = paper_models.colorado_regression(folder), pd.read_csv(path)
    fit = model.sample(seed=1, progress=False)
    # Alone, a random walk crosses between the modes too rarely to judge by. Gamma's sign is free.
    block, gamma = ("sd", "nugget", "anisotropy"), list(range(5, 13))
    samplers = [(block, nsgp.BlockRandomWalk(25)), (block, nsgp.ModeJump(mirrored=gamma))]
    walk = model.sample(3500, warmup=800, seed=2, samplers=samplers, progress=False)
    for name, other in (("BayesNSGP", published), ("random walk", summarize(walk, published))):
        z, ratio = errors(fit, other), summarize(fit, other).sd / other.sd
        print(
            f"Against {name}, {len(z)} means: largest |z| {z.abs().max():.2f}, root mean square "
            f"{np.sqrt((z**2).mean()):.2f}; SD ratios {ratio.min():.2f} to {ratio.max():.2f}; "
            f"its least ESS {other.ess.min():.0f}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
