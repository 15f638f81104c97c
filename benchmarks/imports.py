"""The time to start, in fresh interpreters, beside a built checkout of an earlier release.

python benchmarks/imports.py RELEASE_DIR          the bare import, and with a first Model
python benchmarks/imports.py RELEASE_DIR --fits   also a first fit, and a worker's start

The two take turns, so noise hits them alike. Both run from bytecode, as an installed package does,
which is kept outside the checkouts. The interpreter's own start is not counted. If the release
needs a package that is not installed, as 0.1.0 needs `entrypoints`, put it on PYTHONPATH.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

MODEL = """
import nsgp, numpy as np
x, y, noise = np.random.default_rng(0).uniform(size=(3, 100))
model = nsgp.Model({"x": x, "y": y, "z": np.sin(4 * x) + noise}, "z", ["x", "y"])
"""
STEPS = {"import nsgp": "import nsgp", "and a first Model": MODEL}
FITS = {
    "and approximate()": MODEL + "model.approximate(seed=1, progress=False)",
    "and a short sample()": MODEL + "model.sample(50, warmup=50, seed=1, progress=False)",
    "a worker's start": """
import pickle, nsgp.machine.parallel, nsgp.inference.orchestrator
pickle.loads(open("problem.pickle", "rb").read())
""",
}
PICKLE = """
import pickle
problem = next(value for value in vars(model).values() if type(value).__name__ == "Problem")
open("problem.pickle", "wb").write(pickle.dumps(problem))
"""
TIMED = """
import time
began = time.perf_counter()
{}
print(time.perf_counter() - began, nsgp.__file__)
"""


def seconds(code, checkout, folder):
    """Run `code` in `folder`, with the package from `checkout`."""
    path = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path, "PYTHONPYCACHEPREFIX": str(folder)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-W", "ignore", "-c", TIMED.format(code)]
    output = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    taken, source = output.strip().split(maxsplit=1)
    if Path(source).parents[1] != checkout:
        sys.exit(f"nsgp came from {source}, not from {checkout}")
    return float(taken)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=Path, metavar="RELEASE_DIR")
    parser.add_argument("--fits", action="store_true")
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    checkouts = options.release.resolve(), Path(__file__).resolve().parents[1]
    print(f"{'median seconds':22}{'release':>9}{'this':>9}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        for name, code in (STEPS | FITS if options.fits else STEPS).items():
            if "problem.pickle" in code:
                seconds(MODEL + PICKLE, checkouts[0], folder)
            # The first round only writes the bytecode.
            _, *rounds = (
                [seconds(code, checkout, folder) for checkout in checkouts]
                for _ in range(options.rounds + 1)
            )
            before, now = map(statistics.median, zip(*rounds, strict=True))
            print(f"{name:22}{before:9.3f}{now:9.3f}{now / before:7.2f}")


if __name__ == "__main__":
    main()
