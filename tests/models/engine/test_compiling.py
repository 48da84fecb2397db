"""Kernels compile ahead of their use, and run where numba can store nothing."""

import os
import subprocess
import sys

from firmfit.models.engine.cpu import ahead, continuous
from firmfit.models.lei2023 import Model

PROGRAM = """
from firmfit.models.engine.compiling import kernel

@kernel()
def double(x):
    return 2 * x

@kernel()
def triple(x):
    return 3 * x

print(double(21))
"""


def test_a_read_only_install_compiles_anew_and_says_so_once(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    # Permissions do not stop root, but no one can make a folder where a file is.
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    folders = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    command = [sys.executable, tmp_path / "program.py"]
    ran = subprocess.run(command, env=os.environ | folders, capture_output=True, text=True)
    assert ran.stdout == "42\n", ran.stderr
    assert ran.stderr.count("compiled anew") == 1


def test_compiling_ahead_gives_the_signature_that_a_model_needs():
    kernels = continuous._local_search, continuous._refine_between_lines
    Model(rho=0.8, sigma=0.12, psi0=0.1, eta1=0.06, s=0.4, grid="coarse").economy()
    needed = [list(kernel.signatures) for kernel in kernels]
    ahead.compile_local_search()
    ahead.compile_grid_search()
    assert [kernel.signatures for kernel in kernels] == needed
