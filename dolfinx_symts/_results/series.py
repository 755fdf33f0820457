"""The result of a time-dependent problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.paraview import write_for_paraview
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.saving import Contents, save
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries(Sequence[TwoScaleFunction]):
    """A `TwoScaleFunction` for each of the requested times.

    Attributes:
        times: Those times.
        report: The `Report` of the solve, in which the iterations are time steps.
    """

    times: Array
    _functions: tuple[TwoScaleFunction, ...]
    report: Report

    @property
    def grid(self) -> Grid:
        """The grid of the functions, which a tolerance may have chosen."""
        return self._first().grid

    @property
    def degree(self) -> int:
        """The degree of their elements."""
        return self._first().degree

    def __len__(self) -> int:
        return len(self._functions)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return TimeSeries(self.times[index], self._functions[index], self.report)
        return self._functions[index]

    def __repr__(self) -> str:
        return f"<TimeSeries at the times {np.array2string(self.times, threshold=6)}>"

    def write(
        self,
        path: str | PathLike[str],
        cells: int | Sequence[int] | None = None,
        *,
        memory_limit: float | None = None,
    ) -> None:
        """Write a time series for ParaView, as `TwoScaleFunction.write` does. Collective.

        For ``u.vtr`` that is a file for each time, and the list ``u.vtr.series`` to open.
        """
        first = self._first()
        frames = {float(t): {"u": u._combination} for t, u in zip(self.times, self, strict=True)}
        write_for_paraview(first._comm, Path(path), first.grid, cells, frames, memory_limit)

    def save(self, path: str | PathLike[str]) -> None:
        """Store the whole series, atomically, for `load`. One rank is enough."""
        save(path, self._contents())

    def __copy__(self, memo: Any = None) -> "TimeSeries":
        return replace(self, times=self.times.copy())

    __deepcopy__ = __copy__

    def _contents(self) -> Contents:
        functions = [u._combination for u in self]
        return Contents(self.grid, self.report, functions, times=self.times.tolist())

    def _first(self) -> TwoScaleFunction:
        if not self._functions:
            raise ValueError("The series is empty: no requested time was reached.")
        return self._functions[0]
