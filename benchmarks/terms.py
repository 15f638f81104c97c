"""Group effects: their cost at scale, and the two engines' agreement on real data.

python benchmarks/terms.py scale [--layout scattered|clustered]    20,000 groups at 200,000 rows
python benchmarks/terms.py gambia DATA_DIR [--draws 1000]          an effect for each village
"""

import argparse
import resource
from pathlib import Path

import numpy as np
import pandas as pd
from common import timed

import nsgp


def scale(layout, rows=200_000, groups=20_000):
    """A group's rows are all over the map, as a vessel's are, or near each other."""
    rng = np.random.default_rng(0)
    level, sites = rng.integers(groups, size=rows), rng.uniform(size=(rows, 2))
    if layout == "clustered":
        sites = rng.uniform(size=(groups, 2))[level] + (sites - 0.5) / groups**0.5
    ones, effects, u = np.ones(rows), 0.7 * rng.normal(size=groups), rng.normal(size=groups)[level]
    fields = nsgp.Fields(2 + u / 2, ones, ones / 2, np.tile(0.01 * np.eye(2), (rows, 1, 1)))
    z = nsgp.SGV().bind(sites, 0.5).simulate(fields, rng) + effects[level]
    table = {"x": sites[:, 0], "y": sites[:, 1], "group": level, "u": u, "z": z}

    def fitted():
        model = nsgp.Model(table, "z", ["x", "y"], mean=nsgp.Additive("u + (1 | group)"))
        return model.approximate(seed=1, progress=False)

    seconds, fit = timed(fitted)
    print(f"{seconds:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    print(fit)
    found = fit.term("(1 | group)", {"group": np.arange(groups)})
    print(f"Effects within 1.96 SDs: {np.mean(np.abs(found.mean - effects) < 1.96 * found.sd):.3f}")


def gambia(folder, draws):
    table = pd.read_csv(Path(folder, "panel/gambia.csv.gz"))
    table["village"] = table.groupby(["x", "y"]).ngroup()
    mean = nsgp.Additive("I(age / 365) + netuse + treated + green + phc + (1 | village)")
    model = nsgp.Model(table, "pos", ["x", "y"], mean=mean, family="binomial", nugget=0)
    quick, approximate = timed(lambda: model.approximate(seed=1, progress=False).summary())
    slow, exact = timed(lambda: model.sample(draws, seed=1, progress=False).summary())
    shown = exact[["mean", "sd", "ess_bulk", "r_hat"]].assign(
        error=(approximate["mean"] - exact["mean"]) / exact.sd, sd_ratio=approximate.sd / exact.sd
    )
    print(f"approximate() {quick:.0f} s, sample() {slow:.0f} s. Errors are in MCMC's SDs.")
    print(shown[~shown.index.str.contains("weights")].round(3).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["scale", "gambia"])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--layout", default="scattered", choices=["scattered", "clustered"])
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    scale(options.layout) if options.which == "scale" else gambia(options.folder, options.draws)


if __name__ == "__main__":
    main()
