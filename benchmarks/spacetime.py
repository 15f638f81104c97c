"""`Model.auto` with time, on simulated data where the truth is known.

python benchmarks/spacetime.py tracks             ships' tracks, with whole stretches held out
python benchmarks/spacetime.py network            stations: new ones, gaps and forecasts
python benchmarks/spacetime.py million [LAYOUT]   time and memory; "stations", "plane" or "sphere"
"""

import sys
import warnings

import numpy as np
import pandas as pd
from auto import at_scale
from panel import QUANTILES, scores

import nsgp

XY = ["x", "y"]
EARTH_RADIUS = 6371.0


def process(points, rng, smoothness=0.5, sd=1.0, neighbors=40):
    """A draw at points that are in units of the ranges."""
    (n, d), zeros = points.shape, np.zeros(len(points))
    fields = nsgp.Fields(zeros, zeros + 1, zeros + 1e-3, np.tile(np.eye(d), (n, 1, 1)))
    return sd * nsgp.NNGP(neighbors).bind(points, smoothness).simulate(fields, rng)


def cruises(rng, bearing, count=24, rows=250):
    """Straight tracks across the unit square, each sailed in five days, in five stretches.

    With a `bearing` they are parallel, and without one they cross.
    """
    along, tracks = np.linspace(-0.5, 0.5, rows), []
    for track in range(count):
        angle = rng.uniform(0, np.pi) if bearing is None else bearing
        heading = np.array([np.cos(angle), np.sin(angle)])
        offset = (track + rng.uniform()) / count - 0.5
        x, y = (0.5 + np.outer(along, heading) + offset * heading[::-1] * [-1, 1]).T
        day = rng.uniform(0, 60) + 5 * along * rng.choice([-1, 1])
        stretch = 5 * track + np.arange(rows) * 5 // rows
        tracks.append(pd.DataFrame({"x": x, "y": y, "day": day, "stretch": stretch}))
    return pd.concat(tracks, ignore_index=True)


def score(model, hidden):
    fit = model.approximate(seed=1, progress=False)
    return fit, scores(fit.predict(hidden, progress=False).quantile(QUANTILES), hidden.z)


def tracks(replicates=4):
    """Against the true model: constant fields, with the true smoothness and the true shape."""
    cases = {
        "round": (1, 0),
        "round, with errors that drift along a track": (1, 0.25),
        "three times as long along y": (3, 0),
    }
    for bearing in (0.5, None):
        for name, (ratio, drift) in cases.items():
            found = []
            for seed in range(int(replicates)):
                table = cruises(rng := np.random.default_rng(seed), bearing)
                ranges, nu = np.array([0.2 / ratio**0.5, 0.2 * ratio**0.5, 30]), 0.5 + seed % 2
                z = process(table[[*XY, "day"]].to_numpy() / ranges, rng, nu)
                on_track = np.column_stack([table.day / 0.5, 100 * (table.stretch // 5)])
                table["z"] = z + drift * process(on_track, rng) + 0.1 * rng.normal(size=len(z))
                held = table.stretch.isin(rng.choice(table.stretch.max() + 1, 24, replace=False))
                known, hidden = table[~held], table[held]
                shape = nsgp.Isotropic() if ratio == 1 else nsgp.Axiswise()
                options = {"time": "day", "anisotropy": shape, "smoothness": nu}
                best = score(nsgp.Model(known, "z", XY, **options), hidden)[1][0]
                fit, (crps, coverage) = score(nsgp.Model.auto(known, "z", XY, time="day"), hidden)
                squares = np.linalg.eigvalsh(fit.fields(draws=20).anisotropy[..., :2, :2].mean(1))
                learnt = np.median(np.sqrt(squares[..., 1] / squares[..., 0]))
                found.append((crps / best, coverage, learnt))
            relative, coverage, learnt = np.mean(found, axis=0)
            print(
                f"{'Crossing' if bearing is None else 'Parallel'}, {name}: CRPS ratio "
                f"{relative:.3f}, coverage {coverage:.3f}, ratio of ranges {learnt:.2f}",
                flush=True,
            )


def readings(rng, stations, days, ranges=(0.3, 0.3, 3.0), neighbors=40):
    """Daily data with a season in the mean and the SD. Stations have their own offset and noise."""
    station, day = np.divmod(np.arange(stations * days), days)
    x, y = rng.uniform(size=(2, stations))[:, station]
    season = np.cos(2 * np.pi * day / 365)
    z = process(np.column_stack([x, y, day]) / ranges, rng, neighbors=neighbors)
    z = season + np.exp(0.3 * season + 0.5 * (x - 0.5)) * z + rng.normal(0, 0.4, stations)[station]
    z += 0.3 * rng.lognormal(0, 0.3, stations)[station] * rng.normal(size=len(z))
    date = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    return pd.DataFrame({"x": x, "y": y, "date": date, "z": z, "station": station, "day": day})


def network(replicates=4):
    """Against the stationary model with time."""
    held = {
        "New stations": lambda t: t.station % 5 == 0,
        "Gaps of a month": lambda t: (t.station + t.day // 30) % 5 == 0,
        "The last month": lambda t: t.day >= 335,
    }
    for name, chosen in held.items():
        found = []
        for seed in range(int(replicates)):
            table = readings(np.random.default_rng(seed), 60, 365)
            known, hidden = table[~chosen(table)], table[chosen(table)]
            plain = score(nsgp.Model(known, "z", XY, time="date"), hidden)[1]
            crps, coverage = score(nsgp.Model.auto(known, "z", XY, time="date"), hidden)[1]
            found.append((crps / plain[0], coverage, plain[1]))
        relative, coverage, plain = np.mean(found, axis=0)
        print(f"{name}: CRPS ratio {relative:.3f}, coverage {coverage:.3f} against {plain:.3f}")


def scattered(rng, n, sphere):
    x, y, day = rng.uniform(size=(3, n)) * [[1], [1], [365]]
    points, sd = np.column_stack([x, y]) / 0.03, np.exp(x * y + 0.3 * np.cos(day / 58))
    if sphere:
        lon, lat = 2 * np.pi * x, np.arcsin(2 * y - 1)
        axes = [*np.cos(lat) * [np.cos(lon), np.sin(lon)], np.sin(lat)]
        points, (x, y) = np.column_stack(axes) * EARTH_RADIUS / 800, np.degrees([lon, lat])
        sd = np.exp(0.5 * axes[0] + 0.3 * np.cos(day / 58))
    z = process(np.column_stack([points, day / 10]), rng, sd=sd, neighbors=15)
    date = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    return pd.DataFrame({"x": x, "y": y, "date": date, "z": z + 0.2 * rng.normal(size=n)})


def million(layout="stations", n=1_000_000):
    rng, n = np.random.default_rng(0), int(n)
    if layout == "stations":
        table = readings(rng, n // 500 + 16, 500, (0.08, 0.08, 3.0), 15)
    else:
        table = scattered(rng, n + 8000, layout == "sphere")
    at_scale(table, time="date", geometry="sphere" if layout == "sphere" else "euclidean")


if __name__ == "__main__":
    warnings.simplefilter("ignore", nsgp.ConvergenceWarning)
    studies = {study.__name__: study for study in (tracks, network, million)}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](*sys.argv[2:])
