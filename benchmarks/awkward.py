"""Seeded data sets that cross awkward layouts, responses and covariates.

Sites lie in the unit square, or for boreholes in a slab beneath it. The hidden rows lie anywhere
in that region, and a fifth of them are from the layout itself.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import expit

HIDDEN = 500
# Each number of rows, and its share of the data sets.
SIZES = {
    10: 0.1,
    30: 0.17,
    100: 0.24,
    300: 0.22,
    1000: 0.17,
    3000: 0.07,
    10_000: 0.02,
    30_000: 0.01,
}
DEPTH = 0.2


class DataSet(NamedTuple):
    labels: dict
    known: pd.DataFrame
    hidden: pd.DataFrame
    coords: list[str]
    covariates: list[str]
    distances: np.ndarray  # from each hidden row to the nearest known one


def random_field(rng, dimensions, length, smoothness=1.5, count=300):
    """A function of the sites: a unit field of random waves with a Matern's spectrum."""
    frequencies = rng.normal(size=(dimensions, count)) / length
    frequencies /= np.sqrt(rng.chisquare(2 * smoothness, count) / (2 * smoothness))
    phases = rng.uniform(0, 2 * np.pi, count)
    return lambda points: np.sqrt(2 / count) * np.cos(points @ frequencies + phases).sum(axis=1)


def scatter(rng, n):
    return rng.random((n, 2))


def lines(rng, n):
    count = rng.integers(3, 12)
    line, along = rng.integers(0, count, n), rng.random(n)
    across = (line + 0.5) / count + rng.uniform(-0.1, 0.1) * along
    return np.column_stack([across + 0.003 * rng.normal(size=n), along])


def clusters(rng, n):
    centres = rng.random((rng.integers(5, 30), 2))
    return centres[rng.integers(0, len(centres), n)] + 0.015 * rng.normal(size=(n, 2))


def contours(rng, n):
    """As if digitised from a map: the sites nearest to a few levels of a smooth surface."""
    points = rng.random((12 * n + 200, 2))
    heights = random_field(rng, 2, 0.4, 4, 30)(points)
    steps = 6 * (heights - heights.min()) / np.ptp(heights)
    return rng.permutation(points[np.argsort(np.abs(steps % 1 - 0.5))[:n]])


def gaps(rng, n):
    points = rng.random((2 * n, 2))
    return rng.permutation(points[np.argsort(random_field(rng, 2, 0.15, 4, 30)(points))[:n]])


def boreholes(rng, n):
    collars = rng.random((max(3, round(n**0.6 / 1.5)), 2))
    return np.column_stack([collars[rng.integers(0, len(collars), n)], -DEPTH * rng.random(n)])


def normal(rng, signal, noise):
    return 50 + 5 * (signal + noise)


def skewed(rng, signal, noise):
    return np.exp(rng.uniform(0.4, 1.5) * (signal + noise))


def bounded(rng, signal, noise):
    return 100 * expit(rng.uniform(-1, 1) + rng.uniform(1, 2.5) * (signal + noise))


def rounded(rng, signal, noise):
    return np.round(rng.uniform(1, 3) * (signal + noise))


def zeros(rng, signal, noise):
    latent = signal + noise
    return 10 * np.maximum(latent - np.quantile(latent, rng.uniform(0.2, 0.7)), 0) ** 1.7


def steps(rng, signal, noise):
    return (
        signal + noise + rng.uniform(2, 6) * (signal > np.quantile(signal, rng.uniform(0.3, 0.8)))
    )


def _layers(rng, points, count):
    """Standard normal covariates, (site, count), that are partly maps and partly noise."""
    maps = [random_field(rng, points.shape[1], 0.2, count=50)(points) for _ in range(count)]
    share, noise = rng.uniform(0.2, 0.9, count), rng.normal(size=(len(points), count))
    return np.sqrt(share) * np.transpose(maps) + np.sqrt(1 - share) * noise


# Each kind of covariates gives their columns, and their effect on the signal.


