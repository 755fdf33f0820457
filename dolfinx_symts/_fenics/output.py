"""From combinations to DOLFINx Functions, and to files for ParaView."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx
import dolfinx.io
from dolfinx.fem import Function

from dolfinx_symts._fenics.adapter import Adapter
from dolfinx_symts._parallel.collective import shared_errors
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.demand import require_room, space_demand
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid, axes_of


def interpolation_axes(
    comm: MPI.Comm, grid: TwoScaleGrid, cells: Cells, degree: int, memory_limit: float | None
) -> tuple[Axis, ...]:
    """Return the axes of a grid that is about to be meshed, if it fits. Collective."""
    if grid.dim > 3:
        raise ValueError(f"DOLFINx has no meshes in {grid.dim} dimensions; use sample or plot.")
    demand = space_demand(cells, degree).with_vectors(shared=3, replicated=0)
    require_room(comm, demand, memory_limit, f"A Function on {' x '.join(map(str, cells))} cells")
    return axes_of(grid, cells, degree)


def interpolants(
    comm: MPI.Comm, axes: Sequence[Axis], named: Mapping[str, Combination]
) -> list[Function]:
    """Return the interpolants on one new distributed mesh. Collective."""
    adapter = Adapter(Slab(comm, axes))
    functions = list(map(adapter.interpolate, named.values()))
    for u, name in zip(functions, named, strict=True):
        u.name = name
    return functions


def write(
    comm: MPI.Comm, path: Path, axes: Sequence[Axis], named: Mapping[str, Combination]
) -> None:
    """Write interpolants in the format that the suffix names. Collective."""
    if path.suffix not in (".bp", ".pvd", ".xdmf"):
        raise ValueError(f"Cannot write {path}: the suffix must be .bp, .pvd or .xdmf.")
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("This DOLFINx was built without ADIOS2. Write .pvd or .xdmf instead.")
    with shared_errors(comm):
        path.parent.mkdir(parents=True, exist_ok=True)
        blocked = path.is_dir() if path.suffix != ".bp" else path.is_file()
        if blocked or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise OSError(f"Cannot write {path}: it is in the way or not writable.")
    if path.suffix == ".xdmf":  # XDMF takes degree 1 only, so every node becomes a vertex
        axes = [Axis(axis.nodes, 1) for axis in axes]
    functions = interpolants(comm, axes, named)
    mesh = functions[0].function_space.mesh
    if path.suffix == ".bp":
        with dolfinx.io.VTXWriter(comm, path, functions, engine="BP4") as vtx:
            vtx.write(0.0)
    elif path.suffix == ".pvd":
        with dolfinx.io.VTKFile(comm, path, "w") as vtk:
            vtk.write_function(functions)
    else:
        with dolfinx.io.XDMFFile(comm, path, "w") as xdmf:
            xdmf.write_mesh(mesh)
            for function in functions:
                xdmf.write_function(function)
    comm.barrier()
