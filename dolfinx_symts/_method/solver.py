"""What a problem does for its user: solve, refine to a tolerance, and estimate the error."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.equation import Equation
from dolfinx_symts._method.estimate import Share, assess
from dolfinx_symts._method.refinement import Refined, refine
from dolfinx_symts._method.settings import MAX_NODES, Settings
from dolfinx_symts._parallel.errors import ConvergenceError, warn
from dolfinx_symts._results.report import Refinement, Report, SolveRecord
from dolfinx_symts._tensor.checks import positive_number
from dolfinx_symts._tensor.grids.faces import Faces, checked_faces
from dolfinx_symts._tensor.grids.grid import Grid, label


class CombinationSolver:
    """Remembers the last solve of a problem, so that its error can be estimated. Collective."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.last: tuple[Driver, Grid, Any] | None = None
        """The driver of the last solve, the grid on which that ended, and the combination."""

    def solve(
        self, tol: float | None = None, max_nodes: int = MAX_NODES, equation: Equation | None = None
    ) -> Any:
        """Return the result of the problem's equation, or of a variant of it."""
        if tol is not None:
            positive_number(tol, "tol")
            positive_number(max_nodes, "max_nodes")
        self.last, settings, started = None, self.settings, time.perf_counter()
        driver = Driver(equation or self.equation, settings)
        with driver.scheduler.working():
            if tol is None:
                driver.require_room(scheme := settings.scheme(settings.grid))
                found = Refined(settings.grid, driver.combine(scheme))
            else:
                found = refine(driver, tol, max_nodes)
            grid, combined, history, shortfall = found
            if shortfall is None and (concern := driver.concern(settings.scheme(grid), combined)):
                warn(str(concern))
        self.last = driver, grid, combined
        report = _report(driver, history, time.perf_counter() - started)
        result = driver.equation.combiner.result(combined, grid, report, settings.comm)
        if shortfall is None:
            return result
        known = f"the last estimate is {history[-1].estimate:.2e}, and " if history else ""
        raise ConvergenceError(
            f"tol={tol:g} was not reached: {known}the result with {label(grid.fine)} fine and "
            f"{label(grid.coarse)} coarse cells is this exception's .result. {shortfall}",
            result,
        )

    def reaction(self, faces: Faces) -> Any:
        """Return the reaction of the last solve on these faces, and do one if there was none."""
        named = checked_faces(faces, self.settings.grid.dim, self.settings.kind.periodic)
        driver, grid, _ = self._last_solve()
        reactions = driver.reactions(self.settings.scheme(grid))
        for face in named if faces is not None else ():
            if np.isnan(reactions[face]).all():
                raise ValueError(
                    f"The face {str(face)!r} has no Dirichlet condition, and so no reaction."
                )
        total = np.nansum([reactions[face] for face in named], axis=0)
        return total if self.settings.kind.shape else total.item()

    def _last_solve(self) -> tuple[Driver, Grid, Any]:
        if self.last is None:
            self.solve()
        assert self.last is not None
        return self.last

    def estimate_error(self, other_shares: Callable[..., Mapping[str, Share]] | None = None) -> Any:
        """Estimate the error of the last solve, and do one if there was none."""
        driver, grid, combined = self._last_solve()
        with driver.scheduler.working():
            others = other_shares(driver, grid, combined) if other_shares else {}
            assessment = assess(driver, grid, combined, others=others)
        if assessment.concerns:
            warn(
                "The error estimate cannot be trusted, and the grid may be too coarse: "
                f"{'; '.join(assessment.concerns.values())}. "
                f"Refine the {assessment.limited_by} grid."
            )
        return assessment.estimate()


def _report(driver: Driver, history: Sequence[Refinement], total: float) -> Report:
    """Describe a solve, with rank 0's times on every rank."""
    method, classes = driver.settings.method, None
    if driver.symmetry.is_used:
        classes = driver.symmetry.classes
        method = "symmetrized" if len(classes) == 1 else "two-scale"
    solves = tuple(
        replace(SolveRecord(cells, **dataclasses.asdict(each)), history=tuple(each.history))
        for cells, each in driver.scheduler.statistics.items()
        if cells in driver.cache.solutions
    )
    times = driver.overhead.times | {"total": total}
    return driver.settings.comm.bcast(Report(method, classes, solves, times, tuple(history)))
