"""Counts, proportions, detection limits and outliers: accuracy and speed.

python benchmarks/families.py binary DATA_DIR     against GPBoost, by turns and on one thread each
python benchmarks/families.py reference DATA_DIR  published data: evidence, and MCMC's time
python benchmarks/families.py agreement DATA_DIR  approximate() against sample()
python benchmarks/families.py censored DATA_DIR   coverage with half of the rows censored
python benchmarks/families.py scale | outliers

`binary` needs `pip install ".[benchmarks]"`. GPBoost has a logit link, a linear mean and, in
hindsight, the better of the smoothnesses 0.5 and 1.5. Its time is that of the better fit alone.
Both times include set-up and prediction.
"""

import argparse
import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_memory, timed
from scipy import optimize, special
from threadpoolctl import threadpool_limits

import nsgp

XY = ["x", "y"]


def read(folder, name):
    return pd.read_csv(Path(folder) / "panel" / f"{name}.csv.gz")


def latent(n, seed, smoothness=0.5, reach=0.1, varying=False):
    """Sites in the unit square, with a process `f` of SD about 1; and the generator, for more."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=(2, n))
    sd, ranges = np.exp(varying * 1.2 * (x - 0.5)), reach * np.exp(varying * 2 * (y - 0.5))
    fields = nsgp.Fields(0 * x, sd, 1e-3 * sd, ranges[:, None, None] ** 2 * np.eye(2))
    f = nsgp.NNGP(30).bind(np.column_stack([x, y]), smoothness).simulate(fields, rng)
    return pd.DataFrame({"x": x, "y": y, "f": f}), rng


def presence(seed, **options):
    """6,000 rows to fit and 6,000 to score."""
    table, rng = latent(12_000, seed, **options)
    table["w"] = rng.standard_normal(len(table))
    chance = special.expit(1.5 * table.f + 0.5 * table.w - 0.5)
    return table.assign(present=rng.binomial(1, chance), test=table.index % 2), ["w"]


def pcod(folder):
    table = read(folder, "pcod").rename(columns={"X": "x", "Y": "y"})
    depth = np.log(table.depth)
    depth = (depth - depth[table.test == 0].mean()) / depth[table.test == 0].std()
    return table.assign(depth=depth, depth2=depth**2), ["depth", "depth2"]


def by_nsgp(known, hidden, covariates, **keywords):
    model = nsgp.Model.auto(known, "present", XY, covariates, family=nsgp.Binomial(), **keywords)
    return model.approximate(seed=1, progress=False).predict(hidden, progress=False).mean


def by_gpboost(known, hidden, covariates, smoothness):
    import gpboost

    model = gpboost.GPModel(
        gp_coords=known[XY].to_numpy(),
        cov_function="matern",
        cov_fct_shape=smoothness,
        likelihood="bernoulli_logit",
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=1,
    )
    design, new = (np.column_stack([np.ones(len(x)), x[covariates]]) for x in (known, hidden))
    model.fit(y=known.present.to_numpy(float), X=design)
    return model.predict(gp_coords_pred=hidden[XY].to_numpy(), X_pred=new)["mu"]


def log_scores(chance, present):
    return pd.Series(-np.log(np.where(present, chance, 1 - chance)))


def binary(folder):
    importlib.import_module("gpboost")
    tasks = {
        "pcod": pcod(folder),
        "rough": presence(101),
        "smooth": presence(102, smoothness=1.5, reach=0.04),
        "varying": presence(103, smoothness=1.0, reach=0.05, varying=True),
    }
    with threadpool_limits(1):
        for name, (table, covariates) in tasks.items():
            split = table[table.test == 0], table[table.test == 1], covariates
            runs = [timed(partial(by_gpboost, *split, nu)) for nu in (0.5, 1.5)]
            runs.append(timed(partial(by_nsgp, *split)))
            *peers, ours = [(log_scores(p, split[1].present), seconds) for seconds, p in runs]
            peer = min(peers, key=lambda run: run[0].mean())
            print(
                f"{name}: log score {ours[0].mean():.4f} against {peer[0].mean():.4f}, with a "
                f"standard error of {(ours[0] - peer[0]).sem():.4f}; {ours[1]:.1f} s against "
                f"{peer[1]:.1f} s, a ratio of {ours[1] / peer[1]:.2f}",
                flush=True,
            )


def counts(n, automatic):
    table, rng = latent(n, 104, varying=True)
    table["effort"] = rng.uniform(0.5, 2, n)
    table["count"] = rng.poisson(table.effort * np.exp(1 + table.f))
    build = nsgp.Model.auto if automatic else nsgp.Model
    model = partial(build, table, "count", XY, family=nsgp.Poisson("effort"))
    seconds, fit = timed(lambda: model().approximate(seed=1, progress=False))
    more, _ = timed(lambda: fit.predict(table[:2000], progress=False).interval())
    return f"{seconds:.1f} s to fit, {more:.1f} s for 2,000 intervals; {peak_memory()}"


def scale():
    for automatic in (False, True):
        for n in (25_000, 50_000, 100_000):
            # A fresh process, so that the peak memory is its own.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(counts, n, automatic).result()
            print(f"Model{'.auto' * automatic}, {n:,} counts: {found}", flush=True)


def most_evidence(model):
    """The greatest log evidence, without the priors, and the parameters that give it."""
    density = model.log_posterior()

    def loss(u):
        value, gradient = density.value_and_grad(u)
        return -value - u @ u / 2, -gradient - u

    found = optimize.minimize(loss, density.initial, jac=True)
    return -found.fun, density.constrain(found.x)


def reference(folder):
    models = {
        "rongelap": ("count", XY, nsgp.Poisson("seconds")),
        "loaloa": ("npos", ["longitude", "latitude"], nsgp.Binomial("ntot")),
    }
    for name, (response, coords, family) in models.items():
        build = partial(nsgp.Model, read(folder, name), response, coords, family=family)
        found = {key: most_evidence(build(likelihood=key)) for key in ("exact", "sgv", "nngp")}
        print(f"{name}: log evidence", *(f"{key} {x[0]:.2f}" for key, x in found.items()))
        mean, sd, nugget, squared_range = found["exact"][1].values()
        print(
            f"  intercept {mean:.3f}, variance {sd**2:.3f}, range {squared_range**0.5:.4g}, "
            f"nugget variance {nugget**2:.3f}"
        )
        for seed in (1, 2, 3):
            seconds, fit = timed(partial(build().sample, seed=seed, progress=False))
            summary = fit.summary()
            print(
                f"  sample(): {seconds:.0f} s, largest R-hat {summary.r_hat.max():.3f}, least ESS "
                f"{summary[['ess_bulk', 'ess_tail']].min(axis=None):.0f}",
                flush=True,
            )


def entries(fit):
    """The parameters, (draw, entry)."""
    parts = (np.concatenate(fit.draws[name]) for name in fit.model.priors)
    return np.column_stack([next(parts), *map(np.log, parts)])


def agreement(folder):
    """Errors are in MCMC's posterior SDs, with positive parameters in logs."""
    fish, covariates = pcod(folder)
    islands, road = read(folder, "rongelap"), read(folder, "missouri")
    islands["rate"] = np.log(islands["count"] / islands.seconds)
    villages, place = read(folder, "loaloa"), ["longitude", "latitude"]
    depth = nsgp.Linear(" + ".join(covariates))
    models = {
        "rongelap": nsgp.Model(islands, "count", XY, family=nsgp.Poisson("seconds")),
        "rongelap's log rates": nsgp.Model(islands, "rate", XY, family=nsgp.StudentT()),
        "loaloa": nsgp.Model(villages, "npos", place, family=nsgp.Binomial("ntot")),
        "missouri": nsgp.Model(
            road, "tcdd", XY, family=nsgp.Censored("below_limit"), transform="log"
        ),
        "pcod": nsgp.Model(fish[fish.test == 0], "present", XY, mean=depth, family=nsgp.Binomial()),
    }
    for name, model in models.items():
        seconds, exact = timed(partial(model.sample, seed=1, progress=False))
        quick, rough = timed(partial(model.approximate, seed=1, progress=False))
        first, second = entries(exact), entries(rough)
        errors = np.abs(second.mean(axis=0) - first.mean(axis=0)) / first.std(axis=0)
        ratios = second.std(axis=0) / first.std(axis=0)
        one, other = (fit.predict(target="process", progress=False) for fit in (exact, rough))
        print(
            f"{name}: {quick:.1f} s against {seconds:.0f} s; parameters off by up to "
            f"{errors.max():.2f}, with {ratios.min():.2f} to {ratios.max():.2f} of the SD; the "
            f"process by {np.mean(np.abs(other.mean - one.mean) / one.sd):.2f} on average, with "
            f"{np.mean(other.sd / one.sd):.2f} of the SD",
            flush=True,
        )


