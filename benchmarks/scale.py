"""Set-up, time and memory at a million sites and beyond. Each case runs in a fresh process.

python benchmarks/scale.py [--sites 1000000] [--layouts uniform clustered gridded]
python benchmarks/scale.py --fit       a nonstationary Laplace fit
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from common import peak_memory, race, simulated, timed, uniform, varying_model

import nsgp


def evaluate(name, n, layout):
    coords, z, fields = uniform(n, layout)
    setup, bound = timed(lambda: nsgp.create(name).bind(coords))
    few, z_few, fields_few = uniform(100_000, layout)
    calls = {
        n: partial(bound.log_density, z, fields),
        "small": partial(nsgp.create(name).bind(few).log_density, z_few, fields_few),
        "gradient": partial(bound.value_and_grad, z, fields),
    }
    t = race(calls, rounds=3)
    return (
        f"{name}, {n:,} {layout}: bind {setup:.1f} s, log_density {t[n]:.3f} s "
        f"({t[n] / n / (t['small'] / 100_000):.2f}x a site's time at 100,000), "
        f"value_and_grad {t['gradient']:.3f} s, {peak_memory()}"
    )


def fit_varying_fields(n):
    table = simulated(n)
    seconds, fit = timed(lambda: varying_model(table).approximate(seed=1))
    print(
        f"{fit}\nModel and approximate(), {fit.model.likelihood}: {seconds:.0f} s, {peak_memory()}"
    )
    print("The log SD was simulated with an intercept of 0, and slopes of 0 in x and 0.5 in y.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=1_000_000)
    parser.add_argument("--layouts", nargs="+", default=["uniform", "clustered", "gridded"])
    parser.add_argument("--likelihoods", nargs="+", default=["nngp", "sgv"])
    parser.add_argument("--fit", action="store_true")
    options = parser.parse_args()
    if options.fit:
        return fit_varying_fields(options.sites)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        for layout in options.layouts:
            for name in options.likelihoods:
                print(pool.submit(evaluate, name, options.sites, layout).result(), flush=True)


if __name__ == "__main__":
    main()
