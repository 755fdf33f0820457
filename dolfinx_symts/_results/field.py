"""An expression of a result, such as a flux or a stress."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy.typing as npt

from dolfinx_symts._results.paraview import write_for_paraview
from dolfinx_symts._results.plotting import plot_slice
from dolfinx_symts._results.points import checked_points, sampled
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.derived import Derived
from dolfinx_symts._tensor.grids.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DerivedField:
    """What `TwoScaleFunction.field` returns. Only `write` is collective.

    Where the field jumps between two cells, its value is that of the cell with the greater x.

    Attributes:
        shape: That of the expression. It comes first in the shape of all values.
        grid: That of the result.
    """

    def __init__(self, values: Derived, grid: Grid, comm: MPI.Comm) -> None:
        self.shape, self.grid, self._values, self._comm = values.shape, grid, values, comm

    def __call__(self, x: npt.ArrayLike) -> Array:
        """Return the values at points of shape ``(d, m)`` or ``(3, m)``, as ``(*shape, m)``."""
        return self._values.evaluate(checked_points(x, self.grid))

    def sample(self, *coordinates: npt.ArrayLike | None) -> Array:
        """Return the values on a tensor grid or a slice, as `TwoScaleFunction.sample` does."""
        return sampled(self._values, self.grid, coordinates)

    def plot(self, *coordinates: float | None, ax: "Axes | None" = None) -> "Axes":
        """Draw a slice, as `TwoScaleFunction.plot` does. Of a tensor it shows the norm."""
        return plot_slice(self.sample, self.grid, coordinates, ax, "field")

    def write(
        self,
        path: str | PathLike[str],
        cells: int | Sequence[int] | None = None,
        *,
        memory_limit: float | None = None,
    ) -> None:
        """Write an array named ``field``, as `TwoScaleFunction.write` does. Collective."""
        frames = {None: {"field": self._values}}
        write_for_paraview(self._comm, Path(path), self.grid, cells, frames, memory_limit)
