"""Sums of processes, replicates, and covariates as axes, against dense formulas and GPBoost.

python benchmarks/sums.py dense                  # likelihoods and gradients, with k = n - 1
python benchmarks/sums.py calibration [--sets 200]
python benchmarks/sums.py accuracy [--seeds 3] [--only KIND ...]   # 2,500 rows
python benchmarks/sums.py speed [--release FOLDER]   # a built checkout of an earlier release
python benchmarks/sums.py scale                  # 100,000 rows and three processes
python benchmarks/sums.py replicates [--seeds 5] # a range that varies sixfold
python benchmarks/sums.py ozone DATA_FOLDER
"""

import argparse
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import panel
import sbc
import tasks
from common import peak_memory, race, timed
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import nsgp

PLACE, NUGGET = ["x", "y"], 0.3
MATERNS = {
    0.5: lambda r: np.exp(-r),
    1.5: lambda r: (1 + r) * np.exp(-r),
    2.5: lambda r: (1 + r + r * r / 3) * np.exp(-r),
}


class Truth(NamedTuple):
    """A stationary process. `ranges` are by column, in the column's own units."""

    name: str
    sd: float
    ranges: dict
    nu: float = 0.5
    by: str | None = None
    within: str | None = None
    given: tuple = ()  # the axes that the model is given, if they are not those of `ranges`

    def gp(self):
        options = {"smoothness": self.nu, "by": self.by, "within": self.within}
        return nsgp.GP(self.name, axes=list(self.given or self.ranges), **options)

    def covariance(self, table):
        squares = np.zeros((len(table),) * 2)
        for name, reach in self.ranges.items():
            x = table[name].to_numpy()
            steps = np.subtract.outer(x, x) if x.dtype.kind in "if" else np.not_equal.outer(x, x)
            squares += (steps / reach) ** 2
        scale = self.sd * (np.ones(len(table)) if self.by is None else table[self.by].to_numpy())
        matrix = np.outer(scale, scale) * MATERNS[self.nu](np.sqrt(squares))
        if self.within is not None:
            matrix *= np.equal.outer(*[table[self.within].to_numpy()] * 2)
        return matrix


def place(reach):
    return dict.fromkeys(PLACE, reach)


LASTING, YEARLY = Truth("lasting", 1, place(0.2)), Truth("yearly", 0.7, place(0.1), within="year")
SLOPE, MANY = Truth("slope", 0.6, place(0.2), 1.5, by="c0"), [f"c{i}" for i in range(30)]
KINDS = {
    "two scales": [Truth("fine", 0.7, place(0.02)), Truth("broad", 1, place(0.2), 1.5)],
    "twins": [Truth("fine", 0.7, place(0.02)), Truth("broad", 1, place(0.4))],
    "lasting and yearly": [LASTING, YEARLY],
    "at stations": [LASTING, YEARLY],
    "replicates": [YEARLY._replace(sd=1)],
    "slope": [LASTING, SLOPE],
    "three": [LASTING, YEARLY, SLOPE],
    "place and time": [LASTING, Truth("trend", 1, {"t": 0.05})],
    "covariates": [LASTING, Truth("curve", 1, {"c0": 1, "c1": 2, "even": 0.5}, 2.5)],
    "skew and categories": [
        LASTING,
        Truth("curve", 1, {"c0": 1, "kind": 1.5}, 1.5, given=("skewed", "kind", "c1")),
    ],
    "30 covariates": [LASTING, Truth("curve", 1, {"c0": 1, "c1": 1, "c2": 2}, 1.5, given=MANY)],
    "covariates with place": [
        Truth("all", 1, place(0.3) | {"c0": 1.5, "c1": 3}, 1.5, given=(*PLACE, *MANY[:8]))
    ],
}


def rows(n, rng, stations=None):
    table = pd.DataFrame(rng.standard_normal((n, len(MANY))), columns=MANY)
    table[["x", "y", "t", "even"]] = rng.random((n, 4))
    table["year"], table["kind"] = rng.integers(2001, 2009, n), rng.choice(list("abcde"), n)
    if stations is not None:
        table[PLACE] = table[PLACE].to_numpy()[np.arange(n) % stations]
        table["year"] = np.arange(n) // stations
    return table.assign(skewed=np.exp(1.5 * table.c0))


