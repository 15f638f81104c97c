"""Entry points, the decorator, and processes defined in a script."""

import subprocess
import sys

import pytest
import tables

import nsgp

GOOD = "import nsgp\nclass Process(nsgp.Constant): pass"


@pytest.fixture
def install(tmp_path, monkeypatch):
    def make(distribution, name, source):
        info = tmp_path / f"{distribution}-1.0.dist-info"
        info.mkdir()
        (info / "entry_points.txt").write_text(f"[nsgp.processes]\n{name} = {distribution}:Process")
        (tmp_path / f"{distribution}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)

    return make


def test_built_ins_and_plugins_are_listed_without_loading(install):
    install("lazy", "sleeper", GOOD)
    listed = nsgp.available().set_index("name").provider
    assert (listed["sgv"], listed["sleeper"]) == ("nsgp", "lazy")
    assert "lazy" not in sys.modules
    assert "sd" in tables.model(sd="sleeper").priors


def test_a_broken_plugin_breaks_nothing_else(install):
    install("shaky", "wobble", "raise RuntimeError('boom')")
    assert tables.model(likelihood="nngp").likelihood.neighbors == 15
    with pytest.raises(nsgp.PluginError, match=r"shaky.*boom"):
        tables.model(sd="wobble")


def test_clashes(install):
    install("first", "twin", GOOD)
    install("second", "twin", GOOD)
    install("usurper", "constant", GOOD)
    assert nsgp.available().query("name == 'twin'").clash.all()
    with pytest.raises(nsgp.PluginError, match="more than one provider"):
        nsgp.create("twin")
    assert type(nsgp.create("second:twin")).__module__ == "second"
    with pytest.warns(UserWarning, match="built-in is used"):
        assert type(nsgp.create("constant")) is nsgp.Constant
    with pytest.raises(nsgp.PluginError, match="already taken"):
        nsgp.register("sgv")(type("Mine", (nsgp.NNGP,), {}))


def test_unknown_names_suggest_near_matches():
    with pytest.raises(ValueError, match="Did you mean 'nngp'"):
        tables.model(likelihood="nnpg")


SCRIPT = """
import numpy as np, nsgp

@nsgp.register("tilt")
class Tilt(nsgp.ParameterProcess):
    def parameters(self, context):
        return {"ends": nsgp.Parameter(nsgp.Normal(context.center, context.spread), 2)}
    def evaluate(self, values, sites):
        return np.interp(sites.coords[:, 0], [0, 1], values["ends"])

x, y, z = np.random.default_rng(0).uniform(size=(3, 30))
model = nsgp.Model(dict(x=x, y=y, z=z), "z", ["x", "y"], mean="tilt", sd=Tilt(), nugget="tilt",
                   anisotropy=nsgp.Componentwise("tilt"), likelihood="sgv")
here, there = (model.sample(5, warmup=5, seed=1, workers=w, progress=False) for w in (1, 2))
assert np.array_equal(here.draws["sd.ends"], there.draws["sd.ends"])
there.save("fit.h5")
assert np.array_equal(nsgp.load("fit.h5").predict().mean, here.predict().mean)
"""


def test_a_process_from_main_works_in_every_slot_in_parallel(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr.decode()
    with pytest.raises(nsgp.PluginError, match=r"'tilt'.*register"):
        nsgp.load(tmp_path / "fit.h5")
