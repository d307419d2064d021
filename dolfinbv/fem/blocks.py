"""A mesh as plain arrays, and its conversion to cells on which steps are integrated exactly."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh

from dolfinbv._checks import Array, Indices
from dolfinbv.fem.meshes import local_entities, mesh_from_arrays
from dolfinbv.fem.parallel import Comm, joined
from dolfinbv.fem.splitting import SIMPLICES, check_unfolded, into_simplices

type Label = int | str

_NOISE = 1e-6
"""Coordinates closer than this share of the shortest edge are equal but for round-off."""


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one shape.

    Attributes:
        shape: DOLFINx's name for it.
        cells: Their vertices, in DOLFINx's order.
        groups: For each named or numbered group, the rows of `cells` that are in it.
        is_curved: Whether they had further nodes.
    """

    shape: str
    cells: Indices
    groups: Mapping[Label, Indices] = field(default_factory=dict)
    is_curved: bool = False

    @property
    def dimension(self) -> int:
        """0 to 3."""
        return len(basix.topology(basix.CellType[self.shape])) - 1


@dataclass(frozen=True, eq=False)
class PlainMesh:
    """Cells of one shape, with the vertices of each group's facets or cells.

    The ranks may each hold a part of the rows of every array.
    """

    shape: str
    cells: Indices
    points: Array
    boundaries: Mapping[Label, Indices]
    subdomains: Mapping[Label, Indices]
    notes: tuple[str, ...] = ()

    def emptied(self) -> "PlainMesh":
        """Return the part of a rank that holds nothing."""
        boundaries = {label: rows[:0] for label, rows in self.boundaries.items()}
        subdomains = {label: rows[:0] for label, rows in self.subdomains.items()}
        parts = {"cells": self.cells[:0], "points": self.points[:0]}
        return replace(self, **parts, boundaries=boundaries, subdomains=subdomains)  # type: ignore[arg-type]

    def build(self, comm: Comm) -> tuple[Any, dict[Label, Indices], dict[Label, Indices]]:
        """Return the distributed mesh, and each group's local facets or cells. Collective."""
        mesh = mesh_from_arrays(comm, self.shape, self.cells, self.points)
        top = mesh.topology.dim
        facets = {name: local_entities(mesh, top - 1, v) for name, v in self.boundaries.items()}
        return mesh, facets, {n: local_entities(mesh, top, v) for n, v in self.subdomains.items()}


def _squared(cells: Indices, points: Array) -> Array | None:
    """Return the points with their round-off removed, if that aligns all boxes with the axes."""
    corners, axes = points[cells], range(points.shape[1])
    spans = np.stack([corners[:, 2**k] - corners[:, 0] for k in axes], axis=1)
    slack = _NOISE * np.linalg.norm(spans, axis=2).min()
    reference = (np.arange(cells.shape[1])[:, None] >> np.array(axes)) & 1
    skew = corners - corners[:, :1] - reference @ spans
    if np.abs(skew).max() > slack or np.sort(np.abs(spans))[:, :, -2].max() > slack:
        return None
    squared = points.copy()
    for axis in axes:
        values, place = np.unique(points[:, axis], return_inverse=True)
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > slack)
        middles = (starts + np.append(starts[1:], len(values)) - 1) // 2
        squared[:, axis] = values[middles][np.searchsorted(starts, place, side="right") - 1]
    return squared


def _without_repeats(cells: Indices) -> Indices:
    """Gmsh's old format repeats a cell for each group that it is in."""
    return cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]


def plain_mesh(points: Array, blocks: list[Block]) -> PlainMesh:
    """Make one mesh of the blocks of the highest dimension, converting cells where it must."""
    dimension = max((block.dimension for block in blocks if len(block.cells)), default=0)
    if not dimension:
        raise ValueError("it has no cells")
    top = [block for block in blocks if block.dimension == dimension and len(block.cells)]
    used = np.unique(np.concatenate([block.cells.ravel() for block in top]))
    if used[0] < 0 or used[-1] >= len(points) or not np.isfinite(points[used]).all():
        raise ValueError("a cell has a vertex that is not among its points, or is not finite")
    points = points[used]
    if np.ptp(points[:, dimension:], axis=0).max(initial=0) > 1e-12 * np.ptp(points, axis=0).max():
        raise ValueError(
            f"it is a curve or surface in space, not a mesh of dimension {dimension}. (Gmsh saves "
            "only what is in a physical group, so the domain needs one too.)"
        )
    points, shapes = points[:, :dimension], sorted({block.shape for block in top})
    notes = ["curved (higher-order) cells were replaced by straight ones on the same vertices"]
    notes, shape = notes * any(block.is_curved for block in top), SIMPLICES[dimension]
    if shapes in (["quadrilateral"], ["hexahedron"]):
        boxes = np.searchsorted(used, np.concatenate([block.cells for block in top]))
        if (squared := _squared(boxes, points)) is not None:
            points, shape = squared, shapes[0]
    is_cut = shapes != [shape]

    def converted(block: Block, rows: Indices | slice) -> Indices:
        cells = block.cells[rows]
        cells = np.searchsorted(used, cells[np.isin(cells, used).all(axis=1)])
        return into_simplices(block.shape, cells, points)[0] if is_cut else cells

    def groups(wanted: int) -> dict[Label, Indices]:
        parts: dict[Label, list[Indices]] = {}
        for block in blocks:
            for label, rows in block.groups.items() if block.dimension == wanted else ():
                parts.setdefault(label, []).append(converted(block, rows))
        return {label: _without_repeats(np.concatenate(part)) for label, part in parts.items()}

    cells = _without_repeats(np.concatenate([converted(block, slice(None)) for block in top]))
    if is_cut:
        check_unfolded(cells, points)
        others = " and ".join(name for name in shapes if name != shape)
        notes.append(f"{others} cells were cut into {shape} cells, on the same vertices")
    return PlainMesh(shape, cells, points, groups(dimension - 1), groups(dimension), tuple(notes))


def blocks_of(mesh: Any, facets: Mapping[Label, Indices]) -> tuple[Array, list[Block]]:
    """Give every rank a DOLFINx mesh as arrays, with groups of its facets. Collective."""
    comm, geometry, dimension = mesh.comm, mesh.geometry, mesh.topology.dim
    nodes = geometry.index_map()
    numbers = nodes.local_to_global(np.arange(len(geometry.x), dtype=np.int32))
    reference = basix.topology(mesh.basix_cell())
    vertices = numbers[geometry.dofmaps[0][:, : len(reference[0])]]
    whole = joined(comm, vertices[: mesh.topology.index_map(dimension).size_local])
    blocks = [Block(mesh.topology.cell_name(), whole, {}, geometry.cmaps[0].degree > 1)]
    for label, chosen in facets.items():
        mesh.topology.create_connectivity(dimension - 1, dimension)
        corners = dmesh.entities_to_geometry(mesh, dimension - 1, chosen.astype(np.int32))
        rows = joined(comm, numbers[corners[:, : len(reference[-2][0])]])
        shape = basix.cell.subentity_types(mesh.basix_cell())[-2][0].name
        blocks.append(Block(shape, rows, {label: np.arange(len(rows))}))
    return joined(comm, geometry.x[: nodes.size_local]), blocks
