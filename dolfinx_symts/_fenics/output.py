"""From combinations to DOLFINx Functions, and to the files that DOLFINx writes."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from mpi4py import MPI

import dolfinx.io
import numpy as np

from dolfinx_symts._fenics.adapter import Adapter
from dolfinx_symts._fenics.dofmap import new_function
from dolfinx_symts._parallel.collective import shared_errors
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.memory import require_room, space_memory
from dolfinx_symts._tensor.checks import cell_counts
from dolfinx_symts._tensor.functions.derived import Evaluable
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.grids.grid import Cells, Grid, axes_of, label
from dolfinx_symts._tensor.grids.space import SpaceKind

SUFFIXES = (".bp", ".pvd", ".xdmf")
Frames: TypeAlias = Mapping[Any, Mapping[str, Evaluable]]
"""Functions by name for each time, or for ``None`` alone."""


def first_function(frames: Frames) -> Evaluable:
    """Return a function that stands for all."""
    return next(iter(next(iter(frames.values())).values()))


def checked_cells(grid: Grid, cells: int | Sequence[int] | None) -> Cells:
    """Return the cell counts of an output grid; by default the fine ones."""
    if grid.dim > 3:
        raise ValueError(
            f"DOLFINx and VTK have no meshes in {grid.dim} dimensions; use sample or plot."
        )
    return grid.fine if cells is None else cell_counts(cells, grid.dim, "cells")


def require_room_for_mesh(
    comm: MPI.Comm, cells: Cells, degree: int, functions: int, memory_limit: float | None
) -> None:
    """Raise a ``MemoryError`` unless a mesh with this many Functions fits. Collective."""
    memory = space_memory(cells, degree).with_vectors(shared=2 + functions, replicated=0)
    require_room(comm, memory, memory_limit, f"A Function on {label(cells)} cells")


def write(
    comm: MPI.Comm, path: Path, grid: Grid, cells: Cells, frames: Frames, memory_limit: float | None
) -> None:
    """Write interpolants in the format that the suffix names. Collective."""
    if path.suffix == ".bp" and not dolfinx.has_adios2:
        raise ValueError("This DOLFINx was built without ADIOS2. Write .vtr instead.")
    with shared_errors(comm):
        path.parent.mkdir(parents=True, exist_ok=True)
        blocked = path.is_dir() if path.suffix != ".bp" else path.is_file()
        if blocked or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise OSError(f"Cannot write {path}: it is in the way or not writable.")
    named = next(iter(frames.values()))
    degree = first_function(frames).degree
    split = degree if path.suffix == ".xdmf" else 1  # XDMF takes degree 1 only
    count = sum(len(u.scalars) for u in named.values())
    split_cells = tuple(split * cell for cell in cells)
    require_room_for_mesh(comm, split_cells, degree // split, count, memory_limit)
    axes = axes_of(grid, cells, degree)
    if split > 1:
        axes = tuple(Axis(axis.equispaced_nodes, 1) for axis in axes)
    adapter = Adapter(Slab(comm, axes, SpaceKind(first_function(frames).shape)), for_vtk=True)
    functions = [new_function(adapter.V, np.zeros(0, u.dtype)) for u in named.values()]
    for function, name in zip(functions, named, strict=True):
        function.name = name

    def times() -> Iterator[float]:
        for t, frame in frames.items():
            for function, u in zip(functions, frame.values(), strict=True):
                function.x.array[:] = adapter.interpolate(u).x.array
            yield t or 0.0

    plain = _plain_name(path)
    if path.suffix == ".bp":
        with dolfinx.io.VTXWriter(comm, path, functions, engine="BP4") as vtx:
            for t in times():
                vtx.write(t)
    elif path.suffix == ".pvd":
        with dolfinx.io.VTKFile(comm, plain, "w") as vtk:
            for t in times():
                vtk.write_function(functions, t)
    else:
        with dolfinx.io.XDMFFile(comm, plain, "w") as xdmf:
            xdmf.write_mesh(adapter.V.mesh)
            for t in times():
                for function in functions:
                    xdmf.write_function(function, t)
    comm.barrier()
    with shared_errors(comm):
        if comm.rank == 0 and path.suffix == ".xdmf":
            # DOLFINx misspells the namespace of XInclude, which crashes VTK's XDMF reader.
            plain.write_bytes(plain.read_bytes().replace(b'xmlns:xi="https:', b'xmlns:xi="http:'))
        if comm.rank == 0 and plain != path:
            plain.replace(path)


def _plain_name(path: Path) -> Path:
    """Return a name from which DOLFINx derives sound names for the data files.

    It cuts that of a ``.pvd`` at its last dot, and XDMF reads a colon as the end of a file name.
    """
    awkward = {".pvd": ".%", ".xdmf": ":%"}.get(path.suffix, "")
    return path.with_stem(
        "".join(f"%{ord(each):02X}" if each in awkward else each for each in path.stem)
    )
