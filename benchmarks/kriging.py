"""`Model.auto` against variogram kriging by PyKrige and GSTools, by turns and on one thread each.

python benchmarks/kriging.py DATA_DIR [TASK ...]     scores the test rows of the panel's planar sets
python benchmarks/kriging.py DATA_DIR --validate     scores splits of their training rows instead

It needs `pip install ".[benchmarks]"`. Each peer fits its own variogram, with a nugget, and takes
the covariates as drift. Cross-validation on the training rows stands in for an analyst: it chooses
the variogram, then a direction, then whether to take logs, and it scales the kriging variance to
the errors. "seconds" has set-up and prediction with those choices, and "search" the making of them.
"""

import argparse
import itertools
from functools import partial
from typing import NamedTuple

import gstools
import numpy as np
import pandas as pd
import pykrige
import tasks
from common import timed
from panel import LEVELS, VECCHIA_FROM, by_nsgp, normal_quantiles, scores
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

PLANAR = ["sic97", "sic2004", "sic2004_joker", "conus", "holes", "house"]
# Both peers visit every pair for a variogram, and hold a dense matrix for kriging.
VARIOGRAM_SITES = 3000
NEIGHBORS, MOST_IN_TILE = 40, 200
# Folds are scored until they have given this many rows.
FOLDS, ENOUGH_ROWS = 10, 500
ANGLES, STRETCH = (0, 45, 90, 135), 2


class PyKrige:
    """Its bins always span the longest distance, so their number sets the detail at short ones."""

    variograms = tuple(itertools.product(["exponential", "spherical", "power"], [6, 20, 60]))

    def __init__(self, coords, z, variogram):
        self.kind, bins = variogram
        fitted = pykrige.OrdinaryKriging(*coords.T, z, self.kind, nlags=bins, weight=True)
        names = ("scale", "exponent") if self.kind == "power" else ("psill", "range")
        self.parameters = dict(
            zip([*names, "nugget"], fitted.variogram_model_parameters, strict=True)
        )

    def krige(self, coords, drift, z, new, new_drift):
        """The mean and variance of a new observation, nugget included."""
        arguments = *coords.T, z, self.kind, self.parameters
        if not drift.size:
            return pykrige.OrdinaryKriging(*arguments, exact_values=False).execute("points", *new.T)
        system = pykrige.UniversalKriging(
            *arguments, drift_terms=["specified"], specified_drift=list(drift.T), exact_values=False
        )
        return system.execute("points", *new.T, specified_drift_arrays=list(new_drift.T))


class GSTools:
    """Its bins end at a share of the region's diagonal, and weigh as pairs / distance^power."""

    variograms = tuple(itertools.product(["Exponential", "Stable"], [3, 10, 50], [0, 2]))

    def __init__(self, coords, z, variogram):
        kind, parts, power = variogram
        edges = np.linspace(0, np.hypot(*np.ptp(coords, axis=0)) / parts, 16)
        lags, gamma, pairs = gstools.vario_estimate(coords.T, z, edges, return_counts=True)
        used = pairs > 0
        self.model = getattr(gstools, kind)(dim=2)
        weights = np.sqrt(pairs[used] / pairs.max()) * (lags[0] / lags[used]) ** (power / 2)
        self.model.fit_variogram(lags[used], gamma[used], weights=weights, max_eval=10_000)

    def krige(self, coords, drift, z, new, new_drift):
        """The mean and variance of a new observation, nugget included."""
        system = gstools.Krige(self.model, coords.T, z, ext_drift=drift.T, pseudo_inv=False)
        return system(new.T, ext_drift=new_drift.T)


class Choices(NamedTuple):
    variogram: tuple
    angle: int | None = None  # of the longer range, in degrees from the x axis
    log: bool = False
    # The variogram may be of a regression's residuals, but a global slope can belie the local one.
    residuals: bool = False


def tiles(tree, new, rows):
    """Groups of nearby `rows` of `new`, each with the union of their nearest known sites."""
    if tree.n <= VECCHIA_FROM:
        yield rows, np.arange(tree.n)
        return
    near = np.unique(tree.query(new[rows], NEIGHBORS)[1])
    if len(near) <= MOST_IN_TILE:
        yield rows, near
        return
    along = new[rows, np.ptp(new[rows], axis=0).argmax()]
    for half in np.array_split(rows[np.argsort(along)], 2):
        yield from tiles(tree, new, half)


