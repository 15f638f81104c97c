import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data

import nsgp

coast = get_sample_data("topobathy.npz")
lon, lat = np.meshgrid(coast["longitude"] - 360, coast["latitude"])
cells = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "height": coast["topo"].ravel()})
cells["ground"] = np.where(cells.height > 0, "land", "sea")  # as any chart would tell
known = cells.sample(1500, random_state=1)

data = known, "height", ["lon", "lat"]
stationary = nsgp.Model(*data, geometry="sphere").approximate(100, seed=1)
model = nsgp.Model.auto(*data, covariates=["ground"], geometry="sphere", transform=None)
fit = model.approximate(200, seed=1)
print(fit.describe())

figure, axes = plt.subplots(2, 3, figsize=(15, 8), layout="constrained")
nsgp.plot.field(fit, "sd", cells, draws=20, units="m", norm="log", ax=axes[0, 0])
nsgp.plot.ellipses(fit, cells, draws=20, ax=axes[1, 0])
options = {"regions": known.ground, "directions": 1, "max_lag": 15, "units": "m"}
nsgp.plot.variogram(fit, against={"stationary": stationary}, ax=axes[:, 1:], **options)
figure.savefig("what_varies.png")
