import matplotlib.pyplot as plt
import pandas as pd
import shapely

import nsgp

floats = pd.read_csv("argo.csv")
model = nsgp.Model.auto(floats, "temp100", ["lon", "lat"], geometry="sphere", transform=None)
fit = model.approximate(100, seed=1)

sampled = shapely.union_all(shapely.buffer(shapely.points(floats[["lon", "lat"]][::3]), 3))
ocean = nsgp.grid(sampled & shapely.box(20, -90, 380, 90), spacing=1.5)
prediction = fit.predict(ocean)

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7.5), layout="constrained")
nsgp.plot.mean(prediction, units="°C", title="Temperature near 100 m deep", ax=top)
nsgp.plot.sd(prediction, units="°C", norm="log", ax=bottom)
figure.savefig("globe.png")
