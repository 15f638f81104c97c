from importlib.metadata import distribution

import geopandas
import matplotlib.pyplot as plt
import pandas as pd

import nsgp

table = pd.read_csv(distribution("scikit-gstat").locate_file("skgstat/data/samples/meuse.txt"))
points = geopandas.points_from_xy(table.x, table.y, crs="EPSG:28992")
soil = geopandas.GeoDataFrame(table, geometry=points)

fit = nsgp.Model.auto(soil, "zinc").approximate(seed=1)
plain = soil.dissolve().concave_hull(0.15).buffer(80)
prediction = fit.predict(nsgp.grid(plain, spacing=40))
prediction.to_xarray()["mean"].rio.to_raster("zinc.tif")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
nsgp.plot.mean(prediction, observations=True, units="mg/kg", norm="log", ax=left)
nsgp.plot.sd(prediction, observations=True, units="mg/kg", norm="log", ax=right)
figure.savefig("first_map.png")
