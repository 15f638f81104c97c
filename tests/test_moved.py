"""The import paths of release 0.1.0 keep working.

data/released-modules.txt lists its modules, each with the names of `nsgp.__all__` that it defined.
"""

import functools
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import tables
from scripts import QUICK_EXIT

import nsgp
from nsgp import moved

LINES = (Path(__file__).parent / "data/released-modules.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES)}
GONE = [f"nsgp.{name}" for name in moved.HOMES]


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_gives_its_public_names(path):
    module = importlib.import_module(path)
    assert functools.reduce(getattr, path.split(".")[1:], nsgp) is module
    for name in RELEASED[path]:
        assert getattr(module, name) is getattr(nsgp, name)


@pytest.mark.parametrize("form", ["import {0}.{1}", "from {0} import {1}", "{0}.{1}"])
def test_each_form_of_import_works_first_and_in_silence(form):
    lines = [QUICK_EXIT, "import sys, nsgp", f"assert not set({GONE}) & set(sys.modules)"]
    lines += [form.format(*path.rsplit(".", 1)) for path in reversed(GONE)]
    lines += [f"assert set({GONE}) <= set(sys.modules)"]
    subprocess.run([sys.executable, "-W", "error", "-c", "\n".join(lines)], check=True)


def test_a_module_that_was_divided_gives_the_names_of_every_part():
    from nsgp.inference.laplace import Laplace
    from nsgp.inference.orchestrator import Run, check_draws, find_laplace

    homes = [item.__module__.split(".")[1] for item in (Laplace, Run, check_draws, find_laplace)]
    assert homes == ["laplace", "mcmc", "posterior", "laplace"]


@pytest.mark.parametrize(("old", "new"), moved.NAMES.items())
def test_a_name_that_left_its_module_is_still_found_there(old, new):
    def find(path):
        module, name = path.rsplit(".", 1)
        return getattr(importlib.import_module(f"nsgp.{module}"), name)

    assert find(old) is find(new)


def test_what_was_never_released_is_still_missing():
    assert set(GONE) <= set(RELEASED)
    for package in (nsgp, nsgp.inference, nsgp.plot, nsgp.checks):
        assert not hasattr(package, "absent")
        with pytest.raises(ModuleNotFoundError):
            importlib.import_module(f"{package.__name__}.absent")


def test_pickles_that_name_released_modules_open():
    def as_released(item):
        text = pickle.dumps(item, protocol=2)  # which ends a module's name with a newline
        for name in ("posterior.log_posterior", "posterior.problem", "posterior.tree", "mcmc.plan"):
            old = f"cnsgp.inference.{name.split('.')[1]}\n"
            text = text.replace(f"cnsgp.{name}\n".encode(), old.encode())
        assert b"cnsgp.inference." in text
        return pickle.loads(text)

    model = tables.model(tables.stations(20))
    density = model.log_posterior()
    assert as_released(density)(density.initial) == density(density.initial)
    assert repr(as_released(model)) == repr(model)
    assert repr(as_released(model.plan())) == repr(model.plan())
