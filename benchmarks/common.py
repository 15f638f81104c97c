"""The synthetic workload, and timing that tolerates a noisy machine."""

import resource
import time

import numpy as np

import nsgp


def uniform(n, layout="uniform", seed=0):
    """n sites in the unit square, a response, and fields that all vary."""
    rng = np.random.default_rng(seed)
    coords = rng.uniform(size=(n, 2))
    if layout == "clustered":
        spread = rng.uniform(0.0005, 0.02, 200)[np.arange(n) % 200, None]
        coords = coords[np.arange(n) % 200] + spread * rng.normal(size=(n, 2))
    elif layout == "gridded":
        side = int(np.ceil(np.sqrt(n)))
        coords = np.column_stack(np.divmod(np.arange(n), side)) / side
    x, y = coords.T
    anisotropy = np.empty((n, 2, 2))
    anisotropy[:, 0, 0], anisotropy[:, 1, 1] = 4e-4 * np.exp(x), 4e-4 * np.exp(-y)
    anisotropy[:, 0, 1] = anisotropy[:, 1, 0] = 1.5e-4 * np.sin(3 * x)
    fields = nsgp.Fields(0.5 * x, np.exp(0.5 * y), 0.2 + 0.1 * x, anisotropy)
    return coords, rng.normal(size=n), fields


def simulated(n):
    """A table drawn from the fields of `uniform`."""
    coords, _, truth = uniform(n)
    z = nsgp.NNGP().bind(coords).simulate(truth, np.random.default_rng(1))
    return {"x": coords[:, 0], "y": coords[:, 1], "z": z}


def varying_model(table):
    """16 regression coefficients, in all four fields."""
    parts = {"mean": nsgp.Linear("x"), "sd": nsgp.Linear("x + y"), "nugget": nsgp.Linear("x")}
    parts["anisotropy"] = nsgp.Componentwise(nsgp.Linear("x + y"))
    return nsgp.Model(table, "z", ["x", "y"], **parts)


def peak_memory():
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB"


def timed(function):
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def race(functions, rounds=5, seconds=0.3):
    """Median seconds a call for each function. They take turns, so noise hits them alike."""
    times = {name: [] for name in functions}
    for _ in range(rounds):
        for name, function in functions.items():
            calls = [timed(function)[0]]
            while sum(calls) < seconds:
                calls.append(timed(function)[0])
            times[name].append(np.median(calls))
    return {name: float(np.median(values)) for name, values in times.items()}