def total_covariance(truths, table):
    return sum(truth.covariance(table) for truth in truths)


def drawn(table, matrix, rng):
    lower = np.linalg.cholesky(matrix + NUGGET**2 * np.eye(len(table)))
    return table.assign(z=lower @ rng.standard_normal(len(table)))


def dense(_):
    """The log likelihood against scipy's, and its gradient against differences of that."""
    rng, n = np.random.default_rng(0), 60
    for kind in ("two scales", "at stations", "replicates", "three"):
        truths, table = KINDS[kind], rows(n, rng, 12 if kind != "three" else None)
        table = drawn(table, total_covariance(truths, table), rng)
        for likelihood in (nsgp.Exact(), nsgp.NNGP(n - 1)):
            parts = {"covariance": sum(x.gp() for x in truths), "likelihood": likelihood}
            density = nsgp.Model(table, "z", PLACE, **parts).log_posterior()
            formula = partial(dense_density, density, truths, table)
            value, gradient = density.value_and_grad(u := rng.normal(0, 0.3, density.size))
            slopes = [(formula(u + h) - formula(u - h)) / 2e-5 for h in 1e-5 * np.eye(len(u))]
            errors = abs(value - formula(u)), np.abs(gradient - slopes).max()
            print(f"{kind}, {likelihood}: value off by {errors[0]:.0e}, gradient {errors[1]:.0e}")


def dense_density(density, truths, table, u):
    values, matrix = density.constrain(u), 0
    for truth in truths:
        reach = values[f"{truth.name}.anisotropy.squared_range"] ** 0.5
        own = truth._replace(sd=values[f"{truth.name}.sd"], ranges=place(reach))
        matrix = matrix + own.covariance(table)
    matrix = matrix + values["nugget"] ** 2 * np.eye(len(table))
    return stats.multivariate_normal(cov=matrix).logpdf(table.z - values["mean"]) - u @ u / 2


def calibrated_model(table, likelihood):
    """Every prior is stated, so none depends on the simulated response."""
    fields = {
        "sd": nsgp.Constant(nsgp.LogNormal(-0.5, 0.5)),
        "anisotropy": nsgp.Constant(nsgp.LogNormal(-3, 1.5)),
    }
    covariance = nsgp.GP("fine", **fields) + nsgp.GP("broad", **fields)
    covariance += nsgp.GP("yearly", within="year", by="c1", **fields)
    covariance += nsgp.GP("curve", sd=fields["sd"], axes=["c0", "kind"], smoothness=1.5)
    mean, nugget = nsgp.Constant(nsgp.Normal(0, 1)), nsgp.Constant(nsgp.LogNormal(-1.2, 0.4))
    parts = {"covariance": covariance, "likelihood": likelihood}
    return nsgp.Model(table, "z", PLACE, mean=mean, nugget=nugget, **parts)


def rank_of_truth(seed, likelihood, draws=19):
    table = rows(50, rng := np.random.default_rng(0)).assign(z=rng.standard_normal(50))
    table = calibrated_model(table, nsgp.Exact()).simulate(seed=seed)
    truth, options = table.attrs["parameters"], {"warmup": 100, "thin": 4, "chains": 1}
    with warnings.catch_warnings(action="ignore"):
        model = calibrated_model(table, likelihood)
        fit = model.sample(draws, seed=10**6 + seed, progress=False, **options)
    density = fit.model.log_posterior()
    below = [np.ravel((fit.draws[name][0] < value).sum(axis=0)) for name, value in truth.items()]
    points = [{name: fit.draws[name][0, i] for name in truth} for i in range(draws)]
    logs = [density(u) + u @ u / 2 for u in map(density.unconstrain, [truth, *points])]
    found = dict(zip(density.names, np.concatenate(below), strict=True))
    return found | {"log likelihood": np.sum(np.array(logs[1:]) < logs[0])}


def calibration(options):
    """The data are drawn from the exact model, so NNGP's approximation is on trial too."""
    with ProcessPoolExecutor() as pool:
        for likelihood in (nsgp.Exact(), nsgp.NNGP(31)):
            one = partial(rank_of_truth, likelihood=likelihood)
            ranks = pd.DataFrame(pool.map(one, range(options.sets)))
            print(f"{likelihood}: corrected least p {sbc.least_p_value(ranks, 19):.3f}", flush=True)


