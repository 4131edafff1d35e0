import logging
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from run_cases import ALL, BUSY, assert_same, cohort

import ibm
from ibm.experiment import cluster, workers
from ibm.model import activity

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def test_dask_gives_the_same_tables_even_if_a_worker_is_killed(small_parts, command):
    options = {"replicates": 150, "record": "events,fish"}
    serial = ibm.run(cohort(), workers=1, **options)
    assert_same(serial, ibm.run(cohort(), workers=2, **options), ALL)
    with distributed.LocalCluster(n_workers=2, **LOOPBACK) as local, distributed.Client(local) as client:
        line = "run cohort.toml --replicates 150 --record events,fish --out a --scheduler"
        assert command(line, local.scheduler_address)[0] == 0
        assert_same(serial, ibm.load("a"), ALL)
        with pytest.raises(ibm.RunError, match="max_fish"):
            ibm.run(cohort(), parameters={"risky": 0.1, "run.max_fish": 100}, scheduler=client)

        victims = list(client.run(os.getpid).values())

        def kill_one(done, total):
            if done > total / 4 and len(victims) == 2:
                psutil.Process(victims.pop()).kill()

        assert_same(serial, ibm.run(cohort(), scheduler=client, progress=kill_one, **options), ALL)
        assert len(victims) == 1
        assert client.status == "running"


def test_a_scheduler_that_goes_away_leaves_a_run_to_resume(small_parts, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as local:

        def stop(done, total):
            if done > 5:
                local.close()

        with pytest.raises(ibm.RunError, match="Dask"):
            ibm.run(cohort(), replicates=200, out="a", scheduler=local.scheduler_address, progress=stop)
    assert 5 < ibm.load("a").info["finished"] < 200
    assert_same(ibm.run("a", resume=True), ibm.run(cohort(), replicates=200))


def test_an_address_with_no_scheduler_is_bad_input(command, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        port = silent.getsockname()[1]
        for address in (f"tcp://127.0.0.1:{port}", f"nonsense://127.0.0.1:{port}"):
            status, _, errors = command("run cohort.toml --scheduler", address)
            assert status == 2
            assert f"no Dask scheduler answers at {address}" in errors
            assert "Traceback" not in errors
    assert not os.path.exists("runs")


def test_a_worker_of_another_release_is_refused():
    with pytest.raises(ibm.RunError, match="install the same release"):
        cluster.simulate_remotely("0.0.0", b"", b"")


@pytest.fixture
def client():
    """Its worker is a thread of this process, and so sees what a test patches."""
    with distributed.Client(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as client:
        yield client


def test_a_worker_of_another_release_is_refused_before_anything_is_written(client, monkeypatch):
    cluster.versions()
    monkeypatch.setattr(cluster, "metadata", SimpleNamespace(version=lambda name: "0.0.1"))
    with pytest.raises(ibm.InputError, match=r"the worker at tcp://127.* has fish-ibm 0\.0\.1"):
        ibm.run(cohort(), out="a", scheduler=client)
    assert not os.path.exists("a")


def test_a_scheduler_file_is_read_and_the_workers_versions_are_recorded(client, command, monkeypatch):
    own, fetch = cluster.versions(), cluster._fetch
    client.write_scheduler_file("dask.json")
    assert command("run cohort.toml --out a --scheduler dask.json")[::2] == (0, "")
    monkeypatch.setattr(cluster, "_fetch", lambda future: (*fetch(future)[:2], own | {"numba": "0.1"}))
    status, _, errors = command("run a --resume --replicates 99 --scheduler dask.json")
    assert (status, errors.count("A Dask worker has numba 0.1")) == (0, 1)
    assert ibm.load("a").info["worker_versions"] == [own, own | {"numba": "0.1"}]
    for file, cause in [("absent.json", "cannot be read"), (Path("cohort.toml"), "is not a file that")]:
        with pytest.raises(ibm.InputError, match=cause):
            ibm.run(cohort(), scheduler=file)


def test_a_slow_block_reports_from_its_worker_and_stops_after_ctrl_c(client, monkeypatch, caplog):
    """Left alone, the block would take hours."""

    def interrupt(record):
        if "the busiest event is events.turning" in record.getMessage():
            raise KeyboardInterrupt

    monkeypatch.setattr(activity, "SECONDS_BETWEEN_LOOKS", 0.05)
    monkeypatch.setattr(workers, "SLOW_SECONDS", 0.1)
    monkeypatch.setattr(logging.getLogger("ibm"), "filters", [interrupt])
    with caplog.at_level(logging.INFO, "ibm"), pytest.raises(KeyboardInterrupt):
        ibm.run(BUSY, scheduler=client)
    (worker,) = client.cluster.workers.values()
    for _ in range(3000):
        if not worker.active_threads:
            break
        time.sleep(0.01)
    assert not worker.active_threads
    assert_same(ibm.run(cohort(), scheduler=client), ibm.run(cohort()))


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt" or not shutil.which("openssl"), reason="needs bash and openssl")
def test_two_jobs_of_the_slurm_recipe_share_a_machine():
    """The stand-ins keep every port on the loopback interface."""
    guide = (Path(__file__).parents[2] / "docs/guides/experiments.md").read_text(encoding="utf-8")
    recipe = (
        guide.partition("```bash\n")[2].partition("```")[0].replace("100000", "40").replace("pond.toml", "$scenario")
    )
    stand_ins = f"""
        scenario="{Path("cohort.toml").absolute()}"
        source() {{ PATH="{Path(sys.executable).parent}:$PATH"; }}
        hostname() {{ echo 127.0.0.1; }}
        srun() {{ exec "$@" --host 127.0.0.1; }}
    """
    jobs = []
    for folder in ("one", "two"):
        os.mkdir(folder)
        jobs.append(subprocess.Popen(["bash", "-c", stand_ins + recipe], cwd=folder, stderr=subprocess.PIPE, text=True))
    logs = [job.communicate(timeout=600)[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0], logs
    assert len({re.search(r"Scheduler at: +(tls://127.0.0.1:\d+)", log)[1] for log in logs}) == 2
    for folder in ("one", "two"):
        assert os.listdir(folder) == ["runs"]
        assert_same(ibm.load(f"{folder}/runs/pond"), ibm.run(cohort()))
