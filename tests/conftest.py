import os
from pathlib import Path

import pytest

import dolfinbv.pde  # noqa: F401  (the pip wheel of DOLFINx needs MPI loaded first)

os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def profiles():
    """Other people's measurements, which are not part of this repository."""
    default = Path(__file__).parents[2] / "shared" / "data" / "profiles"
    folder = Path(os.environ.get("DOLFINBV_PROFILES", default))
    if not folder.is_dir():
        pytest.skip("the measured profiles are not here; DOLFINBV_PROFILES names their folder")
    return folder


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
