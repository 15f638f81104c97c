"""Entry points, the decorator, and processes defined in a script."""

import subprocess
import sys
import zipfile
from unittest import mock

import entrypoints
import pytest
import tables
from scripts import QUICK_EXIT

import nsgp
from nsgp import registry
from nsgp.posterior.problem import problem_of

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


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Put a folder or a zip file of the given files on the path."""

    def make(place, files):
        for name, content in files.items():
            content = content.encode() if isinstance(content, str) else content
            if place.endswith((".zip", ".egg")):
                with zipfile.ZipFile(tmp_path / place, "a") as archive:
                    archive.writestr(name, content)
            else:
                (tmp_path / place / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / place / name).write_bytes(content)
        monkeypatch.syspath_prepend(tmp_path / place)

    yield make
    sys.modules.pop("levels", None)


LEVEL = "[nsgp.processes]\nlevel = levels:Process\n"


@pytest.mark.parametrize("place", ["folder", "archive.zip"])
@pytest.mark.parametrize(
    "fault",
    [
        b"[console_scripts]\na = b:c\na = b:d\n[console_scripts]\n",
        b"a = before:section\n[console_scripts]\nno equals sign\n%(x)s = 1 2 3\n[open\n",
        b"[console_scripts]\ncaf\xe9 = \xff\x00\n",
        b"\xef\xbb\xbf",
    ],
    ids=["repeats", "syntax", "encoding", "byte order mark"],
)
def test_broken_metadata_hides_no_name(site, place, fault):
    files = {"levels.py": GOOD, "folder-1.dist-info/entry_points.txt/x": "", "file.egg-info": ""}
    for name, own in (("a_neighbour", ""), ("levels", LEVEL)):
        files[f"{name}-1.0.dist-info/entry_points.txt"] = fault + own.encode()
        files[f"{name}-1.0.dist-info/METADATA"] = b"Name: \xff"
    site(place, files)
    assert type(nsgp.create("sgv")) is nsgp.SGV
    assert type(nsgp.create("level")).__module__ == "levels"
    listed = nsgp.available().set_index("name").loc["level"]
    assert list(listed) == ["processes", "levels", "1.0", False]


def test_a_family_is_found_by_its_entry_point(site, tmp_path):
    source = "import nsgp\nclass Tally(nsgp.Poisson): pass"
    entry = "[nsgp.families]\ntally = levels:Tally\n"
    site("a", {"levels-1.dist-info/entry_points.txt": entry, "levels.py": source})
    listed = nsgp.available().query("kind == 'families'").set_index("name").provider
    assert (listed["tally"], listed["negative_binomial"]) == ("levels", "nsgp")
    assert "levels" not in sys.modules
    nsgp.testing.check_family("tally")
    counts = tables.stations(20).assign(z=lambda table: table.z.abs().round())
    tables.laplace(tables.model(counts, family="tally")).save(tmp_path / "fit.h5")
    assert "Tally" in repr(problem_of(nsgp.load(tmp_path / "fit.h5")).spec.family)


def test_odd_places_on_the_path(site, tmp_path, monkeypatch):
    site("levels-1.0-py3.11.egg", {"EGG-INFO/entry_points.txt": LEVEL, "levels.py": GOOD})
    whole = (tmp_path / "levels-1.0-py3.11.egg").read_bytes()
    (tmp_path / "cut.zip").write_bytes(whole[:60])
    (tmp_path / "corrupt.egg").write_bytes(whole.replace(b"level =", b"bevel ="))
    odd = [str(tmp_path / name) for name in ("cut.zip", "corrupt.egg", "absent", "\0")]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "path", [*odd, None, *sys.path])
        assert list(nsgp.available().query("name.str.endswith('evel')").provider) == ["levels"]
    assert type(nsgp.create("levels:level")).__module__ == "levels"


def test_a_bad_entry_of_nsgps_own_groups_is_explained(site):
    lines = "garbled = not a class\nbare\ntwice = a:A\ntwice = b:B\nlevel = levels : Process [x]"
    site("a", {"levels-1.dist-info/entry_points.txt": LEVEL + lines, "levels.py": GOOD})
    assert type(nsgp.create("level")).__module__ == "levels"
    for name, cause in (("garbled", "not a class"), ("bare", "module:Class"), ("twice", "a:A and")):
        with pytest.raises(nsgp.PluginError, match=f"levels.*{cause}"):
            nsgp.create(name)


@pytest.mark.filterwarnings("error")
def test_a_plugin_seen_twice_is_one(site, tmp_path):
    stale = LEVEL.replace("Process", "Renamed")
    site("installed", {"my_levels-0.9.dist-info/entry_points.txt": stale})
    site("source", {"My.Levels.egg-info/entry_points.txt": LEVEL, "levels.py": GOOD})
    assert list(nsgp.available().query("name == 'level'").clash) == [False]
    # Saved fits spell the provider as its folder did.
    for provider in ("", "My.Levels:", "my-levels:", "MY_LEVELS:", "mylevels:"):
        assert type(nsgp.create(f"{provider}level")).__name__ == "Process"
    tables.laplace(tables.model(sd="level")).save(tmp_path / "fit.h5")
    assert nsgp.load(tmp_path / "fit.h5").model.priors.keys() >= {"sd"}


def test_two_providers_of_one_class_do_not_clash(site):
    files = {f"{name}-1.dist-info/entry_points.txt": LEVEL for name in ("old_name", "new_name")}
    site("a", files | {"levels.py": GOOD})
    assert type(nsgp.create("level")).__module__ == "levels"
    assert not nsgp.available().query("name == 'level'").clash.any()


def test_a_plugin_may_also_use_the_decorator(site):
    source = GOOD.replace("class", "@nsgp.register('level')\nclass")
    site("a", {"levels-1.dist-info/entry_points.txt": LEVEL, "levels.py": source})
    assert registry.name_of(type(nsgp.create("level"))) == ("level", "levels")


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
    (tmp_path / "script.py").write_text(QUICK_EXIT + SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr.decode()
    with pytest.raises(nsgp.PluginError, match=r"'tilt'.*register"):
        nsgp.load(tmp_path / "fit.h5")


def test_plugins_are_found_and_loaded_by_entrypoints(site, monkeypatch):
    site("a", {"levels-1.dist-info/entry_points.txt": LEVEL, "levels.py": GOOD})
    with mock.patch.object(entrypoints.EntryPoint, "load", return_value=nsgp.Constant):
        assert type(nsgp.create("level")) is nsgp.Constant
    with monkeypatch.context() as patch:
        patch.setattr(entrypoints, "iter_files_distros", lambda path: [])
        assert not {"level", "sgv"} & set(nsgp.available().name)
    assert "level" in set(nsgp.available().name)
