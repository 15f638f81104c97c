"""Each predictor against dense kriging at the true parameters, on the designs in layouts.py.

Dense kriging's error is independent of the data, so a departure from its mean adds in squares.
For each design and predictor this prints, over 18 settings, the expected error over dense
kriging's (median and worst), the 95% point of the SD's relative error (worst), and the mean time
of one draw with the geometry in place.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from common import timed
from layouts import LAYOUTS
from scipy import linalg

import nsgp

PREDICTORS = [
    nsgp.AdaptiveKriging(),
    nsgp.LocalKriging(15),
    nsgp.LocalKriging(60),
    nsgp.JointVecchia(15),
    nsgp.JointVecchia(40),
]
SMOOTHNESSES, NUGGETS = (0.5, 1.5, 2.5), (0.02, 1.0)
RANGES = ((0.1, 0.1), (0.4, 0.4), (0.5, 0.05))
DATA_SETS = 12


def stationary(count, nugget, ranges):
    """A mean of 0 and an SD of 1, with the first range 35 degrees from the x axis."""
    cos, sin, ones = np.cos(np.radians(35)), np.sin(np.radians(35)), np.ones(count)
    root = np.array([[cos, -sin], [sin, cos]]) * ranges
    return nsgp.Fields(0 * ones, ones, nugget * ones, np.tile(root @ root.T, (count, 1, 1)))


def compare(coords, new_coords, smoothness, nugget, ranges, rng):
    old, new = (stationary(len(sites), nugget, ranges) for sites in (coords, new_coords))
    lower = linalg.cholesky(
        nsgp.covariance(coords, old, smoothness) + nugget**2 * np.eye(len(coords)), lower=True
    )
    cross = nsgp.covariance(coords, old, smoothness, other_coords=new_coords, other_fields=new)
    cross = linalg.solve_triangular(lower, cross, lower=True)
    white, variance = rng.normal(size=(DATA_SETS, len(coords))), 1 - (cross**2).sum(axis=0)
    for predictor in PREDICTORS:
        geometry, gaps, times = predictor.prepare(coords, new_coords, False), [], []
        for z, mean in zip(white @ lower.T, white @ cross, strict=True):
            problem = nsgp.KrigingProblem(coords, z, old, new_coords, new, smoothness, geometry)
            seconds, found = timed(lambda: predictor.moments(problem, rng))  # noqa: B023
            gaps.append(found[0] - mean)
            times.append(seconds)
        yield {
            "predictor": repr(predictor),
            "error": np.sqrt(1 + np.mean(np.square(gaps)) / variance.mean()),
            "sd": 100 * np.quantile(np.abs(np.sqrt(found[1] / variance) - 1), 0.95),
            "ms": 1e3 * np.median(times),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=2400)
    parser.add_argument("--new-sites", type=int, default=600)
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    print("| Design |", *(f"`{predictor!r}` |" for predictor in PREDICTORS))
    for layout in LAYOUTS:
        sites = layout(options.sites, options.new_sites, rng)
        settings = itertools.product(SMOOTHNESSES, NUGGETS, RANGES)
        rows = pd.DataFrame(row for setting in settings for row in compare(*sites, *setting, rng))
        summary = rows.groupby("predictor", sort=False).agg(
            {"error": ["median", "max"], "sd": "max", "ms": "mean"}
        )
        cells = (
            f"{a:.2f} to {b:.{2 if b < 10 else 0}f}, {s:,.0f}%, {t:.1f} ms |"
            for a, b, s, t in summary.values
        )
        print(f"| {layout.__name__} |", *cells, flush=True)


if __name__ == "__main__":
    main()
