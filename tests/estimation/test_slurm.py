"""The scripts of docs/clusters.md run as printed, with stand-ins for SLURM, all on loopback."""

import json
import os
import re
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import firmfit

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")

PAGE = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text("utf-8")
BLOCKS = re.findall(r"^```\w+\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)

# Of the first 32 jobs, only one ever leaves the queue, and its time is up after 20 evaluations.
# The 33rd starts once the run has said that it has no workers.
SBATCH = """#!/bin/bash
id=1
until mkdir "jobs/$id" 2>/dev/null; do id=$((id + 1)); done
cp "$1" "jobs/$id/script"
case $id in
1) job="bash jobs/1/script & until [ \\$(wc -l <calls) -gt 21 ]; do sleep 0.2; done
    kill -TERM 0" ;;
33) job="until [ \\$(grep -c 'no workers' err) -gt $(grep -c 'no workers' err) ]; do sleep 0.2; done
    exec bash jobs/33/script" ;;
esac
if [ -n "$job" ]; then
    setsid bash -c "$job" >"jobs/$id/out" 2>&1 </dev/null &
    echo $! >"jobs/$id/pid"
fi
echo "Submitted batch job $id"
"""
SCANCEL = """#!/bin/bash
[ ! -e "jobs/$1/pid" ] || { kill -KILL -- "-$(cat "jobs/$1/pid")"; rm "jobs/$1/pid"; }
"""
SITE = {
    "distributed": {"deploy": {"lost-worker-timeout": "500ms"}},
    "jobqueue": {
        "slurm": {
            "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
            "worker-extra-args": [
                *("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
            ],
        }
    },
}


def block_with(text):
    [block] = [block for block in BLOCKS if text in block]
    return block


def write_program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.fixture
def environment(study, monkeypatch):
    """That of a user's folder, with study.toml and moments.json. Each evaluation is logged."""
    monkeypatch.chdir(study.parent)
    means = {"w": 0.7, "x": 1.2, "y": 1.15, "z": 1.3}
    moments = "".join(f'{name} = {{stat = "mean", of = "{name}"}}\n' for name in means)
    text = re.sub(r"\[published\][^\[]*", f"[moments]\n{moments}", study.read_text())
    Path("study.toml").write_text(text)
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(mean, 0.5, 100) for name, mean in means.items()}
    panel = pl.DataFrame({"firm": range(100), "year": 2000, **columns})
    firmfit.moments("study.toml", data=panel, covariance="influence", out=".")
    Path("calls").touch()
    return os.environ | {"CALLS": "calls", "PATH": f"{Path.cwd() / 'bin'}:{os.environ['PATH']}"}


def test_the_recipe_replaces_a_job_that_times_out(environment):
    write_program(Path("bin/sbatch"), SBATCH)
    write_program(Path("bin/scancel"), SCANCEL)
    Path("jobs").mkdir()
    Path("site.yaml").write_text(json.dumps(SITE))
    Path("recipe.py").write_text(block_with("SLURMCluster"))
    environment |= {"DASK_CONFIG": "site.yaml"}
    try:
        with Path("err").open("w") as err:
            command = [sys.executable, "recipe.py"]
            ran = subprocess.run(command, env=environment, stderr=err, timeout=240)
    finally:
        for file in Path("jobs").glob("*/pid"):
            with suppress(ProcessLookupError):
                os.killpg(int(file.read_text()), signal.SIGKILL)
    errors = Path("err").read_text()
    assert ran.returncode == 0, errors
    assert re.search(r"has no workers, and the run has waited 0 min \d+ s", errors)
    assert "#SBATCH -t 04:00:00" in Path("jobs/33/script").read_text()
    by_process = Counter(Path("calls").read_text().split())
    assert sum(count >= 20 for count in by_process.values()) == 2  # the workers of both jobs
    alone = firmfit.estimate(
        "study.toml", moments="moments.json", search={"points": 512, "batch": 4}
    )
    found = json.loads(Path("out/study/estimate.json").read_text())["parameters"]
    assert {name: entry["value"] for name, entry in found.items()} == alone.values


def test_the_script_for_one_node(environment):
    write_program(Path("bin/firmfit"), f'#!/bin/sh\nexec "{sys.executable}" -m firmfit "$@"\n')
    write_program(Path(".venv/bin/activate"), "")
    write_program(Path("job.sh"), block_with("#SBATCH"))
    environment |= {"SLURM_CPUS_PER_TASK": "1"}
    subprocess.run(["./job.sh"], env=environment, check=True, capture_output=True)
    assert json.loads(Path("out/study/estimate.json").read_text())["converged"]
