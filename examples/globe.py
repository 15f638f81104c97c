"""Winter temperature extremes from a climate model (C20C+), on the sphere.

The grid has 55,296 rows. Some have no response, and each pole appears 288 times.
"""

import matplotlib.pyplot as plt
import pandas as pd
from report import arguments, save

import nsgp

cells = pd.read_csv(arguments(__doc__).parse_args().folder / "C20C_DJFtasRV20_trend.csv")
coords = ["longitude", "latitude"]
model = nsgp.Model.auto(
    cells,
    "rv20",
    coords,
    covariates=["ind_land"],
    geometry="sphere",
    transform=None,  # so that the fields are in kelvin
    # Over the sea there is next to no noise, and a finer level would chase its logarithm for ever.
    nugget=nsgp.Multiscale(["ind_land"], levels=3),
)
fit = model.approximate(100, seed=1)
print(fit.describe())
pole = fit.fields(cells[cells.latitude == -90][:1])
print(f"South pole: SD {pole.sd.mean():.2f} K, nugget {pole.nugget.mean():.2f} K")

figure, axes = plt.subplots(2, 2, figsize=(13, 6.5), layout="constrained")
nsgp.plot.values(cells[coords], cells.rv20, "rv20", units="K", title="Observed", ax=axes[0, 0])
nsgp.plot.field(fit, "range", cells, draws=30, ax=axes[0, 1], norm="log")
nsgp.plot.ellipses(fit, cells[cells.latitude.abs() < 70], count=90, ax=axes[0, 1], color="white")
axes[0, 1].set_xlim(-180, 180)
nsgp.plot.field(fit, "sd", cells, draws=30, units="K", ax=axes[1, 0], norm="log")
nsgp.plot.sd(fit.predict(cells, target="process"), units="K", ax=axes[1, 1], norm="log")
save(figure, "globe")