def one_accuracy(kind, seed, n=2500, hidden=500):
    rng, truths = np.random.default_rng(seed), KINDS[kind]
    table = rows(n + hidden, rng, 150 if kind in ("at stations", "replicates") else None)
    table = table.sample(frac=1, random_state=seed)
    table = drawn(table, matrix := total_covariance(truths, table), rng)
    known, new = table[:n], table[n:]
    weights = linalg.solve(matrix[:n, :n] + NUGGET**2 * np.eye(n), matrix[:n, n:], assume_a="pos")
    variance = matrix.diagonal()[n:] - np.sum(weights * matrix[:n, n:], axis=0) + NUGGET**2
    model = partial(nsgp.Model, known, "z", PLACE, covariance=sum(x.gp() for x in truths))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitting, fit = timed(lambda: model().approximate(seed=1, progress=False))
        predicting, found = timed(lambda: fit.predict(new, progress=False))
    errors = [np.sqrt(np.mean((x - new.z) ** 2)) for x in (found.mean, known.z @ weights)]
    return {
        "error": errors[0] / errors[1],
        "SD": np.mean(found.sd / np.sqrt(variance)),
        "warnings": len(caught),
        "fit, s": fitting,
        "prediction, s": predicting,
    }


def accuracy(options):
    """The default's error and SD, over those of dense kriging at the true parameters."""
    for kind in options.only or KINDS:
        found = pd.DataFrame(one_accuracy(kind, seed) for seed in range(options.seeds))
        means = ", ".join(f"{name} {x:.3f}" for name, x in found.mean().items())
        print(f"{kind}: {means}; worst error {found.error.max():.3f}", flush=True)


ONE_PROCESS = """
import common, nsgp
coords, z, fields = common.uniform({n})
bound = nsgp.{likelihood}().bind(coords)
calls = {{0: lambda: bound.log_density(z, fields), 1: lambda: bound.value_and_grad(z, fields)}}
print(*common.race(calls, rounds=2).values())
"""


def against_release(folder):
    """Each tree runs in processes of its own, by turns."""
    here = Path(__file__).parent
    for likelihood, n in [("Exact", 200), ("NNGP", 2000), ("NNGP", 100_000), ("SGV", 100_000)]:
        script = f"import sys; sys.path.append({str(here)!r})" + ONE_PROCESS.format(**locals())
        run = partial(subprocess.check_output, [sys.executable, "-c", script], text=True)
        times = [[run(cwd=tree).split() for tree in (here.parent, folder)] for _ in range(7)]
        ours, theirs = np.array(times, float).swapaxes(0, 1)
        value, gradient = np.median(ours / theirs, axis=0)
        print(
            f"{likelihood} at {n:,}, over the release: value {value:.2f}, gradient {gradient:.2f}"
        )


def speed(options):
    """A gradient of the log posterior at 20,000 rows, over that of one process at the same k."""
    if options.release:
        against_release(options.release)
    rng = np.random.default_rng(0)
    table = rows(20_000, rng)
    table = simulated(table, KINDS["three"])
    sums = {"one": [LASTING]} | {
        x: KINDS[x] for x in ("two scales", "slope", "three", "covariates")
    }
    sums["lasting and yearly"] = [LASTING, YEARLY]
    for k in (15, 31):
        calls = {}
        for kind, truths in sums.items():
            parts = {"covariance": sum(x.gp() for x in truths), "likelihood": nsgp.NNGP(k)}
            density = nsgp.Model(table, "z", PLACE, **parts).log_posterior()
            # Each call is at a new point, since the last few are remembered.
            calls[kind] = lambda f=density: f.value_and_grad(f.initial + 1e-3 * rng.random(f.size))
        times = race(calls)
        ratios = (f"{x} ({len(sums[x])}) {times[x] / times['one']:.2f}" for x in list(sums)[1:])
        print(f"k = {k}: one process {1000 * times['one']:.0f} ms;", "; ".join(ratios))
    for years in (1, 30):
        shared = rows(2000 * years, rng, 2000).assign(z=rng.standard_normal(2000 * years))
        density = nsgp.Model(shared, "z", PLACE, replicates="year").log_posterior()
        calls = {0: lambda f=density: f.value_and_grad(f.initial + 1e-3 * rng.random(f.size))}
        print(f"2,000 stations in {years} replicates: {1000 * race(calls)[0]:.1f} ms")


