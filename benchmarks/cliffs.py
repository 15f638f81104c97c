"""Time each step on either side of each size at which a default changes.

    python benchmarks/cliffs.py [ROWS ...]

One more row should not change a step's time by much. The ratio is the longer time over the shorter.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import nsgp

QUIET = {"seed": 1, "progress": False}
COORDS = ["x", "y"]
THRESHOLDS = [128, 200, 239, 256, 299, 400, 512, 999, 1000, 2500, 5000]
MODELS = {
    "Model": lambda rows: nsgp.Model(rows, "z", COORDS),
    "auto": lambda rows: nsgp.Model.auto(rows, "z", COORDS),
    "counts": lambda rows: nsgp.Model(rows, "count", COORDS, family="poisson"),
}


def survey(n):
    rng = np.random.default_rng(0)
    sites = rng.uniform(size=(n, 2))
    waves, phases = rng.standard_t(3, size=(2, 200)) / 0.15, rng.uniform(0, 2 * np.pi, 200)
    field = np.cos(sites @ waves + phases).sum(axis=1) / 10
    rows = pd.DataFrame(sites, columns=COORDS).assign(z=field + 0.3 * rng.normal(size=n))
    return rows.assign(count=rng.poisson(np.exp(1 + field)))


def cells(side):
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, side)])
    return {"x": x.ravel(), "y": y.ravel()}


def seconds(build, rows):
    """Of processor time, which other work on the machine hardly changes."""
    marks, fit = [time.process_time()], build(rows).approximate(200, **QUIET)
    steps = {
        "fit": lambda: None,
        "100 sites": lambda: fit.predict(cells(10), **QUIET),
        "map": lambda: fit.predict(cells(70), **QUIET),
        "joint map": lambda: fit.predict(cells(70), joint=True, draws=20, **QUIET),
        "loo": fit.loo,
    }
    for step in steps.values():
        step()
        marks.append(time.process_time())
    return dict(zip(steps, np.diff(marks), strict=True))


def main():
    warnings.simplefilter("ignore")
    for name, build in MODELS.items():
        seconds(build, survey(60))  # loads the modules
        for size in [int(word) for word in sys.argv[1:]] or THRESHOLDS:
            table = survey(size + 1)
            below, above = seconds(build, table[:size]), seconds(build, table)
            ratios = {step: max(x / above[step], above[step] / x) for step, x in below.items()}
            shown = (f"{x} {below[x]:.2f}, {above[x]:.2f} s ({ratios[x]:.1f})" for x in below)
            print(f"{name}, {size} and {size + 1} rows: {'; '.join(shown)}", flush=True)


if __name__ == "__main__":
    main()
