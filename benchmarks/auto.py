"""`Model.auto` on simulated data, where the truth is known, and its MCMC on real data.

python benchmarks/auto.py safety          its CRPS over the stationary model's, on stationary data
python benchmarks/auto.py fields [PNG]    how often the fields' intervals cover the truth
python benchmarks/auto.py sample          `sample()` at 500 sites, and `approximate()` against it
python benchmarks/auto.py ess N DRAWS WARMUP  the ESS of a run of fixed length at N sites
python benchmarks/auto.py real DATA_DIR   `sample()` on up to 500 training rows of public data
python benchmarks/auto.py million         time and memory at a million sites
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import tasks
from common import peak_memory, timed
from panel import QUANTILES, scores
from scipy import linalg

import nsgp

XY = ["x", "y"]
TITLES = ("SD", "nugget", "range", "log(x / y range)")


def truth(table, varying=True, size=0.08):
    x, y = table.x.to_numpy(), table.y.to_numpy()
    hill = np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.08)
    logs = varying * np.array([hill - 0.3, 1.2 * (x - 0.5), y - 0.5, 0.7 * np.sin(4 * x + 2 * y)])
    shapes = np.exp(np.multiply.outer(logs[3], [1, -1]))[:, None] * np.eye(2)
    anisotropy = (size * np.exp(logs[2]))[:, None, None] ** 2 * shapes
    return nsgp.Fields(0 * x, np.exp(logs[0]), 0.25 * np.exp(logs[1]), anisotropy)


def simulate(n, seed, smoothness=1.0, **options):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(size=(n, 2)), columns=XY)
    bound = (nsgp.Exact() if n <= 4000 else nsgp.NNGP(30)).bind(table.to_numpy(), smoothness)
    return table.assign(z=bound.simulate(truth(table, **options), rng))


def quantities(fields):
    """The four of `TITLES`, as logarithms, (quantity, ..., site)."""
    first, second = (np.log(fields.anisotropy[..., i, i]) / 2 for i in (0, 1))
    size = np.log(linalg.det(fields.anisotropy)) / 4
    return np.array([np.log(fields.sd), np.log(fields.nugget), size, first - second])


def safety():
    """The stationary model is the default `Model`, which is told the true smoothness."""
    for n, sets in ((30, 90), (100, 45), (300, 15), (2000, 6)):
        found = np.empty((sets, 2))
        for seed in range(sets):
            smoothness = (0.5, 1.0, 1.5)[seed % 3]
            table = simulate(n + 500, seed, smoothness, varying=False, size=0.15)
            known, hidden = table[:n], table[n:]
            plain = nsgp.Model(known, "z", XY, smoothness=smoothness)
            for i, model in enumerate([nsgp.Model.auto(known, "z", XY), plain]):
                fit = model.approximate(seed=1, progress=False)
                prediction = fit.predict(hidden, draws=64, progress=False)
                found[seed, i] = scores(prediction.quantile(QUANTILES), hidden.z)[0]
        ratios = found[:, 0] / found[:, 1]
        error = ratios.std(ddof=1) / sets**0.5
        print(f"{n} sites, {sets} sets: {ratios.mean():.4f} +- {error:.4f}", flush=True)


def fields(picture=None, n=2000, sets=20):
    side = np.linspace(0.02, 0.98, 41)
    grid = pd.DataFrame({"x": np.tile(side, 41), "y": np.repeat(side, 41)})
    true, covered = quantities(truth(grid)), []
    for seed in reversed(range(sets)):
        # A transform would put the fields on another scale than the truth's.
        model = nsgp.Model.auto(simulate(n, seed), "z", XY, transform=None)
        fit = model.approximate(seed=1, progress=False)
        draws = quantities(fit.fields(grid, draws=200))[:, 0]
        low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
        covered.append(((low <= true) & (true <= high)).mean(axis=1))
    shares = pd.DataFrame(covered, columns=TITLES)
    print(f"95% intervals at {n} sites, {sets} sets:\n{shares.agg(['mean', 'sem']).round(3)}")
    if picture:
        draw(np.array([true, low, middle, high]).reshape(4, 4, 41, 41), side).savefig(
            picture, dpi=80
        )


def draw(maps, side):
    figure, axes = plt.subplots(3, 4, figsize=(13, 8.5), layout="constrained")
    for title, column, values in zip(TITLES, axes.T, maps.swapaxes(0, 1), strict=True):
        true, low, middle, high = values if title.startswith("log") else np.exp(values)
        limits = {"vmin": min(true.min(), middle.min()), "vmax": max(true.max(), middle.max())}
        for axis, name, shown in zip(column, ("True", "Fitted"), (true, middle), strict=False):
            mesh = axis.pcolormesh(side, side, shown, **limits)
            axis.plot(side, side, "w:")
            axis.set(title=f"{name} {title}", ylabel="y")
        figure.colorbar(mesh, ax=column[:2], shrink=0.6)
        column[2].fill_between(
            side, low.diagonal(), high.diagonal(), alpha=0.3, label="95% interval"
        )
        column[2].plot(side, middle.diagonal(), label="median")
        column[2].plot(side, true.diagonal(), "k--", label="truth")
        column[2].set(title="Along the dotted line", xlabel="x", ylabel=title)
    axes[2, 1].legend()
    return figure


def sampled(title, model):
    seconds, fit = timed(lambda: model.sample(seed=1, progress=False))
    summary, draws = fit.summary(), fit.draws["smoothness"].shape[1]
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    print(f"{title}: {seconds:.0f} s, {draws} draws, R-hat {summary.r_hat.max():.3f},", end=" ")
    print(f"least ESS {ess.min():.0f} ({ess.idxmin()})", fit.diagnose(), flush=True)
    return fit


def real(folder, names="sic97,sic2004,colorado,meuse,holes,house,conus"):
    splits = tasks.validation(folder)
    for name in names.split(","):
        task = splits[name]
        rows = task.known.sample(min(500, len(task.known)), random_state=0)
        model = nsgp.Model.auto(rows, task.response, task.coords, list(task.covariates))
        sampled(f"{name}, {len(rows)} sites", model)


def sample(seeds="1"):
    for seed, varying in ((int(s), v) for s in seeds.split(",") for v in (True, False)):
        model = nsgp.Model.auto(simulate(500, seed, varying=varying), "z", XY)
        fit = sampled(f"Seed {seed}, {'varying' if varying else 'stationary'}", model)
        quick = model.approximate(seed=1, progress=False)
        exact, found = (quantities(x.fields(draws=500)).reshape(4, -1, 500) for x in (fit, quick))
        levels = [0.5, 0.025, 0.975]
        errors = np.abs(np.quantile(found, levels, axis=1) - np.quantile(exact, levels, axis=1))
        for name, error in zip(("medians", "limits"), np.split(errors, [1]), strict=True):
            middle, worst = np.quantile(error / exact.std(axis=1), [0.5, 0.99])
            print(f"  Error of the fields' approximate {name}: {middle:.2f} ({worst:.2f}) SDs")
        print(f"  Divergence {quick.stats['divergence'].max():.1f}", flush=True)


def ess(n, draws, warmup):
    model = nsgp.Model.auto(simulate(int(n), 1), "z", XY)
    options = {"warmup": int(warmup), "seed": 1, "progress": False}
    seconds, fit = timed(lambda: model.sample(int(draws), **options))
    summary = fit.summary()
    bulk = summary.ess_bulk
    print(
        f"{n} sites, {len(bulk)} parameters, {seconds:.0f} s: least ESS {bulk.min():.0f} "
        f"({bulk.idxmin()}), median {bulk.median():.0f}, R-hat {summary.r_hat.max():.2f}"
    )


def million(n=1_000_000):
    at_scale(simulate(int(n) + 8000, 0, size=0.01))


def at_scale(table, **options):
    """Fit all but the last 8,000 rows, and predict those."""
    known, hidden = table[:-8000], table[-8000:]
    building, model = timed(lambda: nsgp.Model.auto(known, "z", XY, **options))
    fitting, fit = timed(lambda: model.approximate(seed=1, progress=False))
    predicting, quantiles = timed(lambda: fit.predict(hidden, progress=False).quantile(QUANTILES))
    crps, coverage = scores(quantiles, hidden.z)
    print(f"Model {building:.0f} s, fit {fitting:.0f} s, 8,000 predictions {predicting:.0f} s")
    print(f"CRPS {crps:.4f}, coverage {coverage:.3f}, {peak_memory()}", fit.diagnose())
    print(fit.describe())


if __name__ == "__main__":
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    studies = {study.__name__: study for study in (safety, fields, sample, ess, real, million)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](*sys.argv[2:])
