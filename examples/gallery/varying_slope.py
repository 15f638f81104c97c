import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nsgp

table = pd.read_csv("house.csv")
table["size"] = np.log(table.TLA / table.TLA.median())  # centred, so that 0 is a typical house
sales = geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.x, table.y))

by_district = nsgp.GP("elasticity", by="size", anisotropy=2000**2, smoothness=1.5)
covariance = nsgp.GP("location") + by_district
mean = nsgp.Additive("size + s(age)")
model = nsgp.Model(sales, "price", mean=mean, covariance=covariance, transform="log")
fit = model.approximate(seed=1)
print(fit.describe())

grid = nsgp.grid(sales.dissolve().concave_hull(0.1).buffer(500), spacing=500)
location, elasticity = fit.term("location", grid), fit.term("elasticity", grid.assign(size=1.0))
slope = fit.draws["mean.coefficients"][..., 1].mean() + elasticity.mean

figure, (top, bottom) = plt.subplots(2, figsize=(8, 9), layout="constrained")
nsgp.plot.mean(location, title="What the location adds to the log price", ax=top)
title = "What 1% more floor area adds to the price"
nsgp.plot.values(elasticity.coords, slope, "%", title=title, ax=bottom)
figure.savefig("varying_slope.png")
