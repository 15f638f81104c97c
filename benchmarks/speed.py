"""Likelihood speed on 100,000 uniform sites, beside GPBoost in the same run.

python benchmarks/speed.py            set-up, NNGP, SGV and gradients, at one and two threads
python benchmarks/speed.py --builds   NNGP on each instruction set at k = 10, 15 and 30

Ours is nonstationary and anisotropic; GPBoost's is stationary and isotropic.
"""

import argparse
import json
import os
import subprocess
import sys
from functools import partial

import numpy as np
from common import race, timed, uniform
from threadpoolctl import threadpool_limits

import nsgp

SITES = 100_000


def peer(coords, z, smoothness, neighbors, threads):
    """GPBoost's set-up time, and its likelihood as a function of no arguments."""
    import gpboost

    seconds, model = timed(
        lambda: gpboost.GPModel(
            gp_coords=coords,
            cov_function="matern",
            cov_fct_shape=smoothness,
            gp_approx="vecchia",
            num_neighbors=neighbors,
            num_parallel_threads=threads,
        )
    )
    return seconds, partial(model.neg_log_likelihood, np.array([0.06, 1.5, 0.02]), z)


def against_peer(threads, smoothness):
    coords, z, fields = uniform(SITES)
    with threadpool_limits(threads):
        peer_setup, peer_density = peer(coords, z, smoothness, 15, threads)
        calls, setups = {"GPBoost": peer_density}, {}
        for likelihood in (nsgp.NNGP(15), nsgp.SGV(15)):
            name = type(likelihood).__name__
            setups[name], bound = timed(partial(likelihood.bind, coords, smoothness))
            calls[name] = partial(bound.log_density, z, fields)
            calls[f"{name} gradient"] = partial(bound.value_and_grad, z, fields)
        t = race(calls, rounds=3)
    print(f"{threads} thread(s), nu = {smoothness}: GPBoost {t['GPBoost']:.2f} s")
    for name, setup in setups.items():
        print(
            f"  {name}: {1e3 * t[name]:.1f} ms, {t['GPBoost'] / t[name]:.0f}x GPBoost's speed, "
            f"{t[name] / t['NNGP']:.2f}x NNGP's time; "
            f"value_and_grad {t[f'{name} gradient'] / t[name]:.2f}x; "
            f"bind {setup:.2f} s, {setup / peer_setup:.2f} of GPBoost's {peer_setup:.1f} s",
            flush=True,
        )


def dgemm_rate():
    a = np.random.default_rng(0).normal(size=(1500, 1500))
    return 2 * len(a) ** 3 / min(timed(lambda: a @ a)[0] for _ in range(5))


def operations(k):
    """For one site: about 50 for each pair's kernel, then the factor and two solves."""
    return 50 * k * (k + 1) / 2 + (k + 1) ** 3 / 3 + 2 * k * k


def own_time(k):
    coords, z, fields = uniform(SITES)
    return race({k: partial(nsgp.NNGP(k).bind(coords).log_density, z, fields)}, rounds=3)[k]


def across_builds():
    coords, z, _ = uniform(SITES)
    with threadpool_limits(1):
        rate = dgemm_rate()
        print(f"One thread, nu = 0.5. DGEMM: {rate / 1e9:.1f} GFLOP/s")
        for k in (10, 15, 30):
            theirs = race({k: peer(coords, z, 0.5, k, 1)[1]}, rounds=3)[k]
            for build in nsgp.build_info()["available"]:
                environment = os.environ | {"NSGP_SIMD": build, "OMP_NUM_THREADS": "1"}
                command = [sys.executable, __file__, "--own", str(k)]
                ours = json.loads(subprocess.check_output(command, env=environment))
                print(
                    f"  k = {k}, {build}: {1e9 * ours / SITES:.0f} ns a site, "
                    f"{theirs / ours:.1f}x GPBoost's speed, "
                    f"{operations(k) * SITES / ours / rate:.0%} of DGEMM",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--builds", action="store_true")
    parser.add_argument("--own", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.own:
        print(own_time(options.own))
    elif options.builds:
        across_builds()
    else:
        print(nsgp.build_info())
        for count in (1, 2):
            for nu in (0.5, 2.0):
                against_peer(count, nu)
