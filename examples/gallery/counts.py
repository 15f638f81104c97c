import geopandas
import matplotlib.pyplot as plt
import pandas as pd

import nsgp

table = pd.read_csv("rongelap.csv")
sites = geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.x, table.y))

model = nsgp.Model.auto(sites, "count", family=nsgp.Poisson(exposure="seconds"))
island = sites.buffer(300).union_all().buffer(-180)
rate = model.approximate(seed=1).predict(nsgp.grid(island, spacing=30), target="mean")

figure, (top, bottom) = plt.subplots(2, figsize=(8, 8), layout="constrained")
nsgp.plot.mean(rate, observations=True, title="Counts a second", ax=top)
chance, title = rate.exceedance(10), "Chance of more than 10 counts a second"
nsgp.plot.values(rate.coords, chance, "probability", title=title, cmap="magma_r", ax=bottom)
figure.savefig("counts.png")
