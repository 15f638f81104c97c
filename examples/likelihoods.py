"""The three likelihoods' time as n grows, and the two approximations' error as k grows."""

import timeit
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from report import save

import nsgp

COLORS = {"exact": "#0072B2", "nngp": "#E69F00", "sgv": "#009E73"}
rng = np.random.default_rng(1)


def sites(n):
    coords = rng.uniform(size=(n, 2))
    x, y = coords.T
    anisotropy = 0.01 * np.exp(x)[:, None, None] * np.array([[1, 0.3], [0.3, 0.7]])
    return coords, nsgp.Fields(np.zeros(n), np.exp(0.5 * y), np.full(n, 0.4), anisotropy)


times = {name: {} for name in COLORS}
for n in (100, 300, 1000, 3000, 10_000, 30_000, 100_000):
    coords, fields = sites(n)
    for name in list(COLORS)[n > 3000 :]:
        call = partial(nsgp.create(name).bind(coords).log_density, rng.normal(size=n), fields)
        times[name][n] = 1e3 * min(timeit.repeat(call, number=1, repeat=5))

coords, fields = sites(1000)
exact = nsgp.Exact().bind(coords)
draws = [exact.simulate(fields, rng) for _ in range(100)]
truth = np.array([exact.log_density(z, fields) for z in draws])
errors = {"nngp": {}, "sgv": {}}
for name, found in errors.items():
    for k in (2, 3, 5, 10, 15, 20, 30, 50):
        bound = nsgp.create(name, k).bind(coords)
        found[k] = np.mean(np.abs(truth - [bound.log_density(z, fields) for z in draws]))

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, table in zip(axes, map(pd.DataFrame, (times, errors)), strict=True):
    print(table.round(3))
    table.plot(ax=ax, logy=True, logx=ax is axes[0], marker="o", color=COLORS)
axes[0].set(xlabel="sites (k = 15)", ylabel="milliseconds for one evaluation")
axes[1].set(xlabel="neighbours (1,000 sites)", ylabel="mean absolute error in the log density")
save(figure, "likelihoods")
