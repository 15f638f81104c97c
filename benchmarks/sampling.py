"""The default plan's least ESS a second at 120 sites, against an earlier release.

python benchmarks/sampling.py RELEASE_DIR [--seeds 1 2 3] [--draws 1000]

RELEASE_DIR is a checkout that is built in place, and its dependencies must be installed. Each seed
draws its own data, with an SD that varies threefold. The versions take turns, each in a fresh
process that has made one tiny fit; the time is that of `sample`, with its search and warm-up.
"""

import argparse
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from common import timed
from scipy.spatial.distance import cdist

import nsgp

CHECKOUT = Path(__file__).resolve().parents[1]
MODELS = {"stationary": {}, "KnotGP(16)": {"sd": nsgp.KnotGP(16)}}


def table(seed, n=120):
    rng = np.random.default_rng(seed)
    coords = rng.uniform(size=(n, 2))
    process = np.linalg.cholesky(np.exp(-cdist(coords, coords) / 0.2)) @ rng.standard_normal(n)
    x, y = coords.T
    return {"x": x, "y": y, "z": np.exp(1.2 * (x - 0.5)) * process + 0.25 * rng.standard_normal(n)}


def measure(name, seed, draws):
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    nsgp.Model(table(0, 10), "z", ["x", "y"]).sample(5, warmup=5, progress=False)
    model = nsgp.Model(table(int(seed)), "z", ["x", "y"], **MODELS[name])
    seconds, fit = timed(lambda: model.sample(int(draws), seed=int(seed), progress=False))
    print(seconds, fit.summary().ess_bulk.min())


def in_checkout(checkout, *arguments):
    command = [sys.executable, __file__, "--measure", *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return np.array(done.stdout.split(), dtype=float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    for name in MODELS:
        for seed in options.seeds:
            (before, old), (now, new) = (
                in_checkout(checkout, name, seed, options.draws)
                for checkout in (options.release.resolve(), CHECKOUT)
            )
            print(
                f"{name}, seed {seed}: ESS {old:.0f} in {before:.1f} s, now {new:.0f} in "
                f"{now:.1f} s: {new / now / (old / before):.1f} times",
                flush=True,
            )


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--measure"] else main()
