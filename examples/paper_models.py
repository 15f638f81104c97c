"""The four models of Risser and Turek (2020), with the paper's priors.

Each takes the folder that holds the data files; docs/paper.md says where they are published.
Run as `python examples/paper_models.py DATA_DIR` to print them.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import nsgp
from nsgp import Normal, Uniform


def colorado_stations(folder):
    return pd.read_csv(Path(folder, "COprecip1981.csv"))


def colorado_grid(folder):
    grid = pd.read_csv(Path(folder, "COpredDF.csv"))
    return grid.rename(columns={"longitude": "Longitude", "latitude": "Latitude"}).assign(
        Zelevation=(grid.elevation - 2191.877) / 689.634, Zslope10=(grid.slope + 72.565) / 537.078
    )


def conus_stations(folder):
    return pd.read_csv(Path(folder, "CONUS_WY2018.csv"))


def conus_grid(folder):
    return pd.read_csv(Path(folder, "CONUS_predGrid.csv"))


def colorado_regression(folder):
    """Elevation and slope in the mean, the log SD and a covariance regression."""
    formula, wide = "Zelevation * Zslope10", Normal(0, 10)
    return nsgp.Model(
        colorado_stations(folder),
        response="logPrecip",
        coords=["Longitude", "Latitude"],
        mean=nsgp.Linear(formula, wide),
        sd=nsgp.Linear(formula, wide),
        nugget=nsgp.Constant(variance=Uniform(0, 100)),
        anisotropy=nsgp.CovarianceRegression(
            formula,
            gamma=wide,
            psi=Uniform(0, 2),
            correlation=Uniform(-1, 1),
            max_diagonal=16,
            min_determinant=1e-5,
        ),
        smoothness=0.5,
        likelihood=nsgp.Exact(),
    )


def colorado_knots(folder):
    """Paciorek and Schervish's model: 201 parameters, with the anisotropy on 8 x 8 knots."""
    stations, coords = colorado_stations(folder), ["Longitude", "Latitude"]
    low, high = stations[coords].min().to_numpy(), stations[coords].max().to_numpy()
    knots = low + (high - low) * (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8

    def knot_gp(largest_sd):
        priors = {"mean": Normal(0, 10), "sd": Uniform(0, largest_sd), "range": Uniform(0, 3.85)}
        return nsgp.KnotGP(knots, smoothness=5, **priors)

    return nsgp.Model(
        stations,
        response="logPrecip",
        coords=coords,
        mean=nsgp.Constant(Normal(0, 10)),
        sd=nsgp.Constant(variance=Uniform(0, 100)),
        nugget=nsgp.Constant(variance=Uniform(0, 100)),
        anisotropy=nsgp.Componentwise(
            knot_gp(10), angle=knot_gp(20), shared=("mean", "sd", "range"), max_diagonal=16
        ),
        smoothness=2.0,
        likelihood=nsgp.Exact(),
    )


def conus_model(folder, likelihood=None, **fields):
    """Log precipitation with a constant mean; by default exponential, under SGV with k = 15."""
    return nsgp.Model(
        conus_stations(folder),
        response="logPR",
        coords=["longitude", "latitude"],
        likelihood=likelihood or nsgp.SGV(neighbors=15),
        **fields,
    )


def conus_stationary(folder, likelihood=None):
    """Everything constant, and anisotropic."""
    return conus_model(folder, likelihood, anisotropy=nsgp.Componentwise(nsgp.Constant()))


def conus_nonstationary(folder, likelihood=None):
    """A knot GP for the log SD; elevation and longitude in the anisotropy."""
    regression = nsgp.Linear("scale(Xelevation) * scale(longitude)", Normal(0, 5))
    return conus_model(
        folder,
        likelihood,
        mean=nsgp.Constant(Normal(0, 10)),
        nugget=nsgp.Constant(variance=Uniform(0, 10)),
        sd=nsgp.KnotGP(
            50, smoothness=5, mean=Normal(0, 10), sd=Uniform(0, 10), range=Uniform(0, 10)
        ),
        anisotropy=nsgp.Componentwise(regression, max_diagonal=62.4),
    )


def paper_scheme(model, number):
    """The `samplers` of scheme 1 to 16 in the paper's table, for `colorado_knots`."""
    row = range(16)[number - 1]
    blocks = model.spatial_blocks("anisotropy.*.weights", 4 * 2 ** (row % 4), joint=row % 8 >= 4)
    hyperparameters = ("anisotropy.*.mean", "anisotropy.*.sd", "anisotropy.*.range")
    return {
        ("mean", "sd", "nugget"): nsgp.RandomWalk(),
        hyperparameters: nsgp.Slice() if row >= 8 else nsgp.RandomWalk(),
        **dict.fromkeys(blocks, nsgp.BlockRandomWalk()),
    }


MODELS = [colorado_regression, colorado_knots, conus_stationary, conus_nonstationary]

if __name__ == "__main__":
    for build in MODELS:
        print(f"{build.__name__}\n{build(sys.argv[1])}\n")
