"""The same results wherever the work runs."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import tables
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import nsgp
from nsgp.parallel import Pool
from nsgp.results import forecaster
from nsgp.threads import openmp_threads


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    threads = {"OMP_NUM_THREADS": "4", "OPENBLAS_NUM_THREADS": "4"}
    with LocalCluster(n_workers=2, env=threads, **options) as cluster, Client(cluster) as client:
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

    def threads(_):
        blas = [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]
        return max(nsgp.build_info()["threads"], *blas)

    with Pool(None, client) as pool:
        assert [count for _, count in pool.map(threads, [()] * 4)] == [1] * 4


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
