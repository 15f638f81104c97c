"""Prediction tasks from public data: the panel, and those that defaults may be chosen on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.cbook import get_sample_data

MOST_SCORED = 8000
XY = ["x", "y"]
# The tasks that are also validated on gaps, and how many of those span each one's region.
BLOCKS = {"boston": 12, "cookfarm": 8, "lasrosas": 10, "rio": 20, "baja": 20, "bcef": 12}
ALL_OTHERS = None  # of the columns, as covariates


class Task(NamedTuple):
    known: pd.DataFrame
    hidden: pd.DataFrame
    response: str
    coords: list[str]
    covariates: tuple[str, ...] = ()
    geometry: str = "euclidean"
    time: str | None = None


def split(table, hidden, *rest):
    hidden = np.asarray(hidden, bool)
    scored = table[hidden]
    if len(scored) > MOST_SCORED:
        scored = scored.sample(MOST_SCORED, random_state=1)
    return Task(table[~hidden], scored, *rest)


def at_random(table, share, *rest):
    return split(table, np.random.default_rng(7).random(len(table)) < share, *rest)


def by_station(task, fold, folds=5):
    """A fold of the known stations is hidden."""
    number = task.known.groupby(task.coords).ngroup()
    hidden = np.random.default_rng(7).permutation(number.max() + 1)[number] % folds == fold
    return split(task.known, hidden, *task[2:])


def by_block(task, side=6, share=0.25):
    """Some of the known rows are hidden, in squares of which `side` span the region."""
    points = task.known[task.coords[:2]].to_numpy(float)
    cells = np.floor(side * (points - points.min(axis=0)) / np.ptp(points, axis=0).max() * 0.999)
    number = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    hidden = np.random.default_rng(7).permutation(number.max() + 1) < share * (number.max() + 1)
    return split(task.known, hidden[number], *task[2:])


def conus(folder):
    """The stations, with their ten folds."""
    table = pd.read_csv(Path(folder, "CONUS_WY2018.csv"))
    return table.assign(fold=np.random.default_rng(2018).permutation(len(table)) % 10)


def panel(folder):
    """Each is fitted to `known` and scored on `hidden`, the test rows."""

    def published(name, response, coords, covariates=(), *rest):
        table = pd.read_csv(Path(folder, f"panel/{name}.csv.gz"))
        if covariates is ALL_OTHERS:
            covariates = tuple(table.columns.drop([response, *coords, "test"]))
        if name == "house":
            table["log_price"] = np.log(table.price)
        if name == "pm10":
            table["date"] = pd.to_datetime(table.date)
        return split(table, table.test, response, coords, covariates, *rest)

    stations = conus(folder)
    return {
        "sic97": published("sic97", "rainfall", XY),
        "sic2004": published("sic2004", "dayx", XY),
        "sic2004_joker": published("sic2004", "joker", XY),
        "jura": published("jura", "Cd", XY),
        "boston": published("boston", "log_value", XY, ALL_OTHERS),
        "cookfarm": published("cookfarm", "pH", [*XY, "z"], ALL_OTHERS),
        "lasrosas": published("lasrosas", "corn", XY, ALL_OTHERS),
        "narain": published("narain", "precip", ["lon", "lat"], ("elevation",), "sphere"),
        "conus": split(
            stations, stations.fold < 2, "logPR", ["longitude", "latitude"], ("Xelevation",)
        ),
        "rio": published("rio", "total_field_anomaly_nt", XY),
        "holes": published("holes", "z", XY),
        "calhousing": published("calhousing", "log_value", XY, ALL_OTHERS),
        "baja": published("baja", "bathymetry_m", XY),
        "house": published("house", "log_price", XY),
        "argo": published("argo", "temp100", ["lon", "lat"], (), "sphere"),
        "bcef": published("bcef", "FCH", XY, ("PTC",)),
        "argo_time": published("argo", "temp100", ["lon", "lat"], (), "sphere", "day"),
        "pm10": published("pm10", "PM10", XY, (), "euclidean", "date"),
        "ozone": published("ozone", "ozone", ["lon", "lat"], (), "sphere", "day"),
    }


def _cells(heights):
    y, x = np.indices(heights.shape)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "height": heights.ravel()}, dtype=float)


def validation(folder):
    """Splits of the panel's training rows, and other data with gaps, tracks and zeros."""
    published = panel(folder)
    network, ozone = published.pop("pm10"), published.pop("ozone")
    tasks = {name: at_random(task.known, 0.25, *task[2:]) for name, task in published.items()}
    tasks |= {f"{name}_blocks": by_block(published[name], side) for name, side in BLOCKS.items()}
    tasks["ozone"] = by_station(ozone, 0)
    tasks |= {f"pm10_fold{fold}": by_station(network, fold) for fold in range(5)}
    with (
        get_sample_data("topobathy.npz") as coast,
        get_sample_data("jacksboro_fault_dem.npz") as hills,
    ):
        coast, hills = _cells(coast["topo"]), _cells(hills["elevation"])
    meuse, cod, air = (
        pd.read_csv(Path(folder, f"panel/{name}.csv.gz")) for name in ("meuse", "pcod", "pm10")
    )
    colorado = pd.read_csv(Path(folder, "COprecip1981.csv"))
    cells = pd.read_csv(Path(folder, "heaton_satellite.csv.gz")).dropna(subset="MaskTemp")
    cells = cells.sample(10_000, random_state=1)
    gaps = np.sin(9 * cells.Lon) * np.sin(9 * cells.Lat) > 0.5
    means = air.query("test == 0").groupby("station")[["x", "y", "PM10"]].mean()
    return tasks | {
        "meuse": at_random(meuse, 0.3, "zinc", XY, ("dist",)),
        "colorado": at_random(
            colorado, 0.3, "logPrecip", ["Longitude", "Latitude"], ("Zelevation",)
        ),
        "pm10_means": at_random(means, 0.4, "PM10", XY),
        "pcod_zeros": at_random(cod.query("test == 0"), 0.3, "density", ["X", "Y"], ("depth",)),
        "coast": at_random(coast.sample(4000, random_state=1), 0.8, "height", XY),
        "coast_tracks": split(coast, coast.y % 8 > 0, "height", XY),
        "hills": at_random(hills.sample(8000, random_state=1), 0.5, "height", XY),
        "heaton_gaps": split(cells, gaps, "MaskTemp", ["Lon", "Lat"]),
    }
