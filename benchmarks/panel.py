"""`Model.auto` against GPBoost's stationary model, by turns and on one thread each.

python benchmarks/panel.py DATA_DIR [TASK ...]      scores the panel's test rows
python benchmarks/panel.py DATA_DIR --validate      the tasks that defaults may be chosen on
python benchmarks/panel.py DATA_DIR --folds --heaton    nsgp alone, on two published comparisons

It needs `pip install ".[benchmarks]"`. GPBoost has a linear mean and, in hindsight, the better of
the smoothnesses 0.5 and 1.5. Its time is that of the better fit alone. Both times include set-up
and prediction.
"""

import argparse
import importlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import tasks
from common import timed
from scipy import special
from threadpoolctl import threadpool_limits

import nsgp

LEVELS = (np.arange(40) + 0.5) / 40
QUANTILES = np.append(LEVELS, [0.025, 0.975])
VECCHIA_FROM = 500
HEATON_GRID = (300, 500)
APART = "sic2004_joker"  # its gain is so large that it would flatter the mean


def scores(quantiles, truth):
    """CRPS, as twice the mean pinball loss, and the 95% intervals' coverage."""
    truth = np.asarray(truth)
    errors = truth - quantiles[:-2]
    crps = 2 * np.mean(errors * (LEVELS[:, None] - (errors < 0)))
    return crps, np.mean((quantiles[-2] <= truth) & (truth <= quantiles[-1]))


def normal_quantiles(mean, sd):
    return mean + special.ndtri(QUANTILES)[:, None] * sd


def by_nsgp(task, **keywords):
    keywords |= {"geometry": task.geometry, "time": task.time}
    model = nsgp.Model.auto(task.known, task.response, task.coords, task.covariates, **keywords)
    fit = model.approximate(seed=1, progress=False)
    return fit.predict(task.hidden, progress=False).quantile(QUANTILES)


def by_gpboost(task, smoothness):
    import gpboost

    def inputs(table):
        coords = table[task.coords].to_numpy(float)
        if task.geometry == "sphere":
            lon, lat = np.radians(coords.T)
            coords = np.column_stack([*np.cos(lat) * [np.cos(lon), np.sin(lon)], np.sin(lat)])
        if task.time is not None:
            days = table[task.time] - task.known[task.time].min()
            days = days / pd.Timedelta(days=1) if days.dtype.kind == "m" else days
            coords = np.column_stack([days, coords])
        return coords, np.column_stack([np.ones(len(table)), table[list(task.covariates)]])

    (coords, design), (new, new_design) = inputs(task.known), inputs(task.hidden)
    options = {"gp_approx": "vecchia", "num_neighbors": 20} if len(coords) > VECCHIA_FROM else {}
    model = gpboost.GPModel(
        gp_coords=coords,
        cov_function="matern" if task.time is None else "matern_space_time",
        cov_fct_shape=smoothness,
        num_parallel_threads=1,
        **options,
    )
    model.fit(y=task.known[task.response].to_numpy(float), X=design)
    found = model.predict(gp_coords_pred=new, X_pred=new_design, predict_var=True)
    return normal_quantiles(found["mu"], np.sqrt(found["var"]))


def compare(task):
    truth, peers = task.hidden[task.response], []
    for smoothness in (0.5, 1.5):
        seconds, quantiles = timed(partial(by_gpboost, task, smoothness))
        peers.append((scores(quantiles, truth)[0], seconds))
    peer, peer_seconds = min(peers)
    seconds, quantiles = timed(partial(by_nsgp, task))
    crps, coverage = scores(quantiles, truth)
    row = {"sites": len(task.known), "CRPS": crps, "GPBoost's": peer, "ratio": crps / peer}
    return row | {"coverage": coverage, "seconds": seconds, "GPBoost's seconds": peer_seconds}


def alone(name, parts):
    seconds, quantiles = timed(lambda: np.hstack([by_nsgp(task) for task in parts]))
    crps, coverage = scores(quantiles, np.hstack([x.hidden[x.response] for x in parts]))
    print(f"{name}: CRPS {crps:.4f}, coverage {coverage:.3f}, {seconds:.0f} s", flush=True)


def conus_folds(folder):
    table, rest = tasks.conus(folder), tasks.panel(folder)["conus"][2:]
    return [tasks.split(table, table.fold == fold, *rest) for fold in range(10)]


def heaton(folder, validate):
    """To `validate`, training cells are hidden by the clouds, with north and south exchanged."""
    cells = pd.read_csv(Path(folder, "heaton_satellite.csv.gz"))
    clear = cells.MaskTemp.notna()
    if validate:
        mirrored = ~clear.to_numpy().reshape(HEATON_GRID)[::-1].ravel()
        return [tasks.split(cells[clear], mirrored[clear], "MaskTemp", ["Lon", "Lat"])]
    hidden = cells[~clear].dropna(subset="TrueTemp")
    return [tasks.Task(cells[clear], hidden, "TrueTemp", ["Lon", "Lat"])]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("tasks", nargs="*")
    for flag in ("--validate", "--folds", "--heaton"):
        parser.add_argument(flag, action="store_true")
    options = parser.parse_intermixed_args()
    threadpool_limits(1)
    if options.folds:
        alone("CONUS, ten folds", conus_folds(options.folder))
    if options.heaton:
        alone("heaton", heaton(options.folder, options.validate))
    if options.folds or options.heaton:
        return
    importlib.import_module("gpboost")  # not in its time
    every = (tasks.validation if options.validate else tasks.panel)(options.folder)
    rows = {}
    for name in options.tasks or every:
        rows[name] = row = compare(every[name])
        print(f"{name}:", ", ".join(f"{key} {value:.5g}" for key, value in row.items()), flush=True)
    ratios = [row["ratio"] for name, row in rows.items() if name != APART and not every[name].time]
    if ratios:
        print(
            f"Geometric mean ratio in space, without {APART}: {np.exp(np.mean(np.log(ratios))):.3f}"
        )


if __name__ == "__main__":
    main()
