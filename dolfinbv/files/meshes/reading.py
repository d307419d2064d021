"""Meshes from Gmsh and XDMF files."""

import contextlib
import io
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dolfinbv._checks import Array, Indices, suggestion
from dolfinbv.fem.boundary import SIDES
from dolfinbv.fem.meshes import mesh_from_arrays, read_xdmf, tagged_facets
from dolfinbv.fem.parallel import Comm, on_root, together
from dolfinbv.files.text import check_file, read_text

MAX_BYTES = 2_000_000_000

# meshio's names, with DOLFINx's name and the order in which DOLFINx wants the vertices.
_CELLS = {
    "vertex": ("point", [0]),
    "line": ("interval", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 3, 2]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass(frozen=True, eq=False)
class _Contents:
    """A mesh file as arrays. `groups` has the facets of each physical group, by number and name."""

    cell_type: str
    cells: Indices
    points: Array
    groups: dict[int | str, Indices] = field(default_factory=dict)


def _parse(path: Path, read: Callable[[Path], Any]) -> Any:
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return read(path)
    except Exception as error:  # meshio raises whatever a damaged file happens to cause.
        cause = f"{type(error).__name__} {error}"
        if "gmsh:physical" in cause:
            cause = "only some of its elements are in physical groups; save it without Mesh.SaveAll"
        raise ValueError(f"{path} is not a readable mesh: {cause}") from None


def _read_gmsh(path: Path) -> Any:
    import meshio

    with path.open("rb") as stream:
        start = stream.read(64)
    if re.match(rb"\$MeshFormat\s+\S+ 1 ", start):  # Binary.
        return meshio.gmsh.read(path)
    with tempfile.TemporaryDirectory() as scratch:
        clean = Path(scratch, "mesh.msh")
        clean.write_text(read_text(path, MAX_BYTES).content.strip() + "\n", "utf-8")
        return meshio.gmsh.read(clean)


def _contents(path: Path, raw: Any) -> _Contents:
    dimension = max((block.dim for block in raw.cells), default=0)
    kinds = sorted({block.type for block in raw.cells if block.dim == dimension})
    if not dimension:
        raise ValueError(f"{path} has no cells")
    if len(kinds) > 1 or kinds[0] not in _CELLS:
        raise ValueError(
            f"{path} has {' and '.join(kinds)} cells; a step can be integrated exactly only on "
            "first-order cells of one type: lines, triangles, tetrahedra or axis-aligned boxes"
        )
    name, order = _CELLS[kinds[0]]
    cells = np.concatenate([block.data for block in raw.cells if block.dim == dimension])
    # The old format repeats a cell for each physical group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]
    used, numbered = np.unique(cells, return_inverse=True)
    points = raw.points[used]
    if np.ptp(points[:, dimension:], axis=0).max(initial=0) > 1e-12 * np.ptp(points, axis=0).max():
        raise ValueError(
            f"{path} is a curve or surface in space, not a mesh of dimension {dimension}"
        )

    groups: dict[int | str, Indices] = {}
    for block, tags in zip(raw.cells, raw.cell_data.get("gmsh:physical", []), strict=False):
        if block.dim == dimension - 1 and block.type in _CELLS:
            for tag in map(int, np.unique(tags)):
                facets = block.data[(tags == tag) & np.isin(block.data, used).all(axis=1)]
                facets = np.searchsorted(used, facets)[:, _CELLS[block.type][1]]
                groups[tag] = np.concatenate([groups.get(tag, facets[:0]), facets])
    for label, (tag, group_dimension) in raw.field_data.items():
        if group_dimension == dimension - 1 and tag in groups:
            groups[label] = groups[tag]
    return _Contents(name, numbered.reshape(cells.shape)[:, order], points[:, :dimension], groups)


def _parallel_grid(path: Path) -> str | None:
    """Return the name of an XDMF file's mesh if DOLFINx can read it, and else None.

    It cannot if the data are inline, or compressed, since the pip wheel's HDF5 has no filters.
    """
    import h5py

    grids = ElementTree.parse(path).iter("Grid")
    grid = next((g for g in grids if g.find("Topology") is not None), None)
    if grid is None:
        raise ValueError("it has no grid with a topology")
    for item in grid.iter("DataItem"):
        if item.get("Format") != "HDF":
            return None
        name, _, dataset = (item.text or "").strip().partition(":")
        check_file(path.parent / name, 50 * MAX_BYTES)
        with h5py.File(path.parent / name, "r") as file:
            if file[dataset].compression:
                return None
    return grid.get("Name")


def read_mesh(path: Path, comm: Comm) -> tuple[Any, Callable[[Any], Any]]:
    """Return the mesh, and a map that turns a physical group's number or name into facets.

    XDMF with plain HDF5 data is read in parallel. Rank 0 reads other files, and distributes them.
    """
    import meshio

    suffix = path.suffix.lower()
    if suffix not in (".msh", ".xdmf", ".xmf"):
        raise ValueError(f"mesh must be a Gmsh .msh or an .xdmf file, not {path}")
    on_root(comm, lambda: check_file(path, MAX_BYTES))
    grid = None if suffix == ".msh" else on_root(comm, lambda: _parse(path, _parallel_grid))
    groups: dict[int | str, Indices] = {}
    if grid is not None:
        mesh = read_xdmf(comm, path, grid)
    else:
        with together(comm):
            read = _read_gmsh if suffix == ".msh" else meshio.xdmf.read
            whole = _contents(path, _parse(path, read)) if comm.rank == 0 else None
        empty = comm.bcast(
            whole
            and _Contents(
                whole.cell_type,
                whole.cells[:0],
                whole.points[:0],
                {label: facets[:0] for label, facets in whole.groups.items()},
            )
        )
        mine = whole or empty
        mesh, groups = mesh_from_arrays(comm, mine.cell_type, mine.cells, mine.points), mine.groups

    def resolve(on: Any) -> Any:
        if not isinstance(on, str | int) or (on in SIDES and on not in groups):
            return on
        if on not in groups:
            known = [*map(str, groups), *SIDES[: 2 * mesh.topology.dim]]
            raise ValueError(f"{path} has no boundary group {on!r}. {suggestion(on, known)}")
        return tagged_facets(mesh, groups[on])

    return mesh, resolve
