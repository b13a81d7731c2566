"""Dask workers that join late, and a scheduler that goes away. Everything is on loopback."""

import math
import operator
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import polars as pl
import pytest
from mzloom.engine.dask_cluster import connected
from mzloom.engine.executor import Observer
from mzloom.errors import InputError

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")


@pytest.fixture
def client():
    """Of a scheduler without workers, as while a batch system's jobs wait in its queue."""
    with (
        # Closing the cluster would wait half a minute for a scheduler that is gone.
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(
            n_workers=0,
            threads_per_worker=1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    """A worker in this process would set its thread limit for the later tests."""
    monkeypatch.setenv("POLARS_MAX_THREADS", str(pl.thread_pool_size()))


@contextmanager
def worker_process(client, **environment):
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
    command += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
    command += ["--dashboard-address=127.0.0.1:0"]
    inherited = {name: value for name, value in os.environ.items() if name != "POLARS_MAX_THREADS"}
    with subprocess.Popen(
        command, env=inherited | environment, stderr=subprocess.DEVNULL
    ) as worker:
        try:
            yield
        finally:
            worker.kill()


def test_a_late_worker_does_the_work_with_its_own_number_of_threads(client, tmp_path):
    observer, said = Observer(), []
    observer.inform = said.append
    with connected(client, tmp_path, observer) as cluster, worker_process(client):
        assert "no workers yet" in said[0]
        assert cluster.map(operator.call, [pl.thread_pool_size], lambda: None) == [1]
        with pytest.raises(FileNotFoundError):
            cluster.map(os.stat, [tmp_path / "missing"], lambda: None)
    assert not list(tmp_path.iterdir())


def test_a_late_worker_without_mzloom_is_named(client, tmp_path):
    (tmp_path / "mzloom.py").write_text("raise ModuleNotFoundError")
    with (
        connected(client, tmp_path, Observer()) as cluster,
        worker_process(client, PYTHONPATH=str(tmp_path)),
        pytest.raises(InputError, match=r"workers tcp://127\.0\.0\.1:\d+ lack mzloom"),
    ):
        cluster.map(math.sqrt, [4], lambda: None)


def test_another_version_or_file_system_is_refused(client, tmp_path, monkeypatch):
    with connected(client, tmp_path, Observer()) as cluster:
        client.cluster.scale(1)
        assert cluster.map(math.sqrt, [4, 9], lambda: None) == [2, 3]
        next(tmp_path.iterdir()).unlink()
        with pytest.raises(InputError, match="cannot see"):
            cluster.map(math.sqrt, [4], lambda: None)
    monkeypatch.setattr("mzloom.__version__", "0.0")
    with pytest.raises(InputError, match="lack mzloom"), connected(client, tmp_path, Observer()):
        pytest.fail("the work was started")


@pytest.mark.slow
def test_a_lost_scheduler_gives_no_results(client, tmp_path):
    scheduler, finished = client.cluster.scheduler, []

    def close_once_tasks_wait():
        while not scheduler.tasks:
            time.sleep(0.01)
        client.cluster.sync(scheduler.close)

    with connected(client, tmp_path, Observer()) as cluster:
        (closing := threading.Thread(target=close_once_tasks_wait, daemon=True)).start()
        for _ in ("during a stage", "before the next"):
            with pytest.raises(InputError, match=r"scheduler went away.*repeat the command"):
                cluster.map(math.sqrt, [4, 9], lambda: finished.append(1))
            closing.join()
    assert finished == []