def map_scores(table, response, sites=1000, **keywords):
    """Of the process at the other sites: the error, the bias and the 95% intervals' coverage."""
    fit = nsgp.Model(table[:sites], response, XY, **keywords).approximate(seed=1, progress=False)
    found, truth = fit.predict(table[sites:], target="process", progress=False), table.f[sites:]
    (low, high), error = found.interval(), found.mean - truth
    covered = (low < truth) & (truth < high)
    return {"rmse": (error**2).mean() ** 0.5, "bias": error.mean(), "coverage": covered.mean()}


def report(replicate, seeds=range(200, 210)):
    table = pd.concat(pd.DataFrame(replicate(*latent(2000, seed))).T for seed in seeds)
    print(table.groupby(level=0, sort=False).mean().round(3).to_string(), flush=True)


def censored(folder):
    def replicate(table, rng):
        true = np.exp(table.f + 0.3 * rng.standard_normal(len(table)))
        below = true < (limit := true.median())
        table = table.assign(true=true, below=below, reported=true.where(~below, limit))
        table["half"] = true.where(~below, limit / 2)
        family = nsgp.Censored(below="below")
        return {
            "uncensored": map_scores(table, "true", transform="log"),
            "Censored": map_scores(table, "reported", transform="log", family=family),
            "half the limit": map_scores(table, "half", transform="log"),
        }

    report(replicate)
    family = nsgp.Censored(below="below_limit")
    model = nsgp.Model.auto(read(folder, "missouri"), "tcdd", XY, family=family)
    seconds, fit = timed(partial(model.approximate, seed=1, progress=False))
    print(f"missouri, in {seconds:.1f} s:", fit.describe(), fit.loo(), sep="\n")


def outliers():
    def replicate(table, rng):
        n = len(table)
        clean = table.f + 0.3 * rng.standard_normal(n)
        errors = (rng.uniform(size=n) < 0.05) * rng.choice([-1, 1], n) * rng.uniform(3, 15, n)
        table = table.assign(clean=clean, spoilt=clean + errors)
        return {
            "clean": map_scores(table, "clean"),
            "outliers, StudentT": map_scores(table, "spoilt", family=nsgp.StudentT()),
            "outliers, Gaussian": map_scores(table, "spoilt"),
        }

    report(replicate)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    tasks = ["binary", "reference", "agreement", "censored", "scale", "outliers"]
    parser.add_argument("task", choices=tasks)
    parser.add_argument("folder", nargs="?")
    options = parser.parse_args()
    if options.task in ("scale", "outliers"):
        globals()[options.task]()
    elif options.folder is None:
        parser.error(f"{options.task} needs the data folder")
    else:
        globals()[options.task](options.folder)


if __name__ == "__main__":
    main()
