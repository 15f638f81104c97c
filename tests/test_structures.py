"""Unknowns of varying size: their posterior, their results, their files and their checks."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import edits
import h5py
import numpy as np
import oracles
import pandas as pd
import pytest
import tables
import unknowns
from scipy import stats
from unknowns import Jumps, Stairs, staircase

import nsgp
from nsgp.posterior.structures import unpadded

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
DATA = Path(__file__).parent / "data"
KNOWN = {"sd": 0.4, "nugget": 0.4, "anisotropy": 0.01}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr("nsgp.registry._registered", {})
    unknowns.register()


def table(n=30):
    x, y = (rng := np.random.default_rng(3)).uniform(size=(2, n))
    return pd.DataFrame({"x": x, "y": y, "z": 1.2 * (x > 0.5) + rng.normal(0, 0.5, n)})


def model(level=True, **options):
    return tables.model(table(), **({"mean": Stairs(level)} | options))


def covariance(data):
    n = len(data)
    ranges, ones = np.tile(KNOWN["anisotropy"] * np.eye(2), (n, 1, 1)), np.ones(n)
    fields = nsgp.Fields(ones, KNOWN["sd"] * ones, ones, ranges)
    return oracles.covariance(data[["x", "y"]].to_numpy(), fields, 0.5)


@pytest.mark.parametrize("level", [False, True])
def test_the_posterior_is_that_of_importance_sampling(level):
    data, rng, m = table(), np.random.default_rng(0), model(level, **KNOWN)
    x, values = data.x.to_numpy(), [Jumps().draw(rng) for _ in range(60_000)]
    noise, prior = covariance(data) + 0.16 * np.eye(30), m.priors.get("mean.level")
    centre, noise = (prior.mean, noise + prior.sd**2) if level else (0, noise)
    residuals = data.z.to_numpy() - centre - np.array([staircase(v, x) for v in values])
    weights = np.exp(stats.multivariate_normal(cov=noise).logpdf(residuals))
    weights /= weights.sum()
    fit = tables.sample(m, 2500, warmup=100)
    found, series = fit.summary(), np.array([[len(v), v[:, 1].sum()] for v in values])
    for key, column in zip(("count", "total"), series.T, strict=True):
        row = found.loc[f"mean.jumps.{key}"]
        error = row.sd * math.sqrt(1 / row.ess_bulk + weights @ weights)
        assert abs(row["mean"] - weights @ column) < 4 * error < 0.4


def test_each_draw_has_its_own_fields_density_and_kriging():
    data, new = table(), pd.DataFrame({"x": [0.2, 0.8], "y": 0.5})
    fit = tables.sample(model(**KNOWN), 20)
    jumps, level = fit.draws["mean.jumps"], fit.draws["mean.level"]
    counts = (~np.isnan(jumps[..., 0])).sum(axis=2)
    assert jumps.shape == (2, 20, counts.max(), 2) and counts.min() < counts.max()
    every, fields, means = pd.concat([data, new]), fit.fields(), []
    matrix, prior = covariance(every), fit.model.priors["mean.level"]
    noise = matrix[:30, :30] + 0.16 * np.eye(30)
    for at in np.ndindex(2, 20):
        mean = level[at] + staircase(jumps[at][: counts[at]], every.x.to_numpy())
        np.testing.assert_allclose(fields.mean[at], mean[:30])
        lp = stats.multivariate_normal(mean[:30], noise).logpdf(data.z)
        lp -= ((level[at] - prior.mean) / prior.sd) ** 2 / 2
        assert fit.stats["lp"][at] == pytest.approx(lp)
        means.append(mean[30:] + matrix[30:, :30] @ np.linalg.solve(noise, data.z - mean[:30]))
    np.testing.assert_allclose(fit.predict(new).mean, np.mean(means, axis=0))


@pytest.mark.parametrize("options", [{}, {"level": False, **KNOWN}], ids=["with others", "alone"])
def test_a_run_resumes_exactly_wherever_it_runs(options, tmp_path):
    whole = tables.sample(m := model(**options), 25)
    tables.sample(m, 6, path=tmp_path / "a")
    resumed = nsgp.resume(tmp_path / "a", 25, progress=False, workers=1)
    with ThreadPoolExecutor(2) as pool:
        elsewhere = tables.sample(m, 25, executor=pool, workers=None)
    for other in (resumed, nsgp.load(tmp_path / "a"), elsewhere):
        tables.assert_same_draws(whole, other)
    np.testing.assert_array_equal(resumed.stats["mean.jumps.steps"][0], np.arange(31, 56))


def test_a_run_that_is_stopped_in_its_warm_up_is_saved_and_resumes(tmp_path, monkeypatch):
    whole, step = tables.sample(model(), 5), Jumps.step

    def interrupted(self, target, *rest):
        if target.iteration == 20:
            raise KeyboardInterrupt
        return step(self, target, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Jumps, "step", interrupted)
        stopped = tables.sample(model(), 5, path=tmp_path / "a")
    assert not stopped.complete and stopped.draws["mean.jumps"].shape == (2, 0, 0, 2)
    tables.assert_same_draws(whole, nsgp.resume(tmp_path / "a", progress=False, workers=1))


def test_two_structures_and_one_that_children_share():
    shared = nsgp.Componentwise(Stairs(), angle="constant", shared=["jumps"])
    fit = tables.sample(model(anisotropy=shared), 10, warmup=20)
    assert fit.model.plan().structures == ("mean.jumps", "anisotropy.eigenvalues.jumps")
    assert {"mean.jumps.count", "anisotropy.eigenvalues.jumps.total"} < set(fit.summary().index)


def test_a_structure_reaches_the_basis_of_latent_weights():
    class Sloping(Stairs):
        def parameters(self, context):
            weights = nsgp.Parameter(nsgp.Normal(), 2, latent=True)
            return {
                "jumps": Jumps(),
                "weights": weights,
                "scale": nsgp.Parameter(nsgp.HalfNormal()),
            }

        def basis(self, values, sites, name):
            return values["scale"] * sites.coords * (1 + len(values["jumps"]))

        def evaluate(self, values, sites):
            return self.basis(values, sites, "weights") @ values["weights"]

    assert np.isfinite(tables.sample(model(mean=Sloping(), **KNOWN), 3, warmup=3).stats["lp"]).all()


def test_results_show_the_summaries():
    fit = tables.sample(model(), 40)
    assert "mean.jumps ~ Jumps" in " ".join(repr(fit.model).split())
    assert "Its own sampler: mean.jumps" in repr(fit.model.plan())
    assert "mean.jumps.count" in repr(fit) and "mean.jumps.count" in fit.describe()
    totals = np.nansum(fit.draws["mean.jumps"][..., 1], axis=2)
    exported = fit.to_arviz()
    np.testing.assert_allclose(exported.posterior["mean.jumps.total"], totals)
    assert exported.latent["mean.jumps"].shape == fit.draws["mean.jumps"].shape
    np.testing.assert_allclose(
        nsgp.plot.trace(fit, "mean.jumps.total").lines[1].get_ydata(), totals[1]
    )
    assert np.isfinite(fit.loo().scores).all()
    folds = nsgp.cross_validate(fit.model, 2, draws=5, warmup=5, seed=1, progress=False, workers=1)
    assert np.isfinite(folds.scores).all()


def test_a_certain_jump_of_unsure_height_is_not_described_as_no_variation():
    m = tables.model(table(), **KNOWN | {"mean": 0, "sd": Stairs(False)})
    jumps = np.random.default_rng(0).normal(0.5, [0, 1], (1, 40, 1, 2))
    jumps[0, :10] = np.nan
    assert (
        "differs between places in 75% of draws" in nsgp.Fit(m, {"sd.jumps": jumps}, {}).describe()
    )


def test_a_count_that_is_certain_raises_no_alarm_but_chains_that_differ_do():
    fit = tables.sample(model(False, **KNOWN), 2)
    jumps = np.full((2, 400, 2, 2), np.nan)
    jumps[:, :, 0] = np.random.default_rng(0).uniform(size=(2, 400, 2))
    assert nsgp.Fit(fit.model, {"mean.jumps": jumps}, {}).diagnose() == []
    jumps[1, :, 1] = [0.5, 0.0]
    found = nsgp.Fit(fit.model, {"mean.jumps": jumps}, {}).diagnose()
    assert "R-hat is above 1.01 for mean.jumps.count" in found[0] and "tempering" not in found[0]


def test_given_values_start_a_chain_and_shape_a_simulation():
    m, jumps = model(False, **KNOWN), [[0.5, 9.0]] * 5
    first = tables.sample(m, 1, warmup=0, initial={"mean.jumps": jumps})
    assert first.summary().loc["mean.jumps.count", "mean"] >= 4
    data = m.simulate({"mean.jumps": jumps}, seed=1)
    np.testing.assert_allclose(data.z, 45 * (data.x > 0.5), atol=2.5)
    counts = [len(m.simulate(seed=i).attrs["parameters"]["mean.jumps"]) for i in range(100)]
    assert abs(np.mean(counts) - unknowns.RATE) < 0.4


class Clashing(Stairs):
    def parameters(self, context):
        return {"value": Jumps(), "count": nsgp.Parameter(nsgp.Normal())}

    def evaluate(self, values, sites):
        return np.zeros(len(sites))


class Fickle(Jumps):
    def step(self, target, value, state, rng):
        state["stats"] = {"ab"[target.iteration % 2]: 1.0}
        return value


def holding(structure):
    return type("Faulty", (Stairs,), {"structure": structure})()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: model(mean=Clashing()), "mean.count names both an unknown and a structure's"),
        (lambda: tables.sample(model(mean=holding(Fickle))), "must report 'a' every time"),
        (lambda: model().approximate(), "rules out a Laplace approximation. Use model.sample"),
        (lambda: model().log_posterior(), "rules out a density over one vector"),
        (lambda: model().plan(tempering=2), "rules out tempering"),
        (lambda: model().plan("ensemble"), "rules out tempering and ensembles"),
        (lambda: model(family="student_t"), "rules out a family"),
        (lambda: model().plan({"mean.jumps": "slice"}), "has a sampler of its own"),
        (lambda: model(False, **KNOWN).plan("slice"), "Nothing else is unknown"),
        (lambda: model().sample(initial={"mean.jumps": [[2, 0]]}), "impossible: a place is not"),
        (lambda: model().sample(initial={"mean.jumps": [0.5]}), r"shape \(rows, 2\), not \(1,\)"),
        (lambda: model().simulate({"mean.jumps": [[0.5, np.nan]]}), "must be finite"),
        (lambda: nsgp.Fit(model(), {"sd": np.ones((1, 9))}, {}).predict(), "lack mean.jumps"),
    ],
)
def test_what_cannot_be_done_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_released_file_opens_and_goes_on():
    tables.assert_goes_on_as_released(DATA / "format7.h5")


def gap(draws):
    draws[0, 0], draws[0, 0, -1] = np.nan, 0.5
    return draws


STATE = ("chains", 0, "state", "structures")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda f: f.pop("draws/mean.jumps"), "Has a plugin changed"),
        (lambda f: edits.replace(f, (k := "draws/mean.jumps"), f[k][..., :1]), "Has a plugin"),
        (lambda f: edits.replace(f, (k := "draws/mean.jumps"), f[k][...] + 1), "a place is not"),
        (lambda f: edits.replace(f, (k := "draws/mean.jumps"), gap(f[k][...])), "must be finite"),
        (lambda f: edits.change(f, "run", STATE, {"dict": []}), "structures are not its model's"),
        (lambda f: edits.change(f, "run", (*STATE, "mean.jumps", "state"), 1), "is not a dict"),
        (
            lambda f: edits.change(f, "run", (*STATE, "mean.jumps", "value"), lambda x: x - 5),
            "a chain's mean.jumps is impossible",
        ),
        (
            lambda f: edits.change(f, "run", ("chains", 0, "draws", "mean.jumps"), lambda x: x + 5),
            "a draw of mean.jumps is impossible",
        ),
    ],
)
def test_a_damaged_structure_is_refused(damage, cause, tmp_path):
    nsgp.load(DATA / "format7.h5").save(path := tmp_path / "a")
    with h5py.File(path, "r+") as file:
        damage(file)
    with pytest.raises(nsgp.FileFormatError, match=cause):
        nsgp.load(path)


def test_padding_is_never_shown_to_a_plugin():
    table = unpadded(np.array([[1.0, 2.0], [np.nan, np.nan]]))
    assert table.tolist() == [[1, 2]] and not table.flags.writeable


def test_a_sound_structure_conforms():
    nsgp.testing.check_process(Stairs())
    nsgp.testing.check_structure(
        model(transform=nsgp.SinhArcsinh(), likelihood=nsgp.NNGP(5)), points=50
    )


class NoJacobian(Jumps):
    def birth_ratio(self, count):
        return math.log(3.0)


class Overconfident(Jumps):
    def step(self, target, value, state, rng):
        greedy = replace(target, log_likelihood=lambda new: 1e3 * target.log_likelihood(new))
        return super().step(greedy, value, state, rng)


class Blind(Jumps):
    def step(self, target, value, state, rng):
        return self.draw(rng)


class Stuck(Jumps):
    def step(self, target, value, state, rng):
        return value


class Unseeded(Jumps):
    def step(self, target, value, state, rng):
        return np.vstack([self.draw(np.random.default_rng()), [np.random.default_rng().random(2)]])


class Unsavable(Jumps):
    def step(self, target, value, state, rng):
        state["rng"] = rng
        return super().step(target, value, state, rng)


class Straying(Jumps):
    def step(self, target, value, state, rng):
        return [[2.0, 0.0]]


class Misreporting(Jumps):
    def step(self, target, value, state, rng):
        state["stats"] = {"log_likelihood": target.log_likelihood(value) + 1}
        return value


@pytest.mark.parametrize(
    ("structure", "cause"),
    [
        (NoJacobian, "does not keep the distribution of its count with the likelihood off"),
        (Overconfident, "does not weigh the likelihood rightly"),
        (Blind, "does not weigh the likelihood rightly"),
        (Stuck, "hardly moves"),
        (Unseeded, "no randomness but rng"),
        (Unsavable, "cannot be saved"),
        (Straying, "a step of mean.jumps is impossible"),
        (Misreporting, "log_likelihood that mean.jumps reports is wrong"),
    ],
)
def test_a_planted_fault_is_found(structure, cause):
    with pytest.raises(AssertionError, match=cause):
        nsgp.testing.check_process(holding(structure), slots=["mean"])
