"""The time and memory of prediction, set-up included.

python benchmarks/prediction.py DATA_DIR     the 13,073 CONUS cells, for each posterior draw
python benchmarks/prediction.py --million    a million sites from a million observations
"""

import argparse
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import peak_memory, race, simulated, timed, varying_model

import nsgp

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import paper_models

DRAWS = 200
MILLION_DRAWS = 50


def conus(folder):
    fit = paper_models.conus_nonstationary(folder).approximate(DRAWS, seed=1, progress=False)
    predict = partial(fit.predict, paper_models.conus_grid(folder), seed=1, progress=False)
    kept = predict()
    calls = {
        "default": predict,
        "LocalKriging": partial(predict, predictor=nsgp.LocalKriging()),
        "default, joint": partial(predict, joint=True),
        "JointVecchia, joint": partial(predict, joint=True, predictor=nsgp.JointVecchia()),
        "interval()": kept.interval,
        "scores()": partial(kept.scores, kept.mean + kept.sd),
    }
    for name, seconds in race(calls).items():
        print(f"{name}: {1e3 * seconds / DRAWS:.1f} ms a draw")


def fit_million(path):
    varying_model(simulated(1_000_000)).approximate(MILLION_DRAWS, seed=1).save(path)


def predict_million(path, predictor):
    fit = nsgp.load(path)
    loaded, (x, y) = peak_memory(), np.random.default_rng(2).uniform(size=(2, 1_000_000))
    seconds, p = timed(lambda: fit.predict({"x": x, "y": y}, predictor=predictor))
    return f"{predictor or 'default'}, {p}: {seconds:.0f} s, {peak_memory()}; on loading, {loaded}"


def million(path):
    """Each step has a fresh process, and so a peak of its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        if not path.exists():
            pool.submit(fit_million, path).result()
        for predictor in (None, "local_kriging"):
            print(pool.submit(predict_million, path, predictor).result(), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("folder", nargs="?", type=Path)
    task.add_argument("--million", action="store_true")
    parser.add_argument("--fit", type=Path, help="a file that keeps the million sites' fit")
    options = parser.parse_args()
    if not options.million:
        return conus(options.folder)
    with tempfile.TemporaryDirectory() as scratch:
        million(options.fit or Path(scratch, "million.h5"))


if __name__ == "__main__":
    main()
