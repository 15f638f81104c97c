"""The speed of the treed and the compactly supported plugins.

python benchmarks/plugin_speed.py treed DATA_DIR [--seeds 1 2 3]
python benchmarks/plugin_speed.py compact [--sites 20000]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_memory, race, timed, uniform

import nsgp

PAPER_SECONDS = 11.6 * 60  # for 1,000 iterations of tgp on the same stations


def treed(folder, seeds):
    stations = pd.read_csv(Path(folder, "CONUS_WY2018.csv"))
    model = nsgp.Model(stations, "logPR", ["longitude", "latitude"], likelihood="treed_gp")
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    for seed in seeds:
        options = {"warmup": 500, "chains": 1, "seed": seed, "progress": False}
        seconds, fit = timed(lambda options=options: model.sample(500, **options))
        leaves = fit.summary().loc["likelihood.tree.leaves", "mean"]
        print(
            f"seed {seed}: 1,000 sweeps in {seconds:.1f} s, {PAPER_SECONDS / seconds:.1f} times "
            f"faster than the paper; {leaves:.1f} leaves, mean lp {fit.stats['lp'].mean():.0f}"
        )


def compact(n):
    coords, z, fields = uniform(n)
    radius = (50 / n / np.pi) ** 0.5
    centres = np.random.default_rng(0).uniform(size=(2, 2, 2))
    bumps = {
        "bumps": 2,
        "functions": 2,
        "centres": centres,
        "amplitudes": 1,
        "bump_radii": 1.5 * radius,
    }
    for name, options in {"taper": {}, "four bumps": bumps}.items():
        likelihood = nsgp.create("compact_support", radius, **options)
        bound, sample = likelihood.bind(coords), coords[:: n // 200]
        nonzeros = np.count_nonzero(likelihood.taper({}, sample, coords)) / len(sample)
        times = race(
            {
                "a fixed support": lambda bound=bound: bound.log_density(z, fields),
                "a new support": lambda x=likelihood: x.bind(coords).log_density(z, fields),
            }
        )
        figures = ", ".join(f"{seconds:.2f} s with {key}" for key, seconds in times.items())
        print(f"{name}, {nonzeros:.0f} nonzeros a row: {figures}; {peak_memory()}")
    new, _, new_fields = uniform(n // 2, seed=1)
    problem = nsgp.KrigingProblem(coords, z, fields, new, new_fields, 0.5)
    seconds = timed(lambda: likelihood.predictor(n, False).moments(problem, None))[0]
    print(f"Kriging {len(new):,} sites for one draw: {seconds:.2f} s; {peak_memory()}")
    try:
        nsgp.create("compact_support", 0.5).bind(uniform(5 * n)[0])
    except nsgp.TooLargeError as error:
        print(f"TooLargeError: {error}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plugin", choices=["treed", "compact"])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--sites", type=int, default=20_000)
    options = parser.parse_args()
    if options.plugin == "compact":
        compact(options.sites)
    elif options.folder is None:
        parser.error("treed needs the data folder")
    else:
        treed(options.folder, options.seeds)
