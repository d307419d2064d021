"""The cells of a mesh as affine images of one reference cell."""

from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.mesh.builders import blueprint
from dolfinbv.fem.mesh.splitting import SIMPLICES
from dolfinbv.fem.mpi.handles import Handle
from dolfinbv.fem.mpi.parallel import Comm, extent, shared_comm, together, total

MESH_COMMUNICATORS = 4
"""About as many as a mesh holds, with its index maps."""

_BOXES = ("quadrilateral", "hexahedron")


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that this rank owns. Cell c is x = origins[:, c] + Σₖ ξₖ · spans[k, :, c].

    Attributes:
        comm: The ranks that share the mesh.
        shape: The Basix cell type.
        count: The number of cells on all ranks.
        handle: Holds the mesh.
        origins: Shape (dimension, cells).
        spans: Shape (dimension, dimension, cells).
        jacobians: The volume of each cell over that of the reference cell.
        ends: On an interval, `corners(0)`.
    """

    comm: Comm
    shape: Any
    count: int
    handle: Handle[Any]
    origins: Array
    spans: Array
    jacobians: Array
    ends: Array | None

    def __len__(self) -> int:
        return len(self.jacobians)

    @property
    def mesh(self) -> Any:
        """The DOLFINx mesh."""
        return self.handle.get()

    @property
    def dimension(self) -> int:
        """1, 2 or 3."""
        return len(self.origins)

    @property
    def is_simplex(self) -> bool:
        """Whether the cells are intervals, triangles or tetrahedra."""
        return self.shape.name in SIMPLICES

    def points(self, reference: Array, chosen: slice | Indices = slice(None)) -> Array:
        """Map reference points to the chosen cells; shape (dimension, points, cells)."""
        spans = self.spans[:, :, None, chosen]
        x = reference[:, 0, None] * spans[0]
        for k in range(1, self.dimension):
            x += reference[:, k, None] * spans[k]
        x += self.origins[:, None, chosen]
        return x

    def resolution(self) -> float:
        """Return the last digit of the coordinates, as a share of the mesh's size. Collective."""
        ends = np.array([extent(self.comm, self.corners(axis)) for axis in range(self.dimension)])
        return float((np.spacing(np.abs(ends).max(axis=1)) / np.ptp(ends, axis=1)).max())

    def corners(self, axis: int) -> Array:
        """Return one coordinate of the vertices; shape (vertices of a cell, cells)."""
        return _corners(self.mesh, axis) if self.ends is None else self.ends

    def vertices(self) -> Indices:
        """Return the vertices' global numbers; shape (cells, vertices of a cell)."""
        geometry = self.mesh.geometry
        own = geometry.dofmaps[0][: len(self), : len(basix.topology(self.shape)[0])]
        return geometry.index_map().local_to_global(own.ravel()).reshape(own.shape)


def _corners(mesh: Any, axis: int) -> Array:
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.x[:, axis][np.ascontiguousarray(mesh.geometry.dofmaps[0][:owned].T)]


def _check_kind(mesh: Any) -> None:
    if not isinstance(mesh, dmesh.Mesh):
        raise TypeError(
            f"mesh must be a DOLFINx mesh, such as interval_mesh(1023), not {mesh!r:.60}"
        )
    name = mesh.topology.cell_name()
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"mesh has {name} cells in {mesh.geometry.dim} dimensions; surfaces and curves are "
            "not supported"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError("mesh must have float64 coordinates")
    if mesh.topology.index_map(mesh.topology.dim).size_global < 2:
        raise ValueError("mesh must have at least 2 cells")


def _is_aligned(corners: Array, spans: Array, mesh: Any) -> bool:
    """Whether boxes are parallelepipeds with edges along the axes."""
    reference = basix.cell.geometry(mesh.basix_cell())
    skew = np.abs(corners - corners[:, :1] - np.einsum("vk,kdc->dvc", reference, spans))
    lengths = np.sort(np.abs(spans), axis=1)
    allowed = 1e-9 * lengths[:, -1].min(axis=0) + 8 * np.spacing(np.abs(corners).max(initial=0))
    return not ((skew > allowed).any() or (lengths[:, -2] > allowed).any())


def affine_cells(mesh: Any) -> Cells | None:
    """Describe a mesh's cells; None if a step cannot be integrated exactly on them. Collective."""
    _check_kind(mesh)
    name = mesh.topology.cell_name()
    dimension = mesh.topology.dim
    comm = shared_comm(mesh.comm)
    if name not in (*SIMPLICES, *_BOXES) or mesh.geometry.cmaps[0].degree != 1:
        return None
    corners = np.array([_corners(mesh, axis) for axis in range(dimension)])
    ends = [k + 1 if name in SIMPLICES else 2**k for k in range(dimension)]
    spans = np.stack([corners[:, end] - corners[:, 0] for end in ends])
    if name in _BOXES and total(comm, int(not _is_aligned(corners, spans, mesh))):
        return None
    if dimension == 1:
        volumes = spans[0, 0]
    elif dimension == 2:
        volumes = spans[0, 0] * spans[1, 1] - spans[0, 1] * spans[1, 0]
    else:
        volumes = (spans[0] * np.cross(spans[1], spans[2], axis=0)).sum(axis=0)
    jacobians = np.abs(volumes)
    with together(comm):
        if not (jacobians > 0).all():
            raise ValueError("mesh has a cell of zero volume")
    count = mesh.topology.index_map(dimension).size_global
    handle = Handle(comm, MESH_COMMUNICATORS, mesh, blueprint)
    origins, line = (corners[:, 0], corners[0]) if dimension == 1 else (corners[:, 0].copy(), None)
    return Cells(comm, mesh.basix_cell(), count, handle, origins, spans, jacobians, line)
