"""The Vecchia likelihoods' speed against an earlier release, on each instruction set.

python benchmarks/core.py RELEASE_DIR [--sites 100000] [--axes 2] [--builds avx2 portable]

RELEASE_DIR is a checkout that is built in place, and its dependencies must be installed. Each
version runs in a process of its own, on one thread. They take turns, and a figure is the least CPU
time of a call.
"""

import argparse
import itertools
import os
import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
from common import uniform

import nsgp

CHECKOUT = Path(__file__).resolve().parents[1]
METHODS = {"log_density": "value", "value_and_grad": "with gradient"}
# A turn repeats a short call for this long, so that the other version's turn leaves no cold cache.
TURN_SECONDS = 0.05


def workload(sites, axes):
    """`uniform`, with ranges of 0.1 on any further axes."""
    plane, z, fields = uniform(sites)
    coords = np.column_stack([plane, np.random.default_rng(1).uniform(size=(sites, axes - 2))])
    anisotropy = np.tile(0.01 * np.eye(axes), (sites, 1, 1))
    anisotropy[:, :2, :2] = fields.anisotropy
    return coords, z, nsgp.Fields(fields.mean, fields.sd, fields.nugget, anisotropy)


def cpu_seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def serve(sites, axes):
    """Answer each line of the input, which names a call, with that call's seconds."""
    coords, z, fields = workload(sites, axes)

    @cache
    def bound(name, smoothness):
        return getattr(nsgp, name)().bind(coords, float(smoothness))

    def first_value(name, smoothness):
        # Part of the set-up waits for the first evaluation.
        getattr(nsgp, name)().bind(coords, float(smoothness)).log_density(z, fields)

    print(Path(nsgp.__file__).resolve().parents[1], flush=True)
    for line in sys.stdin:
        name, smoothness, method = line.split()
        if method == "bind":
            call = partial(first_value, name, smoothness)
        else:
            call = partial(getattr(bound(name, smoothness), method), z, fields)
        times = [cpu_seconds(call)]
        while sum(times) < TURN_SECONDS:
            times.append(cpu_seconds(call))
        print(min(times), flush=True)


def start(checkout, build, options):
    path = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    environment = {"PYTHONPATH": path, "NSGP_SIMD": build}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, __file__, str(checkout), "--serve"]
    command += [f"--sites={options.sites}", f"--axes={options.axes}"]
    worker = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | environment
    )
    if worker.stdout.readline().decode().strip() != str(checkout):
        worker.communicate()
        sys.exit(f"{checkout} has no {build} build of nsgp in place")
    return worker


def compare(workers, request, rounds):
    times = np.empty((rounds, len(workers)))
    for turn, (index, worker) in itertools.product(range(rounds), enumerate(workers)):
        worker.stdin.write(f"{request}\n".encode())
        worker.stdin.flush()
        times[turn, index] = float(worker.stdout.readline())
    before, now = times.min(axis=0)
    return f"{1e3 * before:.4g} to {1e3 * now:.4g} ms, {before / now:.2f}x"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("--sites", type=int, default=100_000)
    parser.add_argument("--axes", type=int, default=2)
    parser.add_argument("--builds", nargs="+")
    parser.add_argument("--smoothness", type=float, nargs="+", default=[0.5, 2.0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.sites, options.axes)
    for build in options.builds or nsgp.build_info()["available"]:
        with (
            start(options.release.resolve(), build, options) as release,
            start(CHECKOUT, build, options) as current,
        ):
            race = partial(compare, (release, current))
            for name in ("NNGP", "SGV"):
                print(f"{build}, {name}: bind and first value {race(f'{name} 0.5 bind', 3)}")
                for nu in options.smoothness:
                    parts = [
                        f"{label} {race(f'{name} {nu} {method}', options.rounds)}"
                        for method, label in METHODS.items()
                    ]
                    print(f"  nu = {nu}: {'; '.join(parts)}", flush=True)


if __name__ == "__main__":
    main()
