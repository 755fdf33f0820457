"""Files for ParaView: a rectilinear grid, or a DOLFINx mesh with Functions."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_symts._fenics import output
from dolfinx_symts._fenics.output import Frames
from dolfinx_symts._parallel.collective import shared_errors
from dolfinx_symts._results.files import replacing
from dolfinx_symts._results.rectilinear import Sampler, write_rectilinear
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.derived import Evaluable
from dolfinx_symts._tensor.grids.grid import Grid, axes_of


def write_for_paraview(
    comm: MPI.Comm,
    path: Path,
    grid: Grid,
    cells: int | Sequence[int] | None,
    frames: Frames,
    memory_limit: float | None,
) -> None:
    """Write functions in the format that the suffix names. Collective."""
    if path.suffix not in (".vtr", *output.SUFFIXES):
        raise ValueError(f"Cannot write {path}: the suffix must be .vtr, .bp, .pvd or .xdmf.")
    counts = output.checked_cells(grid, cells)
    first = output.first_function(frames)
    known = [(), (grid.dim,), *[(grid.dim, grid.dim)] * (path.suffix == ".vtr")]
    if first.shape not in known:  # no vector or tensor to VTK
        frames = {
            t: {
                f"{name}_{c}": each
                for name, u in named.items()
                for c, each in enumerate[Evaluable](u.scalars)
            }
            for t, named in frames.items()
        }
    if path.suffix != ".vtr":
        output.write(comm, path, grid, counts, frames, memory_limit)
        return
    paths = [path.with_stem(f"{path.stem}_{j:04}") for j in range(len(frames))]
    paths = [path] if None in frames else paths
    with shared_errors(comm):
        if comm.rank == 0:
            points = [axis.equispaced_nodes for axis in axes_of(grid, counts, first.degree)]
            for each, named in zip(paths, frames.values(), strict=True):
                write_rectilinear(
                    each,
                    points,
                    dict(_real_fields(named)),
                    len(first.shape) if first.shape in known else 0,
                )
            if None not in frames:
                files = [
                    {"name": path.name, "time": t} for path, t in zip(paths, frames, strict=True)
                ]
                with replacing(path.with_name(f"{path.name}.series")) as file:
                    file.write(json.dumps({"file-series-version": "1.0", "files": files}).encode())


def _real_fields(named: Mapping[str, Evaluable]) -> Iterator[tuple[str, Sampler]]:
    def part(take: Callable[[Array], Array], u: Evaluable, points: Sequence[Array]) -> Array:
        return take(u.sample(points))

    for name, u in named.items():
        if u.dtype.kind == "c":  # under the names that DOLFINx gives them
            yield f"{name}_real", partial(part, np.real, u)
            yield f"{name}_imag", partial(part, np.imag, u)
        else:
            yield name, u.sample
