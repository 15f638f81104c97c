"""Saving, loading, and runs that are killed, interrupted or out of disk."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
import tables
from scripts import QUICK_EXIT

import nsgp
from nsgp.mcmc import orchestrator
from nsgp.storage.writer import Writer

pytestmark = pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
HERE = Path(__file__).parent
MODEL = "tables.model(sd=nsgp.KnotGP(4), mean=nsgp.Linear('soil'), likelihood='sgv')"


def start(code, folder):
    return subprocess.Popen(
        [
            sys.executable,
            "-c",
            f"{QUICK_EXIT}import sys; sys.path.append({str(HERE)!r})\nimport nsgp, tables\n{code}",
        ],
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait_for_draws(path, process):
    while not (path.exists() and nsgp.load(path).draws["nugget"].size):
        assert process.poll() is None
        time.sleep(0.2)


def assert_all_end(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    deadline = time.monotonic() + 5
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not list(filter(alive, processes))


@pytest.fixture(scope="module")
def fit():
    return tables.sample(eval(MODEL), 12)


@pytest.fixture
def saved(fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    return tmp_path / "fit.h5"


def test_a_new_process_predicts_identically(fit, saved):
    code = "p = nsgp.load('fit.h5').predict(tables.stations(5, 3), joint=True, seed=1)\n"
    code += "print(p.draws.tolist())"
    found = eval(start(code, saved.parent).communicate()[0])
    np.testing.assert_array_equal(
        found, fit.predict(tables.stations(5, 3), joint=True, seed=1).draws
    )


def test_extending_equals_a_longer_run(fit, saved):
    longer = tables.sample(fit.model, 20)
    tables.assert_same_draws(fit.extend(8, progress=False), longer)
    tables.assert_same_draws(nsgp.resume(saved, 20, progress=False), longer)
    tables.assert_same_draws(nsgp.load(saved), longer)


def test_an_ensemble_resumes(tmp_path):
    options = {"samplers": {"sd": nsgp.Ensemble(4, "de")}, "warmup": 3}
    tables.sample(tables.model(), 3, path=tmp_path / "a", **options)
    tables.assert_same_draws(
        nsgp.resume(tmp_path / "a", 6), tables.sample(tables.model(), 6, **options)
    )


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT], ids=["kill -9", "Ctrl-C"])
def test_a_stopped_run_resumes_with_the_same_draws(fit, tmp_path, how):
    path = tmp_path / "fit.h5"
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += f"print(tables.sample({MODEL}, 100_000, path='fit.h5', workers=2).complete)"
    with start(code, tmp_path) as process:
        try:
            wait_for_draws(path, process)
            workers = psutil.Process(process.pid).children()
            with pytest.raises(FileExistsError, match="another run is writing"):
                nsgp.resume(path)
            (os.kill if how == signal.SIGKILL else os.killpg)(process.pid, how)
            assert process.communicate(timeout=60)[0].strip() == "False" * (how == signal.SIGINT)
        finally:
            process.kill()
    assert len(workers) >= 2
    assert_all_end(workers)
    stopped = nsgp.load(path)
    total = max(stopped._run.progress()) - 30 + 5
    found = nsgp.resume(path, total, progress=False, workers=1)
    tables.assert_same_draws(found, tables.sample(fit.model, total))


def test_a_kill_in_the_middle_of_a_write(fit, saved):
    code = "import os; os.fsync = lambda _: os.kill(os.getpid(), 9)\nnsgp.resume('fit.h5', 20)"
    with start(code, saved.parent) as process:
        assert process.wait() == -9
    tables.assert_same_draws(nsgp.load(saved), fit)
    tables.assert_same_draws(nsgp.resume(saved, 15, progress=False), fit.extend(3, progress=False))


def test_ctrl_c_without_a_path_keeps_the_draws(fit, monkeypatch):
    advance, calls = orchestrator._advance, iter(range(1000))

    def interrupted(recipe, state, draws, seconds):
        if next(calls) == 70:
            raise KeyboardInterrupt
        return advance(recipe, state, draws, 0)

    monkeypatch.setattr(orchestrator, "_advance", interrupted)
    part = tables.sample(fit.model, 12)
    assert not part.complete
    np.testing.assert_array_equal(part.draws["nugget"], fit.draws["nugget"][:, :5])
    tables.assert_same_draws(part.extend(0, progress=False), fit)


def test_a_full_disk(fit, saved):
    code = f"""
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, ({saved.stat().st_size + 3000},) * 2)
try:
    nsgp.resume("fit.h5", 60, progress=False, workers=1)
except OSError as error:
    print(error.fit.draws["nugget"].shape[1], *error.__notes__)
