"""Winter temperature extremes from a climate model (C20C+), on the sphere.

The grid has 55,296 rows. Some have no response, and each pole appears 288 times.
"""

import matplotlib.pyplot as plt
import pandas as pd
from report import arguments, save

import nsgp

cells = pd.read_csv(arguments(__doc__).parse_args().folder / "C20C_DJFtasRV20_trend.csv")
coords, surface = ["longitude", "latitude"], nsgp.Linear("ind_land + bs(latitude, df=5)")
model = nsgp.Model(
    cells,
    response="rv20",
    coords=coords,
    geometry="sphere",
    mean=surface,
    sd=surface,
    nugget=nsgp.Linear("ind_land"),
    # So smooth a field determines only the ratio of variance to range, so the range is fixed.
    anisotropy=1500.0**2,
    smoothness=1.5,
    likelihood=nsgp.NNGP(),
)
fit = model.approximate(100, seed=1)
print(fit)

figure, axes = plt.subplots(2, 2, figsize=(13, 6.5), layout="constrained")
nsgp.plot.values(cells[coords], cells.rv20, "rv20 (K)", ax=axes[0, 0])
prediction = fit.predict(cells, target="process", draws=30)
nsgp.plot.mean(prediction, ax=axes[0, 1])
nsgp.plot.field(fit, "sd", cells, draws=30, ax=axes[1, 0], norm="log")
nsgp.plot.sd(prediction, ax=axes[1, 1])
save(figure, "globe")
