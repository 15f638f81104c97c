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

with get_sample_data("topobathy.npz") as data:
    longitude, latitude = np.meshgrid(data["longitude"] - 360, data["latitude"])
    columns = {"longitude": longitude, "latitude": latitude, "elevation": data["topo"]}
grid = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
known = grid.sample(800, random_state=1)
hidden = grid.drop(known.index).sample(3000, random_state=2)

coords = ["longitude", "latitude"]
stationary = nsgp.Model(known, "elevation", coords)
nonstationary = nsgp.Model(known, "elevation", coords, sd=nsgp.KnotGP(16))
print(nonstationary, end="\n\n")
fit = nonstationary.sample(600, warmup=150, seed=1)
print(fit, end="\n\n")

fits = {"stationary (Laplace)": stationary.approximate(200, seed=1), "nonstationary": fit}
scores = {
    name: each.predict(hidden, draws=100).scores(hidden.elevation).mean()
    for name, each in fits.items()
}
print(f"Scores at {len(hidden):,} held-out cells (lower is better; coverage should be 0.95)")
print(pd.DataFrame(scores).T.round(2).to_string())

prediction = fit.predict(grid, draws=100)
figure, axes = plt.subplots(1, 3, figsize=(14, 3.4), layout="constrained")
nsgp.plot.values(known[coords], known.elevation, "elevation (m)", ax=axes[0], s=12)
nsgp.plot.mean(prediction, ax=axes[1])
nsgp.plot.sd(prediction, ax=axes[2])
for ax, title in zip(axes, ["800 known cells", "Predicted", "Uncertainty"], strict=True):
    ax.set_title(title)
save(figure, "demo")
