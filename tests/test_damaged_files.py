"""A damaged or hostile file is refused when it is loaded, with the cause."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import edits
import emcee
import h5py
import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.data.formulas import UnsafeFormula
from nsgp.posterior.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    table = tables.stations(20).set_axis(pd.date_range("2020-03-20", periods=20, tz="Asia/Tokyo"))
    model = tables.model(table, mean=nsgp.Linear("soil"), sd=nsgp.KnotGP(3), likelihood="nngp")
    path = tmp_path_factory.mktemp("fit") / "fit.h5"
    tables.sample(model, 4, warmup=4).save(path)
    return path


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copy(original, tmp_path))


def refused(path, cause):
    with pytest.raises(nsgp.FileFormatError) as caught:
        nsgp.load(path)
    # The path holds the test's name, and so the cause.
    assert cause in str(caught.value).replace(str(path), "")


def with_first(value):
    def edit(array):
        array.flat[0] = value
        return array

    return edit


@pytest.mark.parametrize(
    ("name", "edit", "cause"),
    [
        ("draws/nugget", lambda x: x[:, :3], "equal numbers of chains and draws"),
        ("draws/nugget", lambda x: x[0], "equal numbers of chains and draws"),
        ("stats/lp", lambda x: x[:1], "equal numbers of chains and draws"),
        ("stats/failures", with_first(np.inf), "failures are not finite"),
        ("draws/sd.weights", lambda x: x[..., :2], "its model has the parameters"),
        ("draws/nugget", with_first(np.nan), "nugget are not finite"),
        ("draws/sd.weights", with_first(-np.inf), "sd.weights are not finite"),
        ("draws/nugget", with_first(-1e-9), "nugget lie outside its prior"),
        ("draws/nugget", lambda x: x.astype(int), "not real numbers"),
        ("draws/nugget", lambda x: x.astype(complex), "not real numbers"),
        ("draws/nugget", lambda x: x.astype("S8"), "does not hold numbers"),
        ("draws/nugget", lambda x: x.astype(str).astype(h5py.string_dtype()), "not hold numbers"),
        ("draws/nugget", lambda x: np.empty(x.shape, h5py.ref_dtype), "does not hold numbers"),
        ("draws/nugget", lambda x: h5py.Empty("f8"), "does not hold numbers"),
    ],
)
def test_draws(path, name, edit, cause):
    with h5py.File(path, "r+") as file:
        edits.replace(file, name, edit(file[name][...]))
    refused(path, cause)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (2, 4)}, "more than the file holds"),
        ({"shape": (2, 4), "chunks": (1, 4)}, "more than the file holds"),
        ({"shape": (2, 10**12), "chunks": (1, 4)}, "more than the file holds"),
        ({"shape": (10**12, 0)}, "absurd shape"),
        ({"data": np.ones((2, 4)), "compression": "gzip"}, "compressed or filtered"),
        ({"shape": (2, 4), "compression": 32015, "allow_unknown_filter": True}, "or filtered"),
    ],
)
def test_data_that_would_be_made_up_or_unpacked(path, options, cause):
    with h5py.File(path, "r+") as file:
        edits.replace(file, "draws/nugget", dtype="f8", **options)
    refused(path, cause)


@pytest.mark.parametrize("how", ["link", "soft link", "virtual", "storage", "run"])
def test_nothing_outside_the_file_is_read(original, path, tmp_path, how):
    name = "run" if how == "run" else "draws/nugget"
    with h5py.File(path, "r+") as file:
        del file[name]
        if how == "virtual":
            layout = h5py.VirtualLayout((2, 4), "f8")
            layout[:] = h5py.VirtualSource(original, name, (2, 4))
            file.create_virtual_dataset(name, layout)
        elif how == "storage":
            np.ones(8).tofile(tmp_path / "raw")
            file.create_dataset(name, (2, 4), "f8", external=[(str(tmp_path / "raw"), 0, 64)])
        else:
            file["outside"] = h5py.ExternalLink(original, "/")
            soft = h5py.SoftLink(f"/outside/{name}")
            file[name] = soft if how == "soft link" else h5py.ExternalLink(original, name)
    refused(path, "outside the file")


def test_one_array_under_many_names_is_not_read_without_end(path):
    with h5py.File(path, "r+") as file:
        file["model/big"] = np.ones(10**5)
        for number in range(20):
            file[f"model/again{number}"] = file["model/big"]
    refused(path, "more than the file holds")


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("format", 0, "not an nsgp fit"),
        ("format", "2", "'format' is not a single value"),
        ("approximate", "False", "'approximate' is not a single value"),
        ("approximate", True, "marked as approximate"),
        ("walkers", 0, "0 walkers"),
        ("walkers", 10**9, "walkers"),
        ("walkers", 2, "position has the shape"),
    ],
)
def test_attributes(path, name, value, cause):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value
    refused(path, cause)


def test_lost_statistics(path):
    with h5py.File(path, "r+") as file:
        del file["stats/diverging"]
    refused(path, "lacks the statistics ['diverging']")


def test_damaged_text_attributes_are_not_read(original, path):
    content = bytearray(path.read_bytes())
    content[content.index(b"GCOL")] = 0  # the signature of HDF5's heap of text
    path.write_bytes(content)
    tables.assert_same_draws(nsgp.load(path), nsgp.load(original))


STATE = ("chains", 1, "state")
NUTS = (*STATE, "samplers", 0, 0)
SD = ("specification", "sd")


def move(**settings):
    return {"move": "KDEMove", "settings": {"dict": list(settings.items())}}


@pytest.mark.parametrize(
    ("group", "where", "new", "cause"),
    [
        ("data", ("columns", 2, "codes"), with_first(3), "code is out of range"),
        ("data", ("columns", 2, "codes"), with_first(-1), "'soil' has missing values"),
        ("data", ("columns", 2, "codes"), lambda x: x + 0.5, "codes are not a vector"),
        ("data", ("columns", 3, "values"), with_first(np.nan), "'z' has missing values"),
        ("data", ("columns", 3, "values"), lambda x: x[:1], "unequal lengths"),
        ("data", ("columns", 3, "values"), {"array": 1}, "used twice"),
        ("data", ("index",), {"dict": [["range", [0, 10**12, 1]]]}, "labels for 20 rows"),
        ("data", ("index", "unit"), "O", "not a unit of time"),
        ("data", ("index", "zone", "offsets"), [10**6], "impossible offsets"),
        ("data", ("index", "names", 0), move(), "unknown kind of value"),
        ("data", ("index", "ticks"), lambda x: x.astype("i4"), "not int64"),
        ("data", ("columns", 0, "values"), lambda x: x > 0.5, "'x' is bool"),
        ("model", ("memory",), {"dict": []}, "lacks ['sd.knots']"),
        ("model", ("memory", "sd.knots"), lambda x: x.round().astype(int), "neither doubles"),
        ("model", ("memory",), [], "memory is not"),
        ("model", ("memory", "sd.knots"), with_first(np.nan), "must be finite"),
        ("model", ("memory", "sd.knots"), lambda x: x[:2], "its model has the parameters"),
        ("model", SD, {"prior": "Prior", "call": [{"tuple": []}, {"dict": []}]}, "unknown kind"),
        ("model", SD, {"move": "MHMove", "settings": {"dict": []}}, "unknown kind"),
        ("model", SD, move(bw_method="print(1)"), "bw_method"),
        ("model", SD, {"scalar": "fraction", "parts": ["1e999999999", None]}, "integer"),
        ("model", SD, json.loads("[" * 120 + "]" * 120), "nested more than"),
        ("run", ("thin",), 0, "thinning"),
        ("run", ("draws",), 3, "8 of only 7 sweeps"),
        ("run", ("warmup",), 10**12, "a chain's draws has the shape"),
        ("run", ("limit",), 10**9, "limit does not fit"),
        ("run", ("chains",), [], "0 of 2 chains"),
        ("run", ("integrated",), "nugget", "not the mean's parameter"),
        ("run", ("updates",), [], "no updates"),
        ("run", ("updates", 0, "path"), "eval", "unknown path"),
        ("run", ("updates", 0, "path"), "transported", "does not fit its model"),
        ("run", ("updates", 0, "sampler"), "nuts", "for its sampler"),
        ("run", ("updates", 0, "entries", 0), "sill", "not distinct parameters"),
        ("run", ("laplace", "mode"), lambda x: x[1:], "mode has the shape"),
        ("run", ("laplace", "mode"), with_first(np.inf), "mode is not finite"),
        ("run", (*STATE, "x"), with_first(np.nan), "position is not finite"),
        ("run", (*STATE, "x"), lambda x: x.astype(int), "position is not of doubles"),
        ("run", (*STATE, "sweeps"), 7, "a chain's draws has the shape"),
        ("run", (*STATE, "rng", "state", "inc"), 0, "random number generator"),
        ("run", (*STATE, "rng", "bit_generator"), "MT19937", "random number generator"),
        ("run", (*STATE, "samplers", 0), [], "lacks a state"),
        ("run", (*NUTS, "axes"), lambda x: x[:1], "'axes' in the state of MixtureNUTS"),
        ("run", (*NUTS, "step"), 0.0, "is not positive"),
        ("run", (*NUTS, "looks"), 10**9, "absurdly large"),
        ("run", ("chains", 0, "draws", "u"), with_first(np.nan), "draws is not finite"),
        ("run", ("chains", 0, "draws", "u"), with_first(1e300), "absurdly large"),
        ("run", ("chains", 0, "draws", "energy"), lambda x: x[1:], "'energy' does not fit"),
    ],
    ids=lambda value: "/".join(map(str, value)) if isinstance(value, tuple) else "",
)
def test_contents(path, group, where, new, cause):
    with h5py.File(path, "r+") as file:
        edits.change(file, group, where, new)
    refused(path, cause)


def test_brackets_in_text_are_not_nesting(tmp_path):
    table = tables.stations(20).set_axis(["\\", '"', "[" * 200, '\\"' + "{" * 200] * 5)
    tables.laplace(tables.model(table)).save(tmp_path / "a")
    assert nsgp.load(tmp_path / "a").model.data.index.equals(table.index)


@pytest.mark.parametrize("slot", ["sd", "likelihood"])
def test_huge_counts_of_knots_and_neighbors_are_bounded_by_the_data(original, path, slot):
    with h5py.File(path, "r+") as file:
        edits.change(file, "model", ("specification", slot, "call", 0, 0), 10**9)
    tables.assert_same_draws(nsgp.load(path), nsgp.load(original))


def test_errors_that_are_not_damage_keep_their_types(path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        nsgp.load(path.with_name("absent"))
    with monkeypatch.context() as patch:
        patch.setattr("nsgp.common.arguments.memory_limit", lambda: 10**8)
        with h5py.File(path, "r+") as file:
            edits.change(file, "model", ("memory", "sd.knots"), lambda x: np.tile(x, (300, 1)))
        with pytest.raises(nsgp.TooLargeError, match="900 knots"):
            nsgp.load(path)
    with h5py.File(path, "r+") as file:
        edits.change(file, "model", SD, "absent_process")
    with pytest.raises(nsgp.PluginError, match="absent_process"):
        nsgp.load(path)


def test_a_missing_sampler_costs_only_the_run(path):
    with h5py.File(path, "r+") as file:
        edits.change(file, "run", ("updates", 0, "sampler", "name"), "absent")
    with pytest.warns(UserWarning, match="cannot be extended"):
        assert nsgp.load(path).draws["nugget"].shape == (2, 4)
    with pytest.raises(nsgp.PluginError, match="absent"):
        nsgp.resume(path)


def test_distrust_reaches_workers_and_folds(path, monkeypatch):
    model = pickle.loads(pickle.dumps(nsgp.load(path).model))
    with pytest.raises(UnsafeFormula):
        model._problem.data.sites.design("I(x * len([1]))")
    seen, init = [], Problem.__init__

    def spy(self, table, spec, provenance):
        seen.append(provenance.trust_formulas)
        init(self, table, spec, provenance)

    monkeypatch.setattr(Problem, "__init__", spy)
    folds = np.arange(20) % 2
    nsgp.cross_validate(model, folds, method="laplace", draws=5, workers=1, progress=False)
    assert seen
    assert not any(seen)


@pytest.mark.parametrize(
    "sampler",
    [
        *("nuts", "slice", "factor_slice", "random_walk", "block_random_walk", "mode_jump"),
        nsgp.NUTS(step_size=0.3),
        nsgp.Ensemble(10, [emcee.moves.KDEMove("silverman"), emcee.moves.WalkMove()]),
    ],
    ids=lambda sampler: str(sampler)[:12],
)
def test_every_checkpoint_of_a_sound_run_opens(tmp_path, monkeypatch, sampler):
    from nsgp.mcmc import orchestrator
    from nsgp.storage.writer import Writer

    write, sweeps = Writer.write, []

    def write_and_load(self, contents):
        progress = [chain["state"]["sweeps"] for chain in contents.run["chains"]]
        if (done := sum(progress)) in (0, 1, 2, 4, 6, 7, 9, 14):
            write(self, contents)
            assert nsgp.load(self.path)._run.progress() == progress
            sweeps.append(done)

    monkeypatch.setattr(orchestrator, "_SEGMENT_SECONDS", 0)
    monkeypatch.setattr(Writer, "due", lambda self: True)
    monkeypatch.setattr(Writer, "write", write_and_load)
    model = tables.model(tables.stations(12))
    tables.sample(model, 2, warmup=3, thin=2, samplers={"sd": sampler}, path=tmp_path / "a")
    assert len(set(sweeps)) == 8


@pytest.mark.skipif(sys.platform != "linux", reason="it forks, and caps the children's memory")
def test_fuzzed_files_are_refused_or_work():
    script = Path(__file__).with_name("fuzz_files.py")
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, script, "150"], capture_output=True, text=True, env=os.environ | threads
    )
    assert done.returncode == 0, done.stderr
    report = json.loads(done.stdout)
    assert not report["failures"]
    assert {"json: loaded", "json: FileFormatError", "bytes: FileFormatError"} <= {
        *report["counts"]
    }
