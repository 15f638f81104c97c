"""The means and 95% limits of `approximate()`, against those of long MCMC runs.

python benchmarks/laplace_accuracy.py DATA_DIR [MODEL ...] [--draws 1000] [--runs output/long]

Each run, of two chains, is kept in the folder `--runs`, and is resumed or reused from there.
Errors are in the run's posterior SDs, with positive quantities in logs.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import timed

import nsgp

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import paper_models


def simulated(folder):
    """40 sites, and a nugget that is a tenth of the SD."""
    x, y = np.random.default_rng(1).uniform(size=(2, 40))
    truth = {"mean": 0, "sd": 1, "nugget": 0.1, "anisotropy.squared_range": 0.04}
    table = nsgp.Model({"x": x, "y": y, "z": x}, "z", ["x", "y"]).simulate(truth, seed=1)
    return nsgp.Model(table, "z", ["x", "y"])


def sic97(folder):
    """Rainfall at the 100 training gauges, anisotropic."""
    table = pd.read_csv(Path(folder, "panel/sic97.csv.gz")).query("test == 0")
    return nsgp.Model(table, "rainfall", ["x", "y"], anisotropy=nsgp.Componentwise())


def meuse(folder):
    """Log zinc in 155 samples, with the distance to the river in the mean and the SD."""
    table = pd.read_csv(Path(folder, "panel/meuse.csv.gz"))
    parts = {"mean": nsgp.Linear("sqrt(dist)"), "sd": nsgp.Linear("dist")}
    return nsgp.Model(table.assign(zinc=np.log(table.zinc)), "zinc", ["x", "y"], **parts)


MODELS = {model.__name__: model for model in (simulated, sic97, meuse, *paper_models.MODELS)}


def parameters(fit):
    """Each entry's draws, (draw, entry), but for knot weights."""
    kept = [x for name, x in fit.draws.items() if not name.endswith("weights")]
    return np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in kept])


def fields(fit):
    """The mean, SD, nugget and anisotropy's diagonal at 20 stations: free of signs and labels."""
    f = fit.fields(fit.model.data.sample(20, random_state=1))
    series = np.concatenate([f.mean, f.sd, f.nugget, *np.einsum("...ii->i...", f.anisotropy)], -1)
    return series.reshape(-1, series.shape[-1])


def errors(found, expected):
    """The median and the largest error of the means, and of the limits."""
    positive = (found > 0).all(axis=0) & (expected > 0).all(axis=0)
    found, expected = (np.where(positive, np.log(np.abs(x)), x) for x in (found, expected))
    one, other = (
        np.vstack([x.mean(axis=0), np.quantile(x, [0.025, 0.975], axis=0)]) / expected.std(axis=0)
        for x in (found, expected)
    )
    gaps = np.abs(one - other)
    return " | ".join(f"{np.median(part):.2f} ({part.max():.2f})" for part in (gaps[0], gaps[1:]))


def long_run(model, path, draws):
    if not path.exists():
        return model.sample(draws, seed=1, path=path, progress=False)
    fit = nsgp.load(path)
    return fit if fit.complete else nsgp.resume(path, progress=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--runs", type=Path, default=Path("output/long"))
    options = parser.parse_args()
    options.runs.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    print("Model | MCMC: draws, least ESS, R-hat | Parameters: means | limits | ", end="")
    print("Fields: means | limits | Divergence | Warns | Seconds")
    for name in options.models:
        model = MODELS[name](options.folder)
        run = long_run(model, options.runs / f"{name}.h5", options.draws)
        seconds, fit = timed(lambda model=model: model.approximate(4000, seed=1, progress=False))
        summary, warns = run.summary(), any("is poor" in message for message in fit.diagnose())
        print(
            f"{name} | {run.stats['lp'].size:,}, {summary.ess_bulk.min():.0f}, "
            f"{summary.r_hat.max():.2f} | {errors(parameters(fit), parameters(run))} | "
            f"{errors(fields(fit), fields(run))} | {fit.stats['divergence'].max():.2f} | "
            f"{'yes' if warns else 'no'} | {seconds:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
