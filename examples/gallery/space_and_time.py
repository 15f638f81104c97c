import geopandas
import pandas as pd

import nsgp

table = pd.read_csv("pm10.csv", parse_dates=["date"]).query("date.dt.month == 2")
points = geopandas.points_from_xy(table.x, table.y, crs="EPSG:32632")
readings = geopandas.GeoDataFrame(table, geometry=points)

fit = nsgp.Model.auto(readings, "PM10", time="date").approximate(200, seed=1)
days = pd.date_range("2005-02-05", periods=4, freq="2D")
grid = nsgp.grid(readings.dissolve().convex_hull.buffer(30_000), spacing=20_000, time=days)
prediction = fit.predict(grid)
prediction.to_xarray(quantiles=[0.05, 0.95]).to_netcdf("pm10.nc")

axes = nsgp.plot.mean(prediction, observations=True, units="µg/m³")
axes[0].figure.savefig("space_and_time.png")
