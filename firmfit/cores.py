"""How many of a machine's cores this run was given."""

import os

# SLURM (with and without --cpus-per-task), PBS and Grid Engine. Not every site also binds a job
# to its cores, so the system's own count may be that of the whole node.
_JOB_CORES = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS")


def available() -> int:
    """The least that the batch job, the process's affinity and its container's quota allow."""
    from loky import cpu_count

    given = [int(text) for name in _JOB_CORES if (text := os.environ.get(name, "")).isdecimal()]
    return max(1, min([cpu_count(), *given[:1]]))


def threads() -> int:
    """The threads that the run may use in all. NUMBA_NUM_THREADS overrides the count of cores."""
    return int(os.environ.get("NUMBA_NUM_THREADS") or available())
