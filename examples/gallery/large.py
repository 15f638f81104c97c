import matplotlib.pyplot as plt
import pandas as pd

import nsgp

cells = pd.read_csv("heaton_satellite.csv")
seen, clouded = cells[cells.MaskTemp.notna()], cells[cells.MaskTemp.isna()]

fit = nsgp.Model.auto(seen, "MaskTemp", ["Lon", "Lat"]).approximate(100, seed=1)
prediction = fit.predict(clouded)
print(prediction.scores(clouded.TrueTemp).mean())

filled = cells.MaskTemp.fillna(prediction.to_frame()["mean"])
figure, axes = plt.subplots(1, 3, figsize=(15, 3.6), layout="constrained")
places, look = cells[["Lon", "Lat"]], {"units": "°C", "vmin": 34, "vmax": 53}
nsgp.plot.values(places, cells.MaskTemp, "temperature", title="Seen", ax=axes[0], **look)
nsgp.plot.values(places, filled, "temperature", title="Clouds filled", ax=axes[1], **look)
nsgp.plot.sd(prediction, units="°C", title="Uncertainty under the clouds", ax=axes[2])
figure.savefig("large.png")
