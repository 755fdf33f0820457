"""What a problem does for its user: solve, refine to a tolerance, and estimate the error."""

import time
from collections.abc import Sequence
from typing import Any

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.equation import Equation
from dolfinx_symts._method.estimate import OtherShares
from dolfinx_symts._method.goal import Goal
from dolfinx_symts._method.refinement import Refined, Solved, refine
from dolfinx_symts._method.settings import MAX_NODES, Settings
from dolfinx_symts._parallel.errors import ConvergenceError, warn
from dolfinx_symts._results.reactions import reaction_on
from dolfinx_symts._results.report import Refinement, Report, record_of
from dolfinx_symts._tensor.grids.faces import Faces, checked_faces
from dolfinx_symts._tensor.grids.grid import label


class CombinationSolver:
    """Remembers the last solve of a problem, so that its error can be estimated. Collective."""

    def __init__(
        self, equation: Equation, settings: Settings, other_shares: OtherShares | None = None
    ) -> None:
        self.equation = equation
        self.settings = settings
        self._other_shares = other_shares
        self.last: Solved | None = None

    def solve(
        self,
        tol: float | None = None,
        rtol: float | None = None,
        max_nodes: int = MAX_NODES,
        equation: Equation | None = None,
    ) -> Any:
        """Return the result of the problem's equation, or of a variant of it."""
        goal = None if tol is None and rtol is None else Goal(tol, rtol, max_nodes)
        if goal is None and self.settings.is_adaptive:
            raise ValueError(
                "An AdaptiveGrid needs a tolerance: call solve(rtol=...) or solve(tol=...)."
            )
        self.last = None
        settings = self.settings
        started = time.perf_counter()

        # Combine on the user's grid, or refine until the goal is met.
        driver = Driver(equation or self.equation, settings)
        with driver.scheduler.working():
            if goal is None:
                scheme = settings.scheme(settings.grid)
                driver.require_room(scheme)
                found = Refined(Solved(driver, settings.grid, driver.combine(scheme)))
            else:
                found = refine(driver, goal, self._other_shares)
            best, history, shortfall = found
            driver = best.driver
            grid = best.grid
            combined = best.combined
            if shortfall is None and (concern := driver.concern(settings.scheme(grid), combined)):
                warn(str(concern))

        # A result that falls short goes to the user too, inside the exception.
        self.last = best
        report = _report(driver, history, time.perf_counter() - started)
        result = driver.equation.result(combined, grid, report, settings.comm)
        reactions = driver.reactions(settings.scheme(grid))
        if reactions is not None:
            result = result._with_reactions(reactions)
        if shortfall is None:
            return result
        known = f"the last estimate is {history[-1].estimate:.2e}, and " if history else ""
        raise ConvergenceError(
            f"{goal} was not reached: {known}the result with {label(grid.fine)} fine and "
            f"{label(grid.coarse)} coarse cells is this exception's .result. {shortfall}",
            result,
        )

    def reaction(self, faces: Faces) -> Any:
        """Return the reaction of the last solve on these faces, and do one if there was none."""
        checked_faces(faces, self.settings.grid.dim, self.settings.kind.periodic)
        last = self._last_solve()
        reactions = last.driver.reactions(self.settings.scheme(last.grid))
        return reaction_on(faces, reactions, self.settings.kind.shape)

    def _last_solve(self) -> Solved:
        if self.last is None:
            self.solve()
        assert self.last is not None
        return self.last

    def estimate_error(self) -> Any:
        """Estimate the error of the last solve, and do one if there was none."""
        last = self._last_solve()
        with last.driver.scheduler.working():
            assessment = last.assessed(None, self._other_shares)
        if assessment.concerns:
            warn(
                "The error estimate cannot be trusted, and the grid may be too coarse: "
                f"{'; '.join(assessment.concerns.values())}. "
                f"Refine the {assessment.limited_by} grid."
            )
        return assessment.estimate()


def _report(driver: Driver, history: Sequence[Refinement], total: float) -> Report:
    """Describe a solve, with rank 0's times on every rank."""
    method = driver.settings.method
    classes = None
    if driver.symmetry.is_used:
        classes = driver.symmetry.classes
        method = "symmetrized" if len(classes) == 1 else "two-scale"
    solves = tuple(
        record_of(cells, statistics)
        for cells, statistics in driver.scheduler.statistics.items()
        if cells in driver.cache.outcomes
    )
    times = driver.overhead.times | {"total": total}
    return driver.settings.comm.bcast(Report(method, classes, solves, times, tuple(history)))
