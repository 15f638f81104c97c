"""The speed of `approximate()` on one thread, beside that of another version of nsgp.

python benchmarks/laplace.py [CASE ...] [--baseline DIR] [--seeds 1 2 3] [--rounds 1]

DIR is a checkout, built in place, whose nsgp takes turns with this one. Each fit runs in a fresh
process. laplace_accuracy.py compares the draws with MCMC's.
"""

import argparse
import itertools
import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import timed, uniform

import nsgp


def simulated(coords, fields, seed, **parts):
    z = nsgp.NNGP(30).bind(coords).simulate(fields, np.random.default_rng(seed))
    return nsgp.Model({"x": coords[:, 0], "y": coords[:, 1], "z": z}, "z", ["x", "y"], **parts)


def wavy(n):
    """Sites, and fields whose SD and nugget rise and fall across the square."""
    coords, _, fields = uniform(n)
    x, y = coords.T
    fields.sd, fields.nugget = np.exp(0.5 * np.sin(5 * x + 3 * y)), 0.2 * np.exp(np.cos(4 * y) / 2)
    fields.anisotropy *= 10
    return coords, fields


def stationary(seed=1, n=300):
    coords, ones = uniform(n)[0], np.ones(n)
    return simulated(
        coords, nsgp.Fields(ones, ones, 0.2 * ones, np.tile(np.eye(2) / 25, (n, 1, 1))), seed
    )


def knots(seed=1):
    return simulated(*wavy(10_000), seed, sd=nsgp.KnotGP(30), nugget=nsgp.KnotGP(30))


def weights(seed=1):
    """140 weights in each of five fields."""
    gp = nsgp.KnotGP(140)
    return simulated(*wavy(30_000), seed, sd=gp, nugget=gp, anisotropy=nsgp.Componentwise(gp))


CASES = {case.__name__: case for case in (stationary, knots, weights)}


def measure(name, seed):
    """Fit one case here. The search is watched through the import path that every version has."""
    from nsgp.inference.laplace import Laplace

    found, build = [], Laplace.__init__
    Laplace.__init__ = lambda self, *args: (build(self, *args), found.append(self))[0]
    stationary(n=20).approximate(10, seed=1, progress=False)  # loads what is imported lazily
    model = CASES[name](int(seed))
    seconds, _ = timed(lambda: model.approximate(seed=1, progress=False))
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return seconds, gigabytes, found[-1].posterior.log_density(found[-1].mode)


def run(name, seed, checkout):
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, __file__, "--measure", name, str(seed)]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--baseline", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="of the data")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return print(json.dumps(measure(*options.measure)))
    versions = {"this": Path(nsgp.__file__).parents[1], "baseline": options.baseline}
    versions = {label: path for label, path in versions.items() if path}
    for name, seed in itertools.product(options.cases, options.seeds):
        turns = [
            [run(name, seed, path) for path in versions.values()] for _ in range(options.rounds)
        ]
        results = np.median(turns, axis=0)
        for label, (seconds, gigabytes, value) in zip(versions, results, strict=True):
            print(
                f"{name} {seed}, {label}: {seconds:.2f} s ({seconds / results[0, 0]:.1f}x), "
                f"peak {gigabytes:.2f} GB, log posterior at the mode {value:.4f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
