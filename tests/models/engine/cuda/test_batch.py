"""Independent points as one batch on the GPU."""

import multiprocessing
import os
import runpy
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest

from firmfit.errors import InputError, ModelError
from firmfit.estimation.workers import Failure, SerialRunner
from firmfit.models.engine import accuracy, device
from firmfit.pipeline.batches import BatchRunner, in_batches
from firmfit.pipeline.runtime import start_runtime

BENCHMARKS = Path(__file__).parents[4] / "benchmarks"


def benchmark(name):
    return runpy.run_path(str(BENCHMARKS / name))


def small(study, count):
    function, points = benchmark("gpu.py")["nearby_points"](study, "coarse", count)
    return replace(function, simulation=replace(function.simulation, firm_years=2000)), points


def echo(point):
    """As many round trips to the device as the point says."""
    value = np.array([point["trips"]])
    with device.using("cuda"):
        for _ in range(int(point["trips"])):
            [value] = device.read(device.current().put(value) + 1)
    return value


def test_a_batch_gives_each_point_what_it_gets_alone(gpu):
    function, points = small("lei2023", 4)
    points[1] = points[1] | {"rho": 2.0}
    alone = dict(SerialRunner().run(function, points))
    assert isinstance(alone[1], Failure) and len(set(alone.values())) == 4
    assert dict(BatchRunner(3).run(function, points)) == alone


def test_the_longest_solve_leaves_sixteen_points_under_thirty_synchronisations_each(cupy):
    """A batch waits as often as its slowest point, so two points show what sixteen need."""
    function, points = small("hennessy2007", 2)
    with device.using("cuda"):
        cupy.usage.reset()
    together = dict(BatchRunner().run(function, points))
    assert cupy.usage.synchronisations < 30 * 16 / 2
    for position, moments in SerialRunner().run(replace(function, device="cpu"), points):
        assert together[position] == pytest.approx(moments, rel=1e-6, abs=1e-9)


def test_a_batch_waits_as_often_as_its_slowest_point(cupy):
    with device.using("cuda"):
        cupy.usage.reset()
    outcomes = list(BatchRunner().run(echo, [{"trips": n} for n in (7, 2, 5)]))
    assert outcomes == [(1, (4,)), (2, (10,)), (0, (14,))]
    assert cupy.usage.synchronisations == 7 + 1  # and once for what the last point left queued


def test_a_point_keeps_its_own_settings_and_may_wait_in_a_cached_property(gpu):
    class Model:
        @cached_property
        def solved(self):
            return echo({"trips": 1})

    def function(point):
        with accuracy.roughly(point["rough"]):
            return [*Model().solved, accuracy.is_rough()]

    outcomes = dict(BatchRunner().run(function, [{"rough": True}, {"rough": False}]))
    assert outcomes == {0: (2, 1), 1: (2, 0)}


@pytest.mark.parametrize("room", [0, 1, 3])
def test_points_that_do_not_fit_together_take_turns(cupy, room):
    under_way = []

    def function(point):
        under_way.append(point)
        try:
            # As where a failure on the fine grid is only a warning.
            with suppress(*[Exception] * bool(room)), device.using("cuda"):
                if len(under_way) > room:
                    raise cupy.cuda.memory.OutOfMemoryError
                return echo(point)
            return [-1.0]
        finally:
            under_way.remove(point)

    outcomes = BatchRunner().run(function, [{"trips": n} for n in range(1, 9)])
    if room:
        assert dict(outcomes) == {n: (2 * n + 2,) for n in range(8)}
    else:
        with pytest.raises(InputError, match="GPU has run out of memory"):
            list(outcomes)


def test_an_error_ends_the_other_points(gpu):
    ended = []

    def function(point):
        try:
            echo(point)
            raise InputError("a mistake")
        finally:
            ended.append(point["trips"])

    with pytest.raises(InputError, match="a mistake"):
        list(BatchRunner().run(function, [{"trips": n} for n in (9, 2, 8)]))
    assert ended == [2, 9, 8]


def test_what_points_share_is_prepared_once_and_first(gpu):
    calls = []

    def function(point):
        calls.append("point")
        raise ModelError("no solution")

    function.prepare = lambda: calls.append("prepare")
    assert len(list(BatchRunner().run(function, [{}, {}]))) == 2
    assert calls == ["prepare", "point", "point"]


@pytest.mark.parametrize("size", ["0", "many", "-1", ""])
def test_a_bad_batch_size_is_refused(monkeypatch, size):
    monkeypatch.setenv("FIRMFIT_GPU_BATCH", size)
    with pytest.raises(InputError, match="FIRMFIT_GPU_BATCH must be a whole number"):
        in_batches(SerialRunner(), 1)


def test_workers_take_the_gpus_in_turn(cupy, monkeypatch, tmp_path):
    """Real processes, each with a stand-in that has two GPUs."""
    monkeypatch.setenv("STAND_IN_GPUS", "2")
    meeting = str(tmp_path)

    def where(point):
        import time

        import cupy

        Path(meeting, str(os.getpid())).touch()
        while len(list(Path(meeting).iterdir())) < 2:  # so that neither worker takes both batches
            time.sleep(0.01)
        return [point["n"], cupy.cuda.Device().id, multiprocessing.parent_process() is not None]

    with start_runtime("cuda", 2, None, None, False) as runtime:
        outcomes = dict(runtime.runner.run(where, [{"n": n} for n in range(3)]))
    number, gpu, is_worker = zip(*(outcomes[n] for n in range(3)), strict=True)
    assert number == (0, 1, 2) and all(is_worker)
    assert gpu in [(0, 0, 1), (1, 1, 0)]


def test_the_report(cupy, monkeypatch, capsys, tmp_path):
    main, report = benchmark("gpu.py")["main"], tmp_path / "report.md"
    arguments = ["bond2009", "--points=2", f"--out={report}"]
    monkeypatch.setitem(main.__globals__, "hardware_tests", lambda: (["3 passed"], True))
    assert main(arguments) == 0
    assert all(x in report.read_text() for x in ("stand-in", "3 passed", "| yes |", "Every check"))
    assert main(["no_such_study", *arguments[1:]]) == 1
    assert "| no_such_study | InputError" in report.read_text() and "FAILED" in report.read_text()
    report.unlink()
    capsys.readouterr()
    monkeypatch.setattr(cupy.cuda.runtime, "getDeviceCount", lambda: 0)
    assert main(arguments) == 0 and not report.exists()
    assert capsys.readouterr().out.startswith("Skipped, and nothing was measured: CUDA finds no")


@pytest.mark.parametrize(("gap", "passes"), [(9e-7, True), (2e-6, False), (np.nan, False)])
def test_a_single_gap_above_the_tolerance_fails_and_is_shown(monkeypatch, gap, passes):
    compare, on_gpu = benchmark("gpu.py")["compare"], [[1.0, 2.0], [1.0 + gap, 2.0], [1.0, 2.0]]

    def evaluate(runner, function, points):
        return on_gpu if function.device == "cuda" else [[1.0, 2.0]] * 3

    monkeypatch.setitem(compare.__globals__, "evaluate", evaluate)
    row, passed = compare("bond2009", "fast", 3)
    assert passed == passes
    assert f"| {int(not passes)} | 0.0e+00, {gap:.1e}, 0.0e+00 |" in row


def test_the_counts(cupy, capsys):
    assert benchmark("gpu_counts.py")["main"](["bond2009", "--points=2"]) == 0
    alone, together = (row.split("|") for row in capsys.readouterr().out.splitlines()[-2:])
    assert alone[3:5] == together[3:5] and float(together[5]) < 0.6 * float(alone[5])
