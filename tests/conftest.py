import gc
import os

# Two workers fill two cores, and more threads would only spin. NumPy reads this when it loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

import dolfinbv.fem  # noqa: F401  (the pip wheel of DOLFINx needs MPI loaded first)
from tests.cases import PROFILES

os.environ["MPLBACKEND"] = "Agg"


def pytest_collection_finish():
    gc.freeze()  # Otherwise every full collection walks all that the tests have imported.


@pytest.fixture
def profiles():
    """Other people's measurements, which are not part of this repository."""
    if not PROFILES.is_dir():
        pytest.skip("the measured profiles are not here; DOLFINBV_PROFILES names their folder")
    return PROFILES


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command line in this process; return its status, output and errors."""
    from dolfinbv.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        return exit.value.code, *capsys.readouterr()

    return run
