"""What each first step imports, and that loading on first use hides nothing."""

import ast
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from scripts import QUICK_EXIT

import nsgp
from nsgp import moved

NOT_FOR_A_FIT = """scipy.stats scipy.integrate formulaic h5py arviz arviz_stats emcee matplotlib
xarray distributed"""
HEAVY = f"{NOT_FOR_A_FIT} scipy.optimize scipy.interpolate scipy.spatial scipy.fft"
MODEL = """
import numpy as np
x, y, noise = np.random.default_rng(0).uniform(size=(3, 40))
model = nsgp.Model({"x": x, "y": y, "z": np.sin(4 * x) + noise}, "z", ["x", "y"])
"""
# The chains' own tasks, and then a question, go to the same fresh worker.
WORKER = """
from loky import ProcessPoolExecutor
with ProcessPoolExecutor(1) as executor:
    model.sample(5, warmup=5, seed=1, progress=False, executor=executor)
    modules = executor.submit(eval, "list(__import__('sys').modules)").result()
assert "nsgp.mcmc.chain" in modules
"""


def fresh(code):
    done = subprocess.run([sys.executable, "-c", QUICK_EXIT + code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize(
    ("steps", "absent"),
    [
        pytest.param("", f"{HEAVY} scipy pandas tqdm cloudpickle", id="import"),
        pytest.param(MODEL, f"{HEAVY} tqdm.auto", id="model"),
        pytest.param(MODEL + "model.approximate(50, seed=1)", NOT_FOR_A_FIT, id="approximate"),
        pytest.param(MODEL + WORKER, f"{HEAVY} nsgp.fit nsgp.storage", id="worker"),
    ],
)
def test_a_first_step_loads_no_library_that_it_does_not_need(steps, absent):
    loaded = fresh(f"import sys, nsgp\nmodules = sys.modules\n{steps}\nprint(*modules)")
    assert set(loaded) & set(absent.split()) == set()


def test_type_checkers_see_the_names_that_programs_get():
    tree = ast.parse(Path(nsgp.__file__).with_suffix(".pyi").read_text())
    imports = [n for n in tree.body if isinstance(n, ast.ImportFrom) and n.module != "typing"]
    homes = {alias.asname: node.module for node in imports for alias in node.names}
    functions = {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}
    assert {*homes, *functions} == {*nsgp.__all__, "__getattr__"}
    for name, module in homes.items():
        assert getattr(nsgp, name) is getattr(sys.modules[module], name)


def test_every_name_is_listed_before_it_is_loaded():
    listed = fresh("import sys, nsgp; print(*dir(nsgp)); assert 'pandas' not in sys.modules")
    assert {*nsgp.__all__, "priors", "mcmc", "__version__"} <= set(listed)
    assert set(nsgp.__all__) <= set(fresh("from nsgp import *; print(*globals())"))


def test_every_module_can_come_first_and_as_an_attribute():
    root = Path(nsgp.__file__).parent
    files = (path.relative_to(root.parent).with_suffix("") for path in root.rglob("*.py"))
    names = sorted(".".join(file.parts).removesuffix(".__init__") for file in files)
    # Forgetting the package's modules each time is far quicker than a process for each.
    fresh(f"""
import functools, gc, operator, sys, nsgp
from importlib.machinery import SourceFileLoader
SourceFileLoader.get_code = functools.cache(SourceFileLoader.get_code)  # read once, run each time
nsgp._ext.vecchia.graph
kept = set(sys.modules)
import pandas, scipy.linalg, scipy.sparse, scipy.special
gc.freeze()
for name in {[name for name in names if name != "nsgp"]}:
    assert operator.attrgetter(name[5:])(nsgp) is sys.modules[name]
    for loaded in [m for m in sys.modules if m.startswith("nsgp.") and m not in kept]:
        if not loaded.startswith("nsgp._ext"):
            del sys.modules[loaded]
            parent, _, own = loaded.rpartition(".")
            vars(sys.modules.get(parent, nsgp)).pop(own, None)
""")


def test_names_that_moved_are_found_after_a_bare_import():
    fresh("\n".join(["import nsgp", *(f"nsgp.{path}" for path in moved.NAMES)]))


def test_a_package_keeps_its_own_loader():
    assert type(nsgp.mcmc.__loader__) is type(nsgp.mcmc.__spec__.loader) is type(nsgp.__loader__)
    for name in ("absent", "__pycache__", "a.b", ""):
        assert not hasattr(nsgp, name) and not hasattr(nsgp.mcmc, name)


def test_a_fresh_process_opens_a_pickle_and_a_saved_fit(tmp_path):
    exec(MODEL, made := {"nsgp": nsgp})
    (pickled := tmp_path / "model.pickle").write_bytes(pickle.dumps(made["model"]))
    made["model"].approximate(20, seed=1).save(saved := tmp_path / "fit.h5")
    expected = repr(made["model"]).split()
    assert fresh(f"import pickle; print(pickle.load(open({str(pickled)!r}, 'rb')))") == expected
    expected = repr(nsgp.load(saved).model).split()
    assert fresh(f"import nsgp; print(nsgp.load({str(saved)!r}).model)") == expected
