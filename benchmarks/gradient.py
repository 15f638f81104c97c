"""The cost of a whole posterior gradient, over that of the likelihood's `value_and_grad`.

python benchmarks/gradient.py

It times what NUTS calls under the default plan, with the mean integrated out, and
`Model.log_posterior`, where the mean is a parameter like any other.
"""

from functools import partial

import numpy as np
from common import race, uniform

import nsgp
from nsgp.machine.threads import serial_blas
from nsgp.posterior.density import Posterior


def ratios(table, likelihood, sd, z, fields):
    anisotropy = nsgp.Componentwise(nsgp.Linear("x + y"))
    model = nsgp.Model(table, "z", ["x", "y"], sd=sd, anisotropy=anisotropy, likelihood=likelihood)
    public, rng = model.log_posterior(), np.random.default_rng(0)
    sampled = Posterior(model._problem, model.plan().integrated)
    start, wanted = sampled.layout.initial(), frozenset(sampled.layout.slices)

    def near(point):
        # A new point each time, so that nothing comes from a cache.
        return point + 1e-3 * rng.standard_normal(len(point))

    calls = {
        "likelihood": partial(model._problem.bound.value_and_grad, z, fields),
        "NUTS": lambda: sampled.relaxed(near(start), wanted),
        "log_posterior": lambda: public.value_and_grad(near(public.initial)),
    }
    with serial_blas:
        t = race(calls)
    parts = [f"{name} {t[name] / t['likelihood']:.2f}x" for name in ("NUTS", "log_posterior")]
    return f"{1e3 * t['likelihood']:.1f} ms; {', '.join(parts)}"


def main():
    coords, z, fields = uniform(100_000)
    table = {"x": coords[:, 0], "y": coords[:, 1], "z": z}
    print(nsgp.build_info())
    for likelihood in (nsgp.NNGP(), nsgp.SGV()):
        for sd in (nsgp.Linear("x + y"), nsgp.KnotGP(50)):
            print(f"{likelihood}, sd={sd}: {ratios(table, likelihood, sd, z, fields)}", flush=True)


if __name__ == "__main__":
    main()
