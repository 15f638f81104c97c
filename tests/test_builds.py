"""Every instruction set passes the core's tests, and threads change nothing."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracles
import pytest

import nsgp
from nsgp import _ext
from nsgp.machine.threads import openmp_threads

HERE = Path(__file__).parent


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.parametrize("name", [name for name in _ext.AVAILABLE if name != _ext.SELECTED])
def test_other_instruction_sets(name):
    shown = python("-c", "import nsgp; print(nsgp.build_info()['simd'])", NSGP_SIMD=name)
    assert shown.stdout.strip() == name
    parts = ("kernel", "likelihoods", "tiles", "information", "predictors", "adaptive_kriging")
    files = [str(HERE / f"test_{part}.py") for part in parts]
    result = python("-m", "pytest", "-q", "-p", "no:cacheprovider", *files, NSGP_SIMD=name)
    assert result.returncode == 0, result.stdout[-3000:]


def test_unknown_instruction_set_lists_the_choices():
    assert "portable" in python("-c", "import nsgp", NSGP_SIMD="mmx").stderr


def test_threads_follow_the_environment():
    shown = python("-c", "import nsgp; print(nsgp.build_info()['threads'])", OMP_NUM_THREADS="3")
    assert int(shown.stdout) == (3 if nsgp.build_info()["openmp"] else 1)


@pytest.mark.parametrize(
    ("likelihood", "n"), [(nsgp.Exact(), 700), (nsgp.NNGP(), 9001), (nsgp.SGV(), 9001)], ids=repr
)
def test_thread_count_changes_no_bit(likelihood, n):
    coords, z, fields = oracles.random_problem(n)
    results = []
    for threads in (1, 2, 5):
        with openmp_threads(threads):
            value, g = likelihood.bind(coords, 2.0).value_and_grad(z, fields)
        results.append(np.concatenate([[value], g.mean, g.sd, g.nugget, g.anisotropy.ravel()]))
    assert np.isfinite(results[0]).all()
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])
