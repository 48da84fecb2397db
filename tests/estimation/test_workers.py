"""Local processes and a dask cluster on loopback give the result of one process."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import loky
import pytest

import firmfit
import firmfit.files
from firmfit.errors import ModelError
from firmfit.estimation.workers import PairRunner, SinglePointsHere, run_each, runner


def finished(process):
    stdout, stderr = process.communicate(timeout=180)
    assert process.returncode == 0, stderr
    return json.loads(stdout)


def worker_ids(log, at_least=0):
    deadline = time.monotonic() + 120
    while len(process_ids := set(log.read_text().split())) < at_least:
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return process_ids


@pytest.fixture
def logged(study):
    log = study.parent / "calls"
    log.touch()
    return log, os.environ | {"CALLS": str(log), "PAUSE": "0.03"}


def test_local_workers_even_if_one_is_killed(command, started, logged, uninterrupted):
    log, environment = logged
    process = started([*command, "--workers", "2"], 10, env=environment)
    os.kill(int(min(worker_ids(log, at_least=2))), 9)
    assert finished(process) == uninterrupted


def test_batched_restarts_do_not_depend_on_the_workers(study):
    results = [
        firmfit.estimate(study, published=True, search={"batch": 2}, workers=count).to_dict()
        for count in (1, 3)
    ]
    assert results[0] == results[1]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_a_cluster_even_if_a_worker_is_killed(
    command, started, logged, uninterrupted, tmp_path_factory
):
    log, environment = logged
    port, elsewhere = free_port(), tmp_path_factory.mktemp("another_machine")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    quiet = {"env": environment, "cwd": elsewhere, "stderr": subprocess.DEVNULL}
    dask, address = [sys.executable, "-m", "dask"], f"tcp://127.0.0.1:{port}"
    started([*dask, "scheduler", "--port", str(port), *local], **quiet)
    workers = [
        started([*dask, "worker", address, "--no-nanny", "--nthreads", "1", *local], **quiet)
        for _ in range(2)
    ]
    process = started([*command, "--scheduler", address], 10)
    assert str(workers[0].pid) in worker_ids(log, at_least=2)
    workers[0].kill()
    assert process.poll() is None
    assert finished(process) == uninterrupted


def test_workers_and_a_scheduler_are_not_both_taken(study):
    with pytest.raises(firmfit.InputError, match="not both"):
        firmfit.estimate(study, published=True, workers=2, scheduler="tcp://127.0.0.1:1")


def test_a_worker_with_other_source_is_named(monkeypatch):
    from distributed import LocalCluster

    ours = firmfit.files.code_fingerprint()[:8]
    monkeypatch.setattr(firmfit.files, "code_fingerprint", lambda: "0123456789")  # the worker's
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, processes=False, **local) as cluster,
        runner(scheduler=cluster.scheduler_address) as workers,
        pytest.raises(firmfit.InputError) as refused,
    ):
        list(workers.run(lambda values: [values["a"]], [{"a": 1}]))
    version = f"firmfit {firmfit.__version__}"
    assert (
        f"has {version} (source {ours}), but a worker on {socket.gethostname()} has {version} "
        "(source 01234567)"
    ) in str(refused.value)


@pytest.mark.parametrize(
    ("settings", "bound_to", "asked", "started", "threads"),
    [
        ({}, 64, 100, 100, 1),
        ({}, 64, 4, 4, 16),
        ({}, 6, 8, 6, 1),
        ({"SLURM_CPUS_PER_TASK": "8"}, 64, 2, 2, 4),
        ({"SLURM_CPUS_PER_TASK": "8", "SLURM_CPUS_ON_NODE": "32"}, 64, 16, 8, 1),
        ({"NSLOTS": "8", "NUMBA_NUM_THREADS": "4"}, 64, 2, 2, 2),
    ],
)
def test_workers_keep_to_the_cores_of_their_job(
    settings, bound_to, asked, started, threads, monkeypatch, caplog
):
    monkeypatch.setattr(os, "environ", settings)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(loky, "cpu_count", lambda: bound_to)
    monkeypatch.setattr(loky, "ProcessPoolExecutor", pool := Mock())
    with runner(asked):
        assert pool.call_args.args == (started,)
        assert pool.call_args.kwargs["env"]["NUMBA_NUM_THREADS"] == str(threads)
    assert (f"lowered from {asked} to {started}" in caplog.text) == (started < asked)


def test_only_a_point_that_comes_alone_stays_in_this_process():
    pool = Mock(run=lambda function, points: [(n, "pool") for n in range(len(points))])
    both = SinglePointsHere(pool)

    def outcomes(count):
        return list(dict(both.run(lambda values: [values["a"]], [{"a": 3.0}] * count)).values())

    assert outcomes(1) == [(3.0,)] and outcomes(2) == ["pool", "pool"]
    with ThreadPoolExecutor(1) as other:
        assert other.submit(outcomes, 1).result() == ["pool"]


def test_tasks_come_back_in_order_and_a_failure_is_raised():
    def root(x):
        if x < 0:
            raise ModelError("negative", "no root")
        return {"root": x**0.5}

    with ThreadPoolExecutor(1) as second:
        pair = PairRunner(second)
        assert run_each(pair, root, [1, 4, 9]) == [{"root": n} for n in (1, 2, 3)]
        with pytest.raises(ModelError, match="negative"):
            run_each(pair, root, [1, -4, 9])


@pytest.mark.parametrize("count", [0, 1, 5])
def test_a_pair_of_processes_takes_every_other_point(count):
    def function(values):
        return [values["a"] ** 2, threading.get_ident() == threading.main_thread().ident]

    with ThreadPoolExecutor(1) as second:
        found = dict(PairRunner(second).run(function, [{"a": a} for a in range(count)]))
    assert found == {a: (a * a, a % 2 == 0) for a in range(count)}
