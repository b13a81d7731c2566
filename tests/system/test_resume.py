import errno
import os
import random
import signal
import subprocess
import sys
import threading
import time

import mzloom
import polars as pl
import pytest
from mzloom.cli import execute
from mzloom.engine.memory import Budget, Needs, parse_memory
from mzloom.workflows import cohort as workflow
from simulated import assert_same_tables


def command(cohort, out):
    return [
        "run",
        str(cohort.folder),
        "--ids",
        str(cohort.folder),
        "--design",
        str(cohort.design),
        "-o",
        str(out),
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
def test_ctrl_c_ends_native_code_that_never_returns():
    endless = "lambda _: sum(itertools.chain(map(os.write, [1], [b'\\n']), itertools.repeat(0)))"
    program = f"import itertools, os, mzloom.cli as cli; cli.execute = {endless}; cli.main()"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "Repeat the command to resume" in said


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
@pytest.mark.slow
def test_kills_and_interrupts_at_any_stage_change_nothing(cohort, identified, tmp_path):
    chance = random.Random(0)
    for stages, how in [
        (1, signal.SIGKILL),
        (3, signal.SIGINT),
        (6, signal.SIGKILL),
        (11, signal.SIGKILL),
        (17, signal.SIGKILL),
    ]:
        arguments = [sys.executable, "-m", "mzloom", *command(cohort, tmp_path)]
        with subprocess.Popen(
            arguments, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
        ) as process:
            for _ in range(stages + 1):
                process.stderr.readline()
            time.sleep(chance.uniform(0, 0.03))
            process.send_signal(how)
            assert b"Traceback" not in process.stderr.read()
    assert_same_tables(
        identified, mzloom.run(cohort.folder, tmp_path, ids=cohort.folder, design=cohort.design)
    )
    assert not list(tmp_path.glob("mzloom-cache/entries/partial-*"))


@pytest.mark.parametrize("writes", [3, 40, 85])
@pytest.mark.slow
def test_a_full_disk_is_reported_and_the_same_command_goes_on(
    cohort, identified, tmp_path, monkeypatch, capsys, writes
):
    left = [writes]

    def until_full(write):
        def limited(table, path, **options):
            left[0] -= 1
            if left[0] < 0:
                path.write_bytes(b"PAR1")
                raise OSError(errno.ENOSPC, "No space left on device")
            write(table, path, **options)

        return limited

    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", dict(os.environ))
        for name in ("write_parquet", "write_ipc_stream"):
            patch.setattr(pl.DataFrame, name, until_full(getattr(pl.DataFrame, name)))
        assert execute(command(cohort, tmp_path)) == 2
    assert "No space left on device" in capsys.readouterr().err
    assert_same_tables(
        identified, mzloom.run(cohort.folder, tmp_path, ids=cohort.folder, design=cohort.design)
    )


@pytest.mark.slow
def test_growing_and_shrinking_give_the_tables_of_a_fresh_run(cohort, tmp_path):
    def run(names, out):
        return mzloom.run(
            cohort.files(*names),
            tmp_path / out,
            ids=[cohort.folder / f"{name}.psms.csv" for name in names],
            overwrite=True,
        )

    run(["a2", "b1"], "grown")
    assert_same_tables(run(["a1", "a2", "b1"], "grown"), run(["a1", "a2", "b1"], "three"))
    assert_same_tables(run(["a1", "b1"], "grown"), run(["a1", "b1"], "two"))


def test_a_finished_command_does_nothing_unless_a_table_was_touched(
    cohort, result, tmp_path, monkeypatch
):
    calls, start = [], workflow.start_engine
    monkeypatch.setattr(workflow, "start_engine", lambda *args: calls.append(1) or start(*args))
    for threads in (1, 2):
        mzloom.run(cohort.folder, tmp_path, design=cohort.design, threads=threads)
    assert len(calls) == 1
    next((tmp_path / "peaks.parquet").iterdir()).write_bytes(b"damaged")
    assert_same_tables(result, mzloom.run(cohort.folder, tmp_path, design=cohort.design))


def test_a_failed_run_with_results_is_left_out(cohort, tmp_path):
    (tmp_path / "b1.mzML").write_text("<mzML>")
    ids = [cohort.folder / f"{run}.psms.csv" for run in ("a1", "a2", "b1")]
    with pytest.warns(UserWarning, match="Run b1 was left out"):
        result = mzloom.run(
            [*cohort.files("a1", "a2"), tmp_path / "b1.mzML"], tmp_path / "out", ids=ids
        )
    assert result.wide("proteins").columns == ["protein_group", "a1", "a2"]
    assert result.dropped_psms.select("reason", "psms").collect().rows() == [
        ("its run failed", len(cohort.psms("b1")))
    ]


def test_the_budget_sets_the_runs_in_flight_and_the_slices():
    assert [parse_memory(text) for text in ("8GB", "1.5 g", "512MiB", 10**9)] == pytest.approx(
        [8e9, 1.5e9, 2**29, 1e9]
    )
    with pytest.raises(mzloom.InputError, match="8GB"):
        parse_memory("8")
    small, large = (Budget(8, memory, Needs(600e6, 0)) for memory in (0.5e9, 16e9))
    assert (
        small.tasks_in_flight,
        Budget(8, 2e9, small.needs).tasks_in_flight,
        large.tasks_in_flight,
    ) == (1, 2, 8)
    assert small.rows < large.rows


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_cluster_gives_the_same_tables_though_a_worker_is_killed(cohort, identified, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, silence_logs=50, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        victim, killed = next(iter(cluster.workers.values())).pid, threading.Event()

        def kill_midway():
            while not list(tmp_path.glob("a/mzloom-cache/entries/detect_run-*")):
                time.sleep(0.005)
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            killed.set()

        threading.Thread(target=kill_midway, daemon=True).start()
        for out, scheduler in (("a", cluster.scheduler_address), ("b", client)):
            client.wait_for_workers(2)
            result = mzloom.run(
                cohort.folder,
                tmp_path / out,
                ids=cohort.folder,
                design=cohort.design,
                scheduler=scheduler,
            )
            assert killed.is_set()
            assert_same_tables(identified, result)
        assert cluster.scheduler.n_tasks > 60