"""
    count, message = start(code, saved.parent).communicate()[0].split(maxsplit=1)
    assert int(count) >= 12
    assert "earlier checkpoint is intact" in message
    tables.assert_same_draws(
        nsgp.resume(saved, progress=False, workers=1), fit.extend(48, progress=False)
    )


def test_nothing_is_overwritten_unasked(fit, saved):
    before = saved.read_bytes()
    for write in (fit.save, lambda path: fit.model.sample(path=path)):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            write(saved)
    with Writer(saved, True), pytest.raises(FileExistsError, match="another run"):
        fit.save(saved, overwrite=True)
    assert saved.read_bytes() == before


def test_bad_files_say_why(saved, tmp_path):
    whole, other = saved.read_bytes(), tmp_path / "other"
    for content, cause in ((whole[: len(whole) // 2], "truncated"), (b"x,y\n1,2", "not an HDF5")):
        other.write_bytes(content)
        with pytest.raises(nsgp.FileFormatError, match=cause):
            nsgp.load(other)
    h5py.File(other, "w").close()
    with pytest.raises(nsgp.FileFormatError, match="not an nsgp fit"):
        nsgp.load(other)
    with h5py.File(saved, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(nsgp.FileFormatError, match="newer"):
        nsgp.load(saved)


@pytest.mark.parametrize("formula", ["I(x.rank())", "I(x * len([1]))", "np.cumsum(x)"])
def test_unknown_functions_in_a_formula_need_trust(tmp_path, formula):
    fit = tables.laplace(tables.model(mean=nsgp.Linear(formula)))
    fit.save(tmp_path / "a")
    with pytest.raises(ValueError, match="trust_formulas=True"):
        nsgp.load(tmp_path / "a")
    tables.assert_same_draws(nsgp.load(tmp_path / "a", trust_formulas=True), fit)


def test_the_index_survives(tmp_path):
    days = pd.date_range("2020-01-01", periods=60, tz="Europe/Paris")
    table = tables.stations().set_axis(pd.MultiIndex.from_arrays([days, ["a", "b"] * 30]))
    tables.laplace(tables.model(table)).save(tmp_path / "a")
    loaded = nsgp.load(tmp_path / "a")
    assert loaded.approximate
    assert loaded.predict().to_frame().index.equals(table.index)


def test_format_1_opens_whole():
    """The expected values were written with the file. Never regenerate either."""
    fit, expected = nsgp.load(HERE / "data/format1.h5"), pd.read_csv(HERE / "data/format1.csv")
    p = fit.predict(expected, predictor=nsgp.LocalKriging(6))  # the default when written
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    assert fit.extend(2, progress=False).draws["nugget"].shape == (2, 12)


def test_format_2_opens_whole():
    """The expected values were written with the file. Never regenerate either."""
    fit, expected = nsgp.load(HERE / "data/format2.h5"), pd.read_csv(HERE / "data/format2.csv")
    p = fit.predict(expected, predictor=nsgp.LocalKriging(6))
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    posterior = fit.model.log_posterior()
    found = [posterior(np.full(posterior.size, u)) for u in expected.u]
    np.testing.assert_allclose(found, expected.log_posterior, rtol=1e-8)
    assert str(fit.model.data.loc["s0", "when"]) == "2024-03-20 00:00:00+01:00"
    assert fit.extend(2, progress=False).draws["sd.weights"].shape == (1, 8, 4)


def test_format_3_opens_whole():
    """The expected values were written with the file. Never regenerate either."""
    fit, expected = nsgp.load(HERE / "data/format3.h5"), pd.read_csv(HERE / "data/format3.csv")
    p = fit.predict(expected, predictor=nsgp.LocalKriging(6))
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    posterior = fit.model.log_posterior()
    found = [posterior(np.full(posterior.size, u)) for u in expected.u]
    np.testing.assert_allclose(found, expected.log_posterior, rtol=1e-8)
    assert "outliers    2 (rows 4, 11)" in repr(fit.model)
    assert fit.extend(2, progress=False).draws["transform.power"].shape == (1, 7)


def test_a_format_3_file_keeps_its_bumps_and_default_priors():
    """The expected values were written with the file. Never regenerate either."""
    path = HERE / "data/format3-multiscale.h5"
    fit, expected = nsgp.load(path), pd.read_csv(path.with_suffix(".csv"))
    p = fit.predict(expected)
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    posterior = fit.model.log_posterior()
    found = [posterior(np.full(posterior.size, u)) for u in expected.u]
    np.testing.assert_allclose(found, expected.log_posterior, rtol=1e-8)
    assert fit.extend(2, progress=False).draws["sd.scales"].shape == (1, 6, 2)


def test_format_4_opens_whole():
    """The expected values were written with the file. Never regenerate either."""
    fit, expected = nsgp.load(HERE / "data/format4.h5"), pd.read_csv(HERE / "data/format4.csv")
    p = fit.predict(expected, predictor=nsgp.LocalKriging(6))
    np.testing.assert_allclose([p.mean, p.sd], expected[["mean", "sd"]].T, rtol=1e-6)
    posterior = fit.model.log_posterior()
    found = [posterior(np.full(posterior.size, u)) for u in expected.u]
    np.testing.assert_allclose(found, expected.log_posterior, rtol=1e-6)
    assert fit.extend(2, progress=False).draws["latent"].shape == (1, 7, 24)


def test_arviz_summarises_and_plots(fit):
    import arviz

    data = fit.to_arviz()
    table = arviz.summary(data, round_to="none")
    assert table.loc["nugget", "mean"] == pytest.approx(fit.draws["nugget"].mean())
    assert arviz.plot_trace(data, var_names=["mean.coefficients"]) is not None
