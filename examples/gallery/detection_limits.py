from importlib.metadata import distribution

import geopandas
import matplotlib.pyplot as plt
import pandas as pd

import nsgp

table = pd.read_csv(distribution("scikit-gstat").locate_file("skgstat/data/samples/meuse.txt"))
points = geopandas.points_from_xy(table.x, table.y, crs="EPSG:28992")
soil = geopandas.GeoDataFrame(table, geometry=points)
soil["undetected"] = soil.cadmium < 0.4
soil["cadmium"] = soil.cadmium.clip(lower=0.4)  # a censored row holds its limit

model = nsgp.Model.auto(soil, "cadmium", family=nsgp.Censored(below="undetected"))
grid = nsgp.grid(soil.dissolve().concave_hull(0.15).buffer(80), spacing=40)
prediction = model.approximate(seed=1).predict(grid)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
nsgp.plot.mean(prediction, observations=True, units="mg/kg", norm="log", ax=left)
chance, title = prediction.cdf(0.4), "Chance of lying below 0.4 mg/kg"
nsgp.plot.values(prediction.coords, chance, "probability", title=title, cmap="Blues", ax=right)
right.plot("x", "y", "rx", data=soil[soil.undetected], label="undetected")
right.legend(loc="upper left")
figure.savefig("detection_limits.png")
