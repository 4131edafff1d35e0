import os
import socket

import pytest
from run_cases import ALL, assert_same, cohort

import ibm
from ibm.experiment import cluster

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
