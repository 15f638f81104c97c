"""`Model.auto` against GPBoost's stationary model, by turns and on one thread each.

python benchmarks/panel.py DATA_DIR [TASK ...]      scores the panel's test rows
python benchmarks/panel.py DATA_DIR --validate      the tasks that defaults may be chosen on
python benchmarks/panel.py DATA_DIR --folds --heaton    nsgp alone, on two published comparisons

It needs `pip install ".[benchmarks]"`. GPBoost has a linear mean and, in hindsight, the better of
the smoothnesses 0.5 and 1.5 by CRPS. Its RMSE and its time are that fit's. Both times include
set-up and prediction.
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
EXPONENTIAL_ONLY = ("baja", "baja_blocks", "ozone")  # as in the panel's definition
APART = "sic2004_joker"  # its gain is so large that it would flatter the mean


def scores(quantiles, truth):
    """CRPS, as twice the mean pinball loss, and the 95% intervals' coverage."""
    truth = np.asarray(truth)
    errors = truth - quantiles[:-2]
    crps = 2 * np.mean(errors * (LEVELS[:, None] - (errors < 0)))
    return crps, np.mean((quantiles[-2] <= truth) & (truth <= quantiles[-1]))


def normal_quantiles(mean, sd):
    return mean + special.ndtri(QUANTILES)[:, None] * sd


def predicted(task, **keywords):
    keywords |= {"geometry": task.geometry, "time": task.time}
    model = nsgp.Model.auto(task.known, task.response, task.coords, task.covariates, **keywords)
    return model.approximate(seed=1, progress=False).predict(task.hidden, progress=False)


def by_nsgp(task, **keywords):
    return predicted(task, **keywords).quantile(QUANTILES)


def nsgp_forecast(task):
    return (prediction := predicted(task)).mean, prediction.quantile(QUANTILES)


def gpboost_forecast(task, smoothness, by_day):
    """With `by_day`, each time has an independent process."""
    import gpboost

    both, rows = pd.concat([task.known, task.hidden]), len(task.known)
    coords, kernel = both[task.coords].to_numpy(float), "matern"
    if task.geometry == "sphere":
        lon, lat = np.radians(coords.T)
        coords = np.column_stack([*np.cos(lat) * [np.cos(lon), np.sin(lon)], np.sin(lat)])
    elif len(task.coords) > 2:
        kernel = "matern_ard"
    if task.time is not None and not by_day:
        days = both[task.time] - task.known[task.time].min()
        days = days / pd.Timedelta(days=1) if days.dtype.kind == "m" else days
        coords, kernel = np.column_stack([days, coords]), "matern_space_time"
    design = pd.get_dummies(both[list(task.covariates)].assign(one=1), drop_first=True)
    design, groups = design.to_numpy(float), both[task.time].to_numpy() if by_day else None
    vecchia = rows > VECCHIA_FROM and not by_day
    model = gpboost.GPModel(
        gp_coords=coords[:rows],
        cov_function=kernel,
        cov_fct_shape=smoothness,
        cluster_ids=groups[:rows] if by_day else None,
        num_parallel_threads=1,
        **{"gp_approx": "vecchia", "num_neighbors": 20} if vecchia else {},
    )
    model.fit(y=task.known[task.response].to_numpy(float), X=design[:rows])
    found = model.predict(
        gp_coords_pred=coords[rows:],
        X_pred=design[rows:],
        cluster_ids_pred=groups[rows:] if by_day else None,
        predict_var=True,
    )
    return found["mu"], normal_quantiles(found["mu"], np.sqrt(found["var"]))


def measured(forecast, task):
    """CRPS, RMSE, seconds and coverage."""
    seconds, (mean, quantiles) = timed(partial(forecast, task))
    crps, coverage = scores(quantiles, truth := task.hidden[task.response].to_numpy())
    return crps, np.sqrt(np.mean((mean - truth) ** 2)), seconds, coverage


def compare(name, task):
    peer = min(
        measured(partial(gpboost_forecast, smoothness=nu, by_day=name == "ozone"), task)
        for nu in ([0.5] if name in EXPONENTIAL_ONLY else [0.5, 1.5])
    )
    own, row = measured(nsgp_forecast, task), {"rows": len(task.known)}
    for title, ours, theirs in zip(["CRPS", "RMSE", "seconds"], own, peer, strict=False):
        row |= {title: ours, f"GPBoost's {title}": theirs, f"{title} ratio": ours / theirs}
    return row | {"coverage": own[-1]}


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
        rows[name] = row = compare(name, every[name])
        print(f"{name}:", ", ".join(f"{key} {value:.5g}" for key, value in row.items()), flush=True)
    if spatial := [row for name, row in rows.items() if name != APART and not every[name].time]:
        means = np.exp(np.log(pd.DataFrame(spatial).filter(like="ratio")).mean())
        print(f"Geometric means in space, without {APART}:\n{means.round(3).to_string()}")


if __name__ == "__main__":
    main()
