"""Files for ParaView: a rectilinear grid, or a DOLFINx mesh with Functions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_symts._fenics import output
from dolfinx_symts._parallel.collective import shared_errors
from dolfinx_symts._results.rectilinear import Sampler, write_rectilinear
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.grid import Grid, axes_of


def write_for_paraview(
    comm: MPI.Comm,
    path: Path,
    grid: Grid,
    cells: int | Sequence[int] | None,
    named: Mapping[str, Combination],
    memory_limit: float | None,
) -> None:
    """Write functions in the format that the suffix names. Collective."""
    if path.suffix not in (".vtr", *output.SUFFIXES):
        raise ValueError(f"Cannot write {path}: the suffix must be .vtr, .bp, .pvd or .xdmf.")
    counts, degree = output.checked_cells(grid, cells), next(iter(named.values())).degree
    if (shape := next(iter(named.values())).shape) and shape != (grid.dim,):  # no vector to VTK
        named = {
            f"{name}_{c}": each for name, u in named.items() for c, each in enumerate(u.scalars)
        }
    if path.suffix != ".vtr":
        output.write(comm, path, grid, counts, degree, named, memory_limit)
        return
    with shared_errors(comm):
        if comm.rank == 0:
            points = [axis.equispaced_nodes for axis in axes_of(grid, counts, degree)]
            write_rectilinear(
                path, points, dict(_real_fields(named)), is_vector=shape == (grid.dim,)
            )


def _real_fields(named: Mapping[str, Combination]) -> Iterator[tuple[str, Sampler]]:
    def part(take: Callable[[Array], Array], u: Combination, points: Sequence[Array]) -> Array:
        return take(u.sample(points))

    for name, u in named.items():
        if u.dtype.kind == "c":  # under the names that DOLFINx gives them
            yield f"{name}_real", partial(part, np.real, u)
            yield f"{name}_imag", partial(part, np.imag, u)
        else:
            yield name, u.sample