class Kriging:
    """A peer's variogram for a task's known rows. Standard units suit its fitting."""

    def __init__(self, peer, task, choices):
        self.task, self.choices = task, choices
        self.centre, self.spread = (f(self.unscaled(task.known)) for f in (np.mean, np.std))
        sample = task.known.sample(min(VARIOGRAM_SITES, len(task.known)), random_state=1)
        (coords, drift), z = self.inputs(sample), self.response(sample)
        if choices.residuals:
            design = np.column_stack([np.ones(len(z)), drift])
            z = z - design @ np.linalg.lstsq(design, z)[0]
        self.peer = peer(coords, z, choices.variogram)

    def unscaled(self, table):
        values = table[self.task.response].to_numpy(float)
        return np.log(values) if self.choices.log else values

    def response(self, table):
        return (self.unscaled(table) - self.centre) / self.spread

    def inputs(self, table):
        known, covariates = self.task.known, list(self.task.covariates)
        box = known[self.task.coords].to_numpy(float)
        coords = (table[self.task.coords].to_numpy(float) - box.min(0)) / np.ptp(box, axis=0).max()
        if self.choices.angle is not None:
            cos, sin = (f(np.radians(self.choices.angle)) for f in (np.cos, np.sin))
            coords = coords @ [[cos, -sin], [sin, cos]] / [STRETCH, 1]
        drift = (table[covariates] - known[covariates].mean()) / known[covariates].std()
        return coords, drift.to_numpy(float)

    def predict(self, known, hidden):
        """The mean and SD at each hidden row, in standard units."""
        (coords, drift), (new, new_drift) = self.inputs(known), self.inputs(hidden)
        z, found = self.response(known), np.empty((2, len(new)))
        for rows, near in tiles(KDTree(coords), new, np.arange(len(new))):
            found[:, rows] = self.peer.krige(
                coords[near], drift[near], z[near], new[rows], new_drift[rows]
            )
        return found[0], np.sqrt(found[1])

    def quantiles(self, mean, sd):
        values = self.centre + self.spread * normal_quantiles(mean, sd)
        return np.exp(values) if self.choices.log else values


@np.errstate(divide="ignore", invalid="ignore")  # a variogram that gives an SD of zero just loses
def cross_validate(peer, task, choices):
    """The CRPS on folds of the known rows, with the SDs scaled to the errors, and that factor."""
    folds = [tasks.by_station(task, fold, FOLDS) for fold in range(FOLDS)]
    folds = folds[: int(np.ceil(ENOUGH_ROWS / len(folds[0].hidden)))]
    hidden = pd.concat([fold.hidden for fold in folds])
    try:
        kriging = Kriging(peer, task, choices)
        mean, sd = np.hstack([kriging.predict(fold.known, fold.hidden) for fold in folds])
    except (RuntimeError, ValueError):  # too few pairs, no convergence, or a singular system
        return np.inf, np.nan
    factor = np.sqrt(np.mean(((kriging.response(hidden) - mean) / sd) ** 2))
    crps = scores(kriging.quantiles(mean, factor * sd), hidden[task.response])[0]
    return (crps if np.isfinite(crps) else np.inf), factor


def search(peer, task):
    """The choices and the SDs' factor. The task's hidden rows are not read."""
    tried = {}

    def best(candidates):
        tried.update({choices: cross_validate(peer, task, choices) for choices in candidates})
        return min(tried, key=lambda choices: tried[choices][0])

    chosen = best(Choices(variogram) for variogram in peer.variograms)
    if task.covariates:
        chosen = best([chosen._replace(residuals=True)])
    chosen = best(chosen._replace(angle=angle) for angle in ANGLES)
    if (task.known[task.response] > 0).all():
        chosen = best([chosen._replace(log=True)])
    return chosen, tried[chosen][1]


def by_peer(peer, task, choices, factor):
    kriging = Kriging(peer, task, choices)
    mean, sd = kriging.predict(task.known, task.hidden)
    return kriging.quantiles(mean, factor * sd)


def measure(task, predict):
    seconds, quantiles = timed(predict)
    truth = task.hidden[task.response]
    rmse = np.sqrt(np.mean((truth - quantiles[: len(LEVELS)].mean(axis=0)) ** 2))
    crps, coverage = scores(quantiles, truth)
    return {"RMSE": rmse, "CRPS": crps, "coverage": coverage, "seconds": seconds}


def show(name, row):
    print(f"  {name}:", ", ".join(f"{key} {value:.5g}" for key, value in row.items()), flush=True)


def compare(task):
    ours = measure(task, partial(by_nsgp, task))
    show("nsgp", ours)
    for peer in (PyKrige, GSTools):
        seconds, (choices, factor) = timed(partial(search, peer, task))
        row = measure(task, partial(by_peer, peer, task, choices, factor))
        show(peer.__name__, row | {"search": seconds, "CRPS ratio": ours["CRPS"] / row["CRPS"]})
        print(f"    {choices}, SDs times {factor:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("tasks", nargs="*", help=f"of {', '.join(PLANAR)}")
    parser.add_argument("--validate", action="store_true")
    options = parser.parse_intermixed_args()
    if not set(options.tasks) <= set(PLANAR):
        parser.error(f"the tasks are {', '.join(PLANAR)}")
    threadpool_limits(1)
    every = (tasks.validation if options.validate else tasks.panel)(options.folder)
    for name in options.tasks or PLANAR:
        print(f"{name}, {len(every[name].known)} sites", flush=True)
        compare(every[name])


if __name__ == "__main__":
    main()
