"""The same results wherever the work runs."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import scripts
import tables
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import nsgp
from nsgp import registry
from nsgp._ext import cpu
from nsgp.machine import threads
from nsgp.machine.parallel import Pool
from nsgp.machine.threads import openmp_threads
from nsgp.predictive import forecaster


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    limits = {"OMP_NUM_THREADS": "4", "OPENBLAS_NUM_THREADS": "4"}
    quiet = {  # Dask's measurements of itself would wake each process 150 times a second
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
    }
    with (
        dask.config.set(quiet),
        LocalCluster(n_workers=2, env=limits, **options) as cluster,
        Client(cluster) as client,
    ):
        # The workers' folder is not the caller's, so a relative path would not be shared.
        client.run(os.chdir, tmp_path_factory.mktemp("elsewhere"))
        yield client


@pytest.fixture(scope="module")
def local():
    return tables.sample(tables.model(sd=nsgp.Linear("elevation"), likelihood="sgv"), 200)


def test_threads_and_processes_after_openmp(local):
    with openmp_threads(2):
        nsgp.NNGP().bind(np.random.default_rng(0).uniform(size=(5000, 2)))
        tables.assert_same_draws(tables.sample(local.model, 200, workers=2), local)
    with ThreadPoolExecutor(2) as executor:
        tables.assert_same_draws(tables.sample(local.model, 200, executor=executor), local)


def test_dask(local, client, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    tables.sample(local.model, 200, executor=client, path="fit.h5")
    tables.assert_same_draws(nsgp.load("fit.h5"), local)
    monkeypatch.setattr(forecaster, "TILE_SITES", 20)
    here, there = (local.predict(draws=10, executor=e).sd for e in (None, client.get_executor()))
    np.testing.assert_array_equal(here, there)
    options = {"method": "laplace", "draws": 10, "seed": 1, "workers": 1, "progress": False}
    here, there = (
        nsgp.cross_validate(local.model, 3, executor=e, **options) for e in (None, client)
    )
    pd.testing.assert_frame_equal(here.pointwise, there.pointwise)

    def counts(_):
        blas = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        return max(nsgp.build_info()["threads"], *blas)

    with Pool(None, client) as pool:
        assert [count for _, count in pool.map(counts, [()] * 4)] == [1] * 4


@pytest.fixture
def register(monkeypatch):
    """Register, for one test, a new subclass that a worker cannot import."""
    monkeypatch.setattr(registry, "_registered", {})
    return lambda name, base, **members: nsgp.register(name)(type(name, (base,), members))


@pytest.mark.filterwarnings("ignore::nsgp.ConvergenceWarning")
@pytest.mark.parametrize("where", ["processes", "threads", "dask"])
def test_registered_names_reach_workers(register, client, where):
    register("level", nsgp.Constant)
    register("walk", nsgp.RandomWalk)
    register("krige", nsgp.ExactKriging)
    register("dense", nsgp.Exact)
    register("unused", nsgp.Constant, unpicklable=threading.Lock())
    model = tables.model(sd="level", anisotropy=nsgp.Axiswise("level"), likelihood="dense")
    options = {"draws": 5, "warmup": 5, "chains": 1, "seed": 1, "progress": False}
    options |= {"samplers": {"sd": "walk"}, "predictor": "krige"}
    with ThreadPoolExecutor(2) as pool:
        executor = {"processes": None, "threads": pool, "dask": client}[where]
        there = nsgp.cross_validate(model, 2, workers=2, executor=executor, **options)
    here = nsgp.cross_validate(model, 2, workers=1, **options)
    pd.testing.assert_frame_equal(here.pointwise, there.pointwise)


def test_a_worker_keeps_no_callers_names(register, client):
    def marks():
        with Pool(None, client) as pool:
            return {mark for _, mark in pool.map(lambda _: nsgp.create("level").mark, [()] * 4)}

    for mark in (1, 2):
        register("level", nsgp.Constant, mark=mark)
        assert marks() == {mark}
    register("level", nsgp.Constant, mark=threading.Lock())
    with pytest.raises(nsgp.PluginError, match=r"'level'.*cannot be sent to a worker.*lock"):
        marks()
    assert not any(client.run(lambda: "level" in set(nsgp.available().name)).values())


def test_workers_within_workers(register):
    register("level", nsgp.Constant, mark=7)

    def outer(_):
        with Pool(None, workers=2) as pool:
            pool.spread(2)
            inner = pool.map(lambda _: (nsgp.create("level").mark, os.getppid()), [()])
            return next(inner)[1] == (7, os.getpid())

    with Pool(None, workers=2) as pool:
        pool.spread(2)
        assert list(pool.map(outer, [()])) == [(0, True)]


def test_a_dask_worker_may_ask_for_workers(local, client):
    options = {"warmup": 30, "seed": 1, "progress": False, "workers": 2}
    draws = client.submit(lambda model: model.sample(200, **options).draws, local.model).result()
    np.testing.assert_array_equal(draws["nugget"], local.draws["nugget"])


def test_a_daemon_may_ask_for_workers(tmp_path):
    script = """
        import multiprocessing, nsgp, tables

        def results(workers):
            options = dict(method="laplace", draws=5, seed=1, progress=False, workers=workers)
            folds = nsgp.cross_validate(tables.model(), 2, **options).pointwise["mean"]
            return [*folds, *tables.sample(tables.model(), 5, workers=workers).draws["sd"].flat]

        if __name__ == "__main__":
            expected = results(1)
            with multiprocessing.get_context("fork").Pool(1) as pool:
                print(pool.apply(results, (2,)) == expected)
    """
    assert scripts.run(tmp_path, script)


def test_workers_end_quietly():
    script = "import nsgp; from tqdm.auto import tqdm\n"
    script += "with nsgp.machine.parallel.Pool(None, workers=2) as pool:\n"
    script += "    pool.spread(2); list(pool.map(lambda _: tqdm(disable=True).close(), [()] * 2))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_build_without_openmp_still_has_workers(monkeypatch):
    monkeypatch.setattr(cpu, "has_openmp", lambda: False)
    monkeypatch.setattr(cpu, "max_threads", lambda: 1)
    monkeypatch.setattr("nsgp.machine.affinity.core_count", lambda: 6)
    monkeypatch.setattr("nsgp.machine.cgroups.cpu_quota", lambda: None)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with openmp_threads(8):
        assert threads.processors() == 6
        monkeypatch.setattr("nsgp.machine.cgroups.cpu_quota", lambda: 3)
        assert threads.processors() == 3
        with threads.limited(1):
            assert threads.processors() == 1
        monkeypatch.setenv("OMP_NUM_THREADS", "4,2")
        with Pool(None) as pool:
            pool.spread(2)
            assert (pool.workers, pool.threads) == (2, 2)
            assert os.getpid() not in dict(pool.map(lambda _: os.getpid(), [()] * 2)).values()


@pytest.mark.parametrize("openmp", [True, False])
def test_large_data_leave_chains_to_threads_only_with_openmp(local, monkeypatch, openmp):
    asked = []
    monkeypatch.setattr(cpu, "has_openmp", lambda: openmp)
    monkeypatch.setattr("nsgp.mcmc.orchestrator._THREADED_SITES", 10)
    monkeypatch.setattr("nsgp.mcmc.orchestrator._WORTH_SPREADING_SECONDS", -1)
    monkeypatch.setattr(Pool, "spread", lambda self, tasks, worthwhile: asked.append(worthwhile))
    tables.sample(local.model, 2, warmup=2, workers=None)
    assert any(asked) != openmp


def test_a_killed_worker_is_survived(local, client):
    pids, killed = client.run(os.getpid), []

    def kill_a_busy_worker():
        while not (busy := [name for name, tasks in client.processing().items() if tasks]):
            time.sleep(0.01)
        os.kill(pids[busy[0]], signal.SIGKILL)
        killed.append(busy[0])

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    tables.assert_same_draws(tables.sample(local.model, 200, executor=client), local)
    assert killed


def test_a_worker_ends_with_its_parent_even_where_the_parents_id_never_changes(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os\nfirst = os.getppid()\nos.getppid = lambda: first"  # as on Windows
    )
    script = """
    from nsgp.machine.parallel import Pool
    pool = Pool(None, workers=2)
    pool.spread(2)
    pid = next(pool.map(lambda _: os.getpid(), [()]))[1]
    print(pid, flush=True)
    os._exit(0)
    """
    # It returns only once the workers, which share the script's output, have closed it.
    worker = scripts.run(tmp_path, script, PYTHONPATH=str(tmp_path))
    assert not psutil.pid_exists(worker) or psutil.Process(worker).status() == psutil.STATUS_ZOMBIE
