"""Kernels run where numba can store nothing."""

import os
import subprocess
import sys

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
