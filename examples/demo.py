"""Rebuild the coast of British Columbia from scattered soundings and spot heights.

The sea floor is smooth and the mountains are rough, so one variance and one range fit neither.
The grid ships with matplotlib. The map goes to output/demo.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data
from report import save

import nsgp

with get_sample_data("topobathy.npz") as coast:
    lon, lat = np.meshgrid(coast["longitude"] - 360, coast["latitude"])
    cells = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "height": coast["topo"].ravel()})
known = cells.sample(2000, random_state=1)
hidden = cells.drop(known.index)

# The first two differ only in whether the fields may vary. The last also learns a transform.
constant = {"mean": "constant", "sd": "constant", "nugget": "constant", "anisotropy": "matrix_log"}
choices = {
    "stationary": constant | {"transform": None},
    "nonstationary": {"transform": None},
    "Model.auto": {},
}
fits = {}
for name, choice in choices.items():
    model = nsgp.Model.auto(known, "height", ["lon", "lat"], geometry="sphere", **choice)
    fits[name] = model.approximate(200, seed=1, progress=False)
print(fits["Model.auto"].describe(), end="\n\n")

predictions = {name: fit.predict(cells, draws=24, progress=False) for name, fit in fits.items()}
scores = {name: x.scores(cells.height).loc[hidden.index].mean() for name, x in predictions.items()}
scores = pd.DataFrame(scores).T.assign(rmse=lambda table: np.sqrt(table.mspe))
print(f"At {len(hidden):,} held-out cells, in metres. Lower is better; coverage should be 0.95.")
print(scores[["rmse", "crps", "interval_score", "coverage"]].round(2).to_string())
gain = 1 - scores.loc["Model.auto"] / scores.loc["stationary"]
print(f"Model.auto beats the stationary model by {gain.crps:.0%} in CRPS, {gain.rmse:.0%} in RMSE.")

figure, axes = plt.subplots(1, 3, figsize=(15, 3.7), layout="constrained")
title = f"Predicted from {len(known):,} cells"
nsgp.plot.mean(predictions["Model.auto"], units="m", title=title, ax=axes[0])
scale = {"vmin": 0, "vmax": np.quantile(predictions["Model.auto"].sd, 0.99)}
for ax, name in zip(axes[1:], ["stationary", "Model.auto"], strict=True):
    nsgp.plot.sd(predictions[name], units="m", title=f"Uncertainty: {name}", ax=ax, **scale)
save(figure, "demo")
