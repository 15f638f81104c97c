"""The time to build a wheel, beside a checkout of an earlier release.

python benchmarks/install.py RELEASE_DIR [--rounds 3]

The two take turns, so noise hits them alike. Each build is `pip wheel` on a clean copy, and so
includes pip's install of the build tools, as a user's does. A build uses every core, so the machine
should be idle. Windows reports no CPU time.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

LEFT_OVER = shutil.ignore_patterns(
    ".*", "__pycache__", "*.egg-info", "*.pyd", "*.so", "build", "dist", "output", "site"
)


def cpu_of_children():
    times = os.times()
    return times.children_user + times.children_system


def seconds(checkout):
    """The elapsed time and the CPU time of one build."""
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(checkout, Path(folder, "source"), ignore=LEFT_OVER)
        command = [sys.executable, "-m", "pip", "wheel", "--no-deps", str(copy)]
        began, used = time.perf_counter(), cpu_of_children()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"{done.stdout}{done.stderr}{checkout} did not build")
        return time.perf_counter() - began, cpu_of_children() - used


def show(name, before, now):
    ratio = f"{now / before:7.2f}" if before else ""
    print(f"{name:22}{before:9.1f}{now:9.1f}{ratio}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release", type=Path, metavar="RELEASE_DIR")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    checkouts = options.release.resolve(), Path(__file__).resolve().parents[1]
    print(f"{'seconds':22}{'release':>9}{'this':>9}{'ratio':>7}")
    elapsed, cpu = [], []
    for turn in range(options.rounds):
        waited, used = zip(*map(seconds, checkouts), strict=True)
        elapsed.append(waited)
        cpu.append(used)
        show(f"round {turn + 1}", *waited)
    for name, rounds in {"median": elapsed, "median CPU time": cpu}.items():
        show(name, *map(statistics.median, zip(*rounds, strict=True)))


if __name__ == "__main__":
    main()
