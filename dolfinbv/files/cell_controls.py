"""Storing a control that is constant on regions, with the mesh that gives it its shape."""

import hashlib
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dolfinbv.fem.cell_control import CellControl
from dolfinbv.fem.tiling import Tiling
from dolfinbv.files.text import check_file

FILE = "regions.npz"


def _digest(arrays: dict[str, np.ndarray]) -> str:
    return hashlib.sha256(b"".join(arrays[name].tobytes() for name in sorted(arrays))).hexdigest()


def _arrays(control: CellControl) -> dict[str, Any]:
    return {
        "points": control.tiling.points.astype("<f8"),
        "cells": control.tiling.corners.astype("<i4"),
        "regions": control.labels.astype("<i4"),
    }


def regions_record(control: CellControl) -> dict[str, Any]:
    """Return the entries of `result.json`. The digest ties them to the arrays in `FILE`."""
    return {
        "levels": control.levels.tolist(),
        "sizes": control.sizes.tolist(),
        "variation": control.variation,
        "cell_type": control.tiling.shape,
        "regions_sha256": _digest(_arrays(control)),
    }


def write_regions(folder: Path, control: CellControl) -> None:
    """Write the mesh, and the region of each cell."""
    np.savez_compressed(folder / FILE, **_arrays(control))


def read_regions(record: dict[str, Any], folder: Path) -> CellControl:
    """Rebuild a control from its record and the file beside it."""
    check_file(folder / FILE, 2**40)
    try:
        with (folder / FILE).open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in ("points", "cells", "regions")}
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError):
        raise ValueError(f"{FILE} beside it is damaged") from None
    if _digest(arrays) != record["regions_sha256"]:
        raise ValueError(f"{FILE} beside it belongs to another result")
    levels, sizes = (np.array(record[name], dtype=float) for name in ("levels", "sizes"))
    if not levels.shape == sizes.shape == (arrays["regions"].max() + 1,):
        raise ValueError("it must have one level and one size for each region")
    tiling = Tiling(record["cell_type"], arrays["points"], arrays["cells"])
    return CellControl(levels, sizes, float(record["variation"]), arrays["regions"], tiling)
