import errno
import os
import signal
import time

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ecolimit as el
from ecolimit.workers import completed
from ibm.engines.execution import Execution

SMALL = {"size": 1, "replicates": 3, "time": 2, "threads": 1}


def test_each_point_is_the_run_that_it_would_be_alone():
    found = el.sweep("logistic-selection", {"a": [0.1, 0.3], "mu": [0.01, -1, 0.05]}, **SMALL)
    alone = el.simulate("logistic-selection", parameters={"a": 0.3, "mu": 0.05}, **SMALL)
    assert found.abundance.dims == ("a", "mu", "replicate", "time", "species")
    assert np.array_equal(found["mean"].sel(a=0.3, mu=0.05), alone["mean"])
    assert found.abundance.sel(mu=-1).isnull().all() and "mutation_variance" in found.error.sel(a=0.1, mu=-1).item()
    table = found.to_dataframe()
    assert list(table)[:6] == ["a", "mu", "replicate", "time", "species", "abundance"]
    assert table.groupby("mu").size().to_dict() == {-1: 2, 0.01: 18, 0.05: 18}


@pytest.mark.parametrize(
    ("arguments", "column", "rows"),
    [
        ("logistic-selection --vary a=0.1:0.3:3 --limit moments --vary time=1,2", "abundance", 15),
        ("logistic-selection --vary size=1,2 --verb validate --limit map --time 1", "gap", 2),
        ("plant-invasion --vary lam_var=0,5 --vary founders=1,2 --verb invade --replicates 500", "probability", 4),
        ("niche-assembly --vary V_r=1,4 --verb assemble", "richness", 3),
        ("two-patch --vary size=5 --time 1 --record-every 1 --replicates 2", "abundance", 4),
    ],
)
def test_every_verb_is_swept_stored_and_rerun(command, arguments, column, rows):
    assert command("sweep", *arguments.split(), "--threads", 1, "--out", "a")[0] == 0
    table = pd.read_csv("a/sweep.csv")
    assert len(table) == rows == table[column].count() and sorted(os.listdir("a"))[-1] == "sweep.png"
    assert command("run", "a", "--threads", 1, "--out", "b")[0] == 0
    assert el.open("a").identical(el.open("b"))


def test_points_come_from_a_table_as_people_save_it(tmp_path):
    (tmp_path / "p.csv").write_text("My sets\r\n\r\nA;Size\r\n0,1;1\r\n0,25;2\r\n", encoding="utf-16", newline="")
    found = el.sweep("logistic-selection", {"r": [1, 2]}, points=tmp_path / "p.csv", limit="moments", time=1, threads=1)
    assert found.a.values.tolist() == [0.1, 0.25] and found.abundance.dims[:2] == ("point", "r")
    assert found.save(tmp_path / "out")


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("", 2, "nothing to vary"),
        ("--vary aa=1,2", 2, "neither a parameter"),
        ("--vary a=1,1", 2, "twice"),
        ("--vary a=0:1:0.1", 2, "COUNT"),
        ("--vary a=0:1:1000 --vary r=0:1:1000", 2, "100,000 points"),
        ("--vary a=0:1:90000", 2, "rows"),
        ("--vary a=1 --verb run --limit map", 2, "does not apply"),
        ("--vary a=1 --verb walk", 2, "verb"),
        ("--vary mu=-1", 1, "Every point failed"),
    ],
)
def test_bad_sweeps(command, arguments, status, words):
    found, _, error = command("sweep", "logistic-selection", *arguments.split())
    assert found == status and words in error


def test_a_stopped_sweep_does_only_what_is_left(tmp_path):
    def stop_halfway(share):
        if share >= 0.5:
            raise KeyboardInterrupt

    vary, shares = {"a": [0.1, 0.2, 0.3, 0.4]}, []
    with pytest.raises(KeyboardInterrupt):
        el.sweep("logistic-selection", vary, checkpoint=tmp_path, progress=stop_halfway, **SMALL)
    with pytest.raises(el.InputError, match="other options"):
        el.sweep("logistic-selection", {"a": [0.1, 0.5]}, checkpoint=tmp_path, resume=True, **SMALL)
    found = el.sweep("logistic-selection", vary, checkpoint=tmp_path, resume=True, progress=shares.append, **SMALL)
    assert shares == [0.75, 1] and found.identical(el.sweep("logistic-selection", vary, **SMALL))


def test_a_full_disk_keeps_the_points_and_the_last_result(command, monkeypatch):
    arguments = "sweep", "logistic-selection", "--vary", "a=0.1,0.2", "--limit", "moments", "--threads", 1, "--out", "o"
    command(*arguments, "--time", 1)
    before, sync = el.open("o"), os.fsync

    def full_for_large_files(file):
        if os.fstat(file).st_size > 15_000:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(file)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_for_large_files)
        status, _, error = command(*arguments, "--overwrite")
    assert status == 1 and "No space left" in error
    assert el.open("o").identical(before) and len(os.listdir("o/checkpoints")) == 2
    assert command(*arguments, "--overwrite", "--resume")[0] == 0 and el.open("o").time[-1] == 10
    assert not os.path.exists("o/checkpoints")


def test_a_job_that_kills_its_process_fails_alone():
    jobs = {k: lambda threads, k=k: os.kill(os.getpid(), signal.SIGKILL) if k == 1 else k for k in range(3)}
    found = dict(completed(jobs, Execution(threads=2)))
    assert isinstance(found.pop(1), Exception) and found == {0: 0, 2: 2}


def test_a_cluster_gives_the_same_bits_though_a_worker_is_killed():
    vary, settings = {"a": np.linspace(0.05, 0.3, 12)}, {"size": 10, "replicates": 4}
    local, killed = el.sweep("logistic-selection", vary, threads=2, **settings), []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        workers = list(client.run(os.getpid).values())

        def kill_one(share):
            if 0.2 < share < 0.9 and not killed:
                os.kill(workers[0], signal.SIGKILL)
                killed.append(time.monotonic())

        assert el.sweep("logistic-selection", vary, client=client, progress=kill_one, **settings).identical(local)
        assert killed and workers[0] not in client.run(os.getpid).values()
        address, settings = cluster.scheduler_address, {"size": 1, "replicates": 9, "time": 2}
        for name in ("logistic-selection", "range-limits"):
            assert el.simulate(name, client=address, **settings).identical(el.simulate(name, **settings))
        failures = set()
        for where in (client, None):
            with pytest.raises(el.RunError, match="passed the cap") as failure:
                el.simulate("logistic-selection", client=where, max_individuals=1200, **settings)
            failures.add(str(failure.value))
        assert len(failures) == 1
