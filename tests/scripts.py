"""Running a script in a fresh interpreter."""

import ast
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
two_cores = pytest.mark.skipif(len(CORES) < 2, reason="needs Linux and two cores")
# A first line for scripts. Python's last collections take a quarter of a short script's time.
QUICK_EXIT = "import atexit, gc; atexit.register(gc.freeze)\n"


def run(folder, script, **variables):
    """Return the value that the script prints last. A variable set to None is removed."""
    header = f"{QUICK_EXIT}import os, sys\nsys.path.append({str(Path(__file__).parent)!r})\n"
    (folder / "script.py").write_text(header + textwrap.dedent(script))
    env = {name: value for name, value in (os.environ | variables).items() if value is not None}
    options = {"cwd": folder, "env": env, "capture_output": True, "text": True, "timeout": 300}
    done = subprocess.run([sys.executable, "script.py"], **options)
    assert done.returncode == 0, done.stderr
    return ast.literal_eval(done.stdout.splitlines()[-1])
