"""A family's fit is saved, loaded and resumed as it was, and damage to its parts is refused."""

import contextlib
import functools
import shutil

import edits
import h5py
import numpy as np
import pandas as pd
import pytest
import tables

import nsgp
from nsgp.mcmc.chain import Sweeper
from nsgp.posterior.problem import problem_of

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")

BASE = tables.stations(24)
AMOUNT = np.exp(BASE.z / 2)
TABLE = BASE.assign(hours=1 + BASE.x, low=np.where(AMOUNT < 2, "yes", "no"), high=AMOUNT > 5)
MODELS = {
    "categories": (np.where(BASE.z > 2, "present", "absent"), nsgp.Binomial(), {}),
    "counts": (AMOUNT.round(), nsgp.NegativeBinomial("hours", nsgp.Uniform(0.1, 1)), {}),
    "censored": (AMOUNT.clip(2, 5), nsgp.Censored("low", "high"), {"transform": "log"}),
    "student": (BASE.z, "student_t", {"likelihood": nsgp.NNGP(5)}),
}
SHORT = {"warmup": 6, "chains": 1}


@functools.cache
def model_of(name):
    z, family, options = MODELS[name]
    return tables.model(TABLE.assign(z=z), family=family, **options)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A function from a model's name to an MCMC fit and its file."""

    @functools.cache
    def make(name):
        path = tmp_path_factory.mktemp(name) / "fit.h5"
        return tables.sample(model_of(name), 4, path=path, **SHORT), path

    return make


def assert_same_fit(found, expected):
    tables.assert_same_draws(found, expected)
    pd.testing.assert_frame_equal(found.model.data, expected.model.data)
    first, second = (problem_of(fit).observation for fit in (found, expected))
    np.testing.assert_equal([first.categories, first.columns], [second.categories, second.columns])
    first, second = (fit.predict(TABLE[:3], target="process", seed=1) for fit in (found, expected))
    np.testing.assert_array_equal([first.mean, first.sd], [second.mean, second.sd])


@pytest.mark.parametrize("name", MODELS)
def test_an_approximate_fit_loads_as_it_was(name, tmp_path):
    (fit := tables.laplace(model_of(name), 5)).save(tmp_path / "a")
    nsgp.load(tmp_path / "a").save(tmp_path / "b")
    assert_same_fit(nsgp.load(tmp_path / "b"), fit)


@pytest.mark.parametrize("name", MODELS)
def test_a_run_goes_on_as_if_it_had_not_stopped(name, saved, tmp_path):
    (fit, path), whole = saved(name), tables.sample(model_of(name), 7, **SHORT)
    assert_same_fit(nsgp.load(path), fit)
    assert_same_fit(nsgp.load(path).extend(3, progress=False, workers=1), whole)
    copy = shutil.copy(path, tmp_path)
    assert_same_fit(nsgp.resume(copy, 7, progress=False, workers=1), whole)
    assert_same_fit(nsgp.load(copy), whole)


def test_each_walker_keeps_its_own_latent_values(tmp_path):
    model, options = model_of("censored"), {"samplers": nsgp.Ensemble(), **SHORT}
    tables.sample(model, 2, path=tmp_path / "a", **options)
    resumed = nsgp.resume(tmp_path / "a", 3, progress=False, workers=1)
    tables.assert_same_draws(resumed, tables.sample(model, 3, **options))


def test_a_run_that_stopped_in_warm_up_is_resumed(saved, tmp_path, monkeypatch):
    whole, advance = saved("counts")[0], Sweeper.advance

    def interrupted(self, state, draws, seconds):
        if state["sweeps"] >= 3:
            raise KeyboardInterrupt
        return advance(self, state, draws, 0)

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setattr(Sweeper, "advance", interrupted)
        tables.sample(model_of("counts"), 4, path=tmp_path / "a", **SHORT)
    assert nsgp.load(tmp_path / "a").draws["latent"].shape == (1, 0, len(TABLE))
    assert_same_fit(nsgp.resume(tmp_path / "a", progress=False, workers=1), whole)


def changing(group, *path, to):
    return lambda file: edits.change(file, group, path, to)


def without(group, *path):
    def remove(file):
        holder, key = edits.place(tree := edits.read_json(file, group), path[:-1])
        holder[key]["dict"] = [pair for pair in holder[key]["dict"] if pair[0] != path[-1]]
        edits.write_json(file, group, tree)

    return remove


def latent(change):
    return lambda file: edits.replace(file, "draws/latent", change(file["draws/latent"][...]))


STATE, DRAWS = ("run", "chains", 0, "state", "latent"), ("run", "chains", 0, "draws", "latent")
FAMILY = ("model", "specification", "family")


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("categories", without(*FAMILY), "lacks 'family'"),
        ("categories", changing(*FAMILY, to=3), "must be a Family"),
        ("student", changing(*FAMILY, to=None), "holds draws of"),
        ("counts", changing(*FAMILY, "call", 0, 0, to="days"), "no column 'days'"),
        ("categories", without("model", "memory", "family.failure"), "categories"),
        ("categories", changing("model", "memory", "family.failure", to="present"), "categories"),
        ("counts", changing("data", "columns", 2, "values", to=lambda x: x + 0.5), "whole number"),
        ("counts", changing("data", "columns", 3, "values", to=lambda x: 0 * x), "positive"),
        ("censored", changing("data", "columns", 3, "values", to=lambda x: 0 * x), "contradict"),
        ("counts", lambda file: file.pop("draws/latent"), "lacks its latent values"),
        ("counts", lambda file: file.pop("draws/family.dispersion"), "holds draws of"),
        ("counts", latent(lambda x: x[..., 1:]), "holds draws of"),
        ("counts", latent(lambda x: x[:, 1:]), "equal numbers"),
        ("counts", latent(lambda x: x * np.nan), "not finite"),
        ("counts", latent(lambda x: x + 1e200), "absurdly large"),
        ("student", latent(np.negative), "not positive"),
        ("censored", latent(lambda x: x + 0.01), "contradict"),
        ("censored", changing(*DRAWS, to=lambda x: x + 0.01), "contradict"),
        ("counts", without(*DRAWS), "lacks 'latent'"),
        ("counts", without(*STATE), "lacks 'latent'"),
        ("counts", changing(*STATE, "white", to=lambda x: x[:, 1:]), "shape"),
        ("counts", changing(*STATE, "white", to=lambda x: x + 1e200), "absurdly large"),
        ("counts", changing(*STATE, "step", to=5e-324), "latent step"),
        ("counts", without("run", "laplace", "rows"), "lacks 'rows'"),
        ("counts", changing("run", "laplace", "rows", to=lambda x: x[1:]), "shape"),
        ("counts", changing("run", "laplace", "rows", to=np.negative), "negative spread"),
        ("counts", without("run", "laplace", "trend"), "lacks 'trend'"),
        ("counts", without("run", "laplace", "coupling"), "lacks 'coupling'"),
        ("counts", changing("run", "laplace", "trend", to=lambda x: x[1:]), "shape"),
        ("counts", changing("run", "laplace", "coupling", to=lambda x: x * np.nan), "not finite"),
    ],
)
def test_damage_is_refused(name, damage, cause, saved, tmp_path):
    with h5py.File(path := shutil.copy(saved(name)[1], tmp_path), "r+") as file:
        damage(file)
    with pytest.raises(nsgp.FileFormatError) as caught:
        nsgp.load(path)
    assert cause in str(caught.value).replace(path, "")
