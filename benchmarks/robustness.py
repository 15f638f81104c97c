"""`Model.auto` against the stationary model, on the simulated data sets of `awkward.py`.

python benchmarks/robustness.py [--first SEED] [--count 540] [--workers 2] [--csv FILE]

The stationary model is the default `Model`, with a mean that is linear in the covariates.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from awkward import data_set
from common import timed
from panel import QUANTILES, scores
from threadpoolctl import threadpool_limits

import nsgp

# From a hidden row to the nearest known one, where the region's side is 1.
BANDS = pd.IntervalIndex.from_breaks([0, 0.01, 0.03, 0.1, 0.2, np.inf], closed="left")
USUAL, WORST = 1.15, 1.5  # ratios of CRPS that are counted


def predicted(model, hidden):
    return model.approximate(seed=1, progress=False).predict(hidden, progress=False)


def stationary_crps(data):
    mean = nsgp.Linear(" + ".join(data.covariates)) if data.covariates else "constant"
    with warnings.catch_warnings(action="ignore"):
        fit = nsgp.Model(data.known, "z", data.coords, mean=mean).approximate(
            seed=1, progress=False
        )
        prediction = fit.predict(data.hidden, draws=64, progress=False)
    return scores(prediction.quantile(QUANTILES), data.hidden.z)[0]


def auto_scores(data):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = nsgp.Model.auto(data.known, "z", data.coords, data.covariates)
        seconds, prediction = timed(lambda: predicted(model, data.hidden))
    quantiles, truth = prediction.quantile(QUANTILES), data.hidden.z.to_numpy()
    covered, band = (
        (quantiles[-2] <= truth) & (truth <= quantiles[-1]),
        BANDS.get_indexer(data.distances),
    )
    row = {"crps": scores(quantiles, truth)[0], "seconds": seconds}
    row["largest sd"] = prediction.sd.max() / np.ptp(data.known.z)
    row["warnings"] = " | ".join(str(each.message) for each in caught)
    for i in range(len(BANDS)):
        row |= {f"sites {i}": (band == i).sum(), f"covered {i}": covered[band == i].sum()}
    return row


def trial(seed, rows=None):
    """One row of results. A crash is recorded, and does not end the run."""
    data = data_set(seed, rows)
    try:
        with threadpool_limits(1):
            row = auto_scores(data)
            return data.labels | row | {"ratio": row["crps"] / stationary_crps(data), "crash": ""}
    except Exception as error:
        return data.labels | {"crash": repr(error)}


def coverage(results):
    """Of the 95% intervals, over all the hidden rows in each band."""
    shares = [
        results[f"covered {i}"].sum() / results[f"sites {i}"].sum() for i in range(len(BANDS))
    ]
    return pd.Series(shares, BANDS.astype(str))


def report(results):
    def geometric(ratios):
        return np.exp(np.log(ratios).mean())

    ratios, crashed = results.ratio.dropna(), results[results.crash != ""]
    print(f"{len(results)} data sets, {len(crashed)} crashes", *crashed.crash.unique(), sep="\n")
    print(f"CRPS over the stationary model's: geometric mean {geometric(ratios):.3f},", end=" ")
    print(f"{(ratios <= USUAL).mean():.1%} within {USUAL}, {(ratios > WORST).sum()} above {WORST}")
    print(f"{(results.warnings.fillna('') != '').sum()} gave a warning")
    print(f"Coverage by distance:\n{coverage(results).round(3).to_string()}")
    for factor in ("rows", "layout", "response", "covariates"):
        groups = results.groupby(factor)
        table = groups.ratio.agg(mean=geometric, worst="max")
        with np.errstate(invalid="ignore"):
            print(table.join(groups.apply(coverage, include_groups=False)).round(3).to_string())
    shown = ["seed", "rows", "layout", "response", "covariates", "ratio", "largest sd"]
    print(results.nlargest(10, "ratio")[shown].round(3).to_string(index=False))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=540)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--csv")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        results = pd.DataFrame(pool.map(trial, seeds))
    if options.csv:
        results.to_csv(options.csv, index=False)
    report(results)


if __name__ == "__main__":
    main()
