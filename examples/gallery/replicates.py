import geopandas
import matplotlib.pyplot as plt
import pandas as pd

import nsgp

table = pd.read_csv("ozone.csv")
points = geopandas.points_from_xy(table.lon, table.lat, crs="EPSG:4326")
readings = geopandas.GeoDataFrame(table, geometry=points)

fit = nsgp.Model.auto(readings, "ozone", replicates="day").approximate(seed=1)
grid = nsgp.grid(readings.dissolve().convex_hull, spacing=0.2)
seen = fit.predict(grid.assign(day=16))
unseen = fit.predict(grid.assign(day=1000), target="mean", joint=True, draws=8, seed=1)

figure, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
nsgp.plot.field(fit, "mean", grid, statistic="mean", title="What lasts", ax=axes[0, 0])
nsgp.plot.field(fit, "range", grid, statistic="mean", observations=True, ax=axes[0, 1])
nsgp.plot.mean(seen, units="ppb", title="Day 16", ax=axes[1, 0])
nsgp.plot.values(unseen.coords, unseen.draws[0], "ppb", title="A simulated day", ax=axes[1, 1])
figure.savefig("replicates.png")
