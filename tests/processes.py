"""Running Python in other processes, alone or under mpiexec, always with a time-out."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
UNCROWDED = (2, 3) if (os.cpu_count() or 1) > 2 else (2,)
"""Ranks for programs with many messages, each of which waits long if ranks share a core."""


def launcher(ranks):
    search = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return [shutil.which("mpiexec", path=search), "-n", str(ranks)] if ranks else []


@contextlib.contextmanager
def started(*arguments, ranks=0, **variables):
    # Open MPI refuses more ranks than cores unless told; MPICH ignores these.
    crowding = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    environment = os.environ | crowding | {"PYTHONPATH": str(ROOT)} | variables
    with subprocess.Popen(
        [*launcher(ranks), sys.executable, *map(str, arguments)],
        env={name: str(value) for name, value in environment.items()},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def run(*arguments, ranks=0, status=0, **variables):
    """Return standard output and standard error, after checking the exit status."""
    with started(*arguments, ranks=ranks, **variables) as process:
        output, errors = process.communicate(timeout=200)
    assert process.returncode == status, errors
    return output, errors