def no_covariates(rng, points, hidden):
    return np.empty((len(points), 0)), 0.0


def long_tailed(rng, points, hidden):
    """One acts through its logarithm, one levels off, and one acts as it stands."""
    layers = _layers(rng, points, 3)
    columns = np.exp(layers * [rng.uniform(1, 2.5), rng.uniform(1, 2.5), 0.6])
    return columns, 0.5 * layers[:, 0] + np.tanh(columns[:, 1]) + 0.4 * columns[:, 2]


def irrelevant(rng, points, hidden):
    """Up to twenty, of which half are skewed, and one matters."""
    layers = _layers(rng, points, rng.integers(5, 21))
    layers[:, 1::2] = np.exp(1.5 * layers[:, 1::2])
    return layers, 0.6 * layers[:, 0]


def collinear(rng, points, hidden):
    layers = _layers(rng, points, 2)
    copies = layers[:, [0, 0, 0, 1]] + [0, 0.02, 0.2, 0] * rng.normal(size=(len(points), 4))
    return copies, layers @ [0.7, -0.4]


def beyond(rng, points, hidden):
    """A tenth of the hidden rows lie up to 3 SDs further out. One effect goes on, and one stops."""
    layers = _layers(rng, points, 2)
    moved = hidden[:, None] & (rng.random(layers.shape) < 0.05)
    layers += moved * np.sign(layers) * rng.uniform(1, 3, layers.shape)
    return layers, 0.5 * layers[:, 0] + np.tanh(layers[:, 1])


LAYOUTS = (scatter, lines, clusters, contours, gaps, boreholes)
RESPONSES = (normal, skewed, bounded, rounded, zeros, steps)
COVARIATES = (no_covariates, long_tailed, irrelevant, collinear, beyond)
CROSSINGS = list(itertools.product(LAYOUTS, RESPONSES, COVARIATES))


def _process(rng, points):
    """With a variance near 1. Half have a second, finer scale, and half an SD that varies."""
    d = points.shape[1]
    field = random_field(rng, d, 10 ** rng.uniform(-1.3, -0.5), rng.choice([0.5, 1, 1.5, 2.5]))(
        points
    )
    fine = random_field(rng, d, 10 ** rng.uniform(-2.2, -1.6))(points)
    spread = np.exp(rng.choice([0, 0.6]) * np.tanh(random_field(rng, d, 0.2, count=50)(points)))
    return spread * (field + rng.choice([0, 0.5]) * fine)


def data_set(seed, rows=None):
    """Any 180 seeds in a row hold each crossing once. `rows` replaces the number that is drawn."""
    rng = np.random.default_rng(seed)
    layout, response, covariates = CROSSINGS[7 * seed % len(CROSSINGS)]
    drawn = rng.choice(list(SIZES), p=list(SIZES.values()))
    n = int(rows or drawn)
    sites = layout(rng, n + HIDDEN // 5)
    d = sites.shape[1]
    points = np.vstack([sites, rng.random((HIDDEN - HIDDEN // 5, d)) * [1, 1, -DEPTH][:d]])
    columns, effect = covariates(rng, points, np.arange(len(points)) >= n)
    signal = _process(rng, points) + effect
    noise = 10 ** rng.uniform(-1.3, -0.2) * rng.normal(size=len(points))
    coords, names = ["x", "y", "depth"][:d], [f"c{i}" for i in range(columns.shape[1])]
    table = pd.DataFrame(np.hstack([points, columns]), columns=coords + names)
    table["z"] = response(rng, (signal - signal.mean()) / signal.std(), noise)
    if not np.ptp(table.z[:n]):  # nothing could be fitted to a constant
        return data_set(seed + 1000 * len(CROSSINGS), n)
    labels = {"seed": seed, "rows": n, "layout": layout.__name__, "response": response.__name__}
    labels["covariates"] = covariates.__name__
    distances = KDTree(points[:n]).query(points[n:])[0]
    return DataSet(labels, table[:n], table[n:], coords, names, distances)