def simulated(table, truths):
    """Each process is drawn alone, with enough neighbours to be nearly exact."""
    rng = np.random.default_rng(1)
    table = table.assign(z=(z := NUGGET * rng.standard_normal(len(table))))
    for seed, truth in enumerate(truths):
        parts = {"covariance": truth.gp(), "likelihood": nsgp.NNGP(31), "mean": 0, "nugget": 1e-3}
        values = {"sd": truth.sd, "anisotropy.squared_range": truth.ranges["x"] ** 2}
        values = {f"{truth.name}.{key}": value for key, value in values.items()}
        z = z + nsgp.Model(table, "z", PLACE, **parts).simulate(values, seed=seed).z
    return table.assign(z=z)


def scale(_):
    truths, rng = KINDS["three"], np.random.default_rng(0)
    table = simulated(rows(110_000, rng)[[*PLACE, "year", "c0"]], truths)
    model = partial(nsgp.Model, table[:100_000], "z", PLACE, covariance=sum(x.gp() for x in truths))
    seconds, fit = timed(lambda: model().approximate(seed=1, progress=False))
    print(fit, f"fitted in {seconds:.0f} s, {peak_memory()}", sep="\n")
    seconds, found = timed(lambda: fit.predict(table[100_000:], progress=False))
    coverage = found.scores(table.z[100_000:].to_numpy()).coverage.mean()
    print(f"10,000 predictions in {seconds:.0f} s, coverage {coverage:.3f}, {peak_memory()}")


def replicates(options, stations=80, years=30):
    """The log range rises evenly from west to east, by log 6."""
    for seed in range(options.seeds):
        rng = np.random.default_rng(seed)
        table = rows(stations * years, rng, stations)[[*PLACE, "year"]]
        reach = 0.08 * 6 ** (sites := table[:stations]).x.to_numpy()
        mean_square = np.add.outer(reach**2, reach**2) / 2
        distances = cdist(sites[PLACE], sites[PLACE]) / np.sqrt(mean_square)
        matrix = np.outer(reach, reach) / mean_square * np.exp(-distances)
        table["z"] = np.concatenate([drawn(sites, matrix, rng).z for _ in range(years)])
        model = partial(nsgp.Model.auto, table, "z", PLACE, replicates="year")
        seconds, fit = timed(lambda m=model: m().approximate(seed=1, progress=False))
        logs = np.linalg.slogdet(fit.fields(sites, draws=200).anisotropy[0])[1].mean(axis=0) / 4
        fold, agreement = np.exp(np.polyfit(sites.x, logs, 1)[0]), np.corrcoef(logs, sites.x)[0, 1]
        print(f"seed {seed}: {fold:.1f}-fold, correlation {agreement:.2f}, {seconds:.1f} s")


def by_replicates(task):
    options = {"geometry": task.geometry, "replicates": task.time}
    model = nsgp.Model.auto(task.known, task.response, task.coords, **options)
    found = model.approximate(seed=1, progress=False).predict(task.hidden, progress=False)
    return found.mean, found.quantile(panel.QUANTILES)


def ozone(options):
    """On one thread, by turns with GPBoost."""
    task = tasks.panel(options.folder)["ozone"]
    peer = partial(panel.gpboost_forecast, smoothness=0.5, by_day=True)
    with threadpool_limits(1):
        runs = [[panel.measured(each, task) for each in (by_replicates, peer)] for _ in range(5)]
    (crps, _, seconds, coverage), (theirs, _, their_seconds, _) = np.median(runs, axis=0)
    print(f"CRPS {crps:.3f}, {crps / theirs:.3f} of GPBoost's; coverage {coverage:.3f}")
    print(f"{seconds:.1f} s, and GPBoost {their_seconds:.1f} s")


def main():
    parts = [dense, calibration, accuracy, speed, scale, replicates, ozone]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=[part.__name__ for part in parts])
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="*", choices=KINDS)
    parser.add_argument("--release")
    options = parser.parse_args()
    {part.__name__: part for part in parts}[options.part](options)


if __name__ == "__main__":
    main()
