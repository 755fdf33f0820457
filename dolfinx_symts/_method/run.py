"""The solves behind one call of ``solve``, kept for error estimates and for refinement."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dolfinx_symts._method.equation import Equation, Known
from dolfinx_symts._method.settings import Settings
from dolfinx_symts._method.symmetry import Symmetry
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.progress import Progress
from dolfinx_symts._results.report import Refinement, Report, SolveRecord
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid, axes_of
from dolfinx_symts._tensor.scheme import AxisClasses


class Run:
    """Solves an equation on single grids, and on none of them twice without need."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.history: list[Refinement] = []
        self._solved: dict[Cells, Any] = {}
        self._efforts: dict[Cells, Effort] = {}
        self._overhead = Effort()
        self._progress = Progress(settings.comm, settings.progress)
        self._started = time.perf_counter()
        self.move_to(settings.grid)

    def move_to(self, grid: TwoScaleGrid) -> None:
        """Go on with other cell counts, whose symmetry is not known yet."""
        self.grid = grid
        self._symmetry = Symmetry(grid.dim, {})
        self._untested = self.settings.method in ("auto", "symmetrized")

    @contextmanager
    def job(self, cells: Cells, effort: Effort | None = None) -> Iterator[Job]:
        """Work on one grid. Its PETSc objects are destroyed afterwards."""
        settings = self.settings
        axes = axes_of(self.grid, cells, settings.degree)
        with Scope() as scope:
            yield Job(
                axes,
                settings.comm,
                settings.options,
                effort or Effort(),
                scope,
                self._progress,
                settings.memory_limit,
            )

    def solve(self, equation: Equation, grids: Sequence[Cells], known: Known) -> list[Any]:
        """Return the solution on each grid. Collective."""
        for cells in dict.fromkeys(grids):
            if cells in self._solved and equation.suffices(self._solved[cells], known):
                continue
            starts = (
                self._solved[c]
                for c in (cells, self.grid.coarse, *self._solved)
                if c in self._solved
            )
            start = next(starts, None)
            with self.job(cells, self._efforts.setdefault(cells, Effort())) as job:
                system = equation.build(job, start)
                self._solved[cells] = equation.solve(system, job, replace(known, start=start))
        return [self._solved[cells] for cells in grids]

    def symmetry_classes(self, coarse: Any) -> AxisClasses:
        """Return the interchangeable axes, given the coarse solution. Collective."""
        if self._untested:
            with self._overhead.phase("symmetry test"), self.job(self.grid.coarse) as job:
                self._symmetry, self._untested = (
                    self.equation.symmetry(self.grid, coarse, job),
                    False,
                )
            if self.settings.method == "symmetrized":
                self._symmetry.require_full('method="auto" does the solves that are needed.')
        return self._symmetry.classes()

    def report(self) -> Report:
        """Describe the run so far, with rank 0's times on every rank. Collective."""
        method, classes = self.settings.method, None
        if method in ("auto", "symmetrized"):
            classes = self._symmetry.classes()
            method = "symmetrized" if len(classes) == 1 else "two-scale"
        solves = tuple(
            SolveRecord(
                cells,
                effort.unknowns,
                effort.solver,
                effort.iterations,
                dict(effort.times),
                tuple(effort.history),
                tuple(effort.notes),
                effort.assembly,
            )
            for cells, effort in self._efforts.items()
            if cells in self._solved
        )
        total = time.perf_counter() - self._started
        accounted = sum(sum(e.times.values()) for e in (self._overhead, *self._efforts.values()))
        times = self._overhead.times | {"combine": total - accounted, "total": total}
        report: Report = self.settings.comm.bcast(
            Report(method, classes, solves, times, tuple(self.history))
        )
        return report
