"""What a problem does for its user: solve, refine to a tolerance, and estimate the error."""

from collections.abc import Callable, Mapping
from typing import Any

from dolfinx_symts._method.driver import solve_and_combine
from dolfinx_symts._method.equation import Equation
from dolfinx_symts._method.estimate import Share, assess
from dolfinx_symts._method.refinement import refine
from dolfinx_symts._method.run import Run
from dolfinx_symts._method.settings import MAX_NODES, Settings
from dolfinx_symts._parallel.errors import ConvergenceError, warn
from dolfinx_symts._tensor.checks import positive_number
from dolfinx_symts._tensor.grids.grid import label


class CombinationSolver:
    """Remembers the last solve of a problem, so that its error can be estimated."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self._last: tuple[Run, Any] | None = None

    def solve(
        self, tol: float | None = None, max_nodes: int = MAX_NODES, equation: Equation | None = None
    ) -> Any:
        """Return the result of the problem's equation, or of a variant of it. Collective."""
        if tol is not None:
            positive_number(tol, "tol")
            positive_number(max_nodes, "max_nodes")
        self._last, settings, shortfall = None, self.settings, None
        run = Run(equation or self.equation, settings)
        with run.working():
            if tol is None:
                run.require_room(settings.scheme(run.grid))
                combined = solve_and_combine(run, settings.scheme(run.grid))
            else:
                combined, shortfall = refine(run, tol, max_nodes)
            if shortfall is None and (concern := run.concern(combined)):
                warn(str(concern))
        self._last = run, combined
        result = run.equation.result(combined, run.grid, run.report(), settings.comm)
        if shortfall is None:
            return result
        known = "".join(
            f"the last estimate is {each.estimate:.2e}, and " for each in run.history[-1:]
        )
        raise ConvergenceError(
            f"tol={tol:g} was not reached: {known}the result with {label(run.grid.fine)} fine and "
            f"{label(run.grid.coarse)} coarse cells is this exception's .result. "
            f"{shortfall.reason}",
            result,
        )

    def estimate_error(
        self, other_shares: Callable[[Run, Any], Mapping[str, Share]] | None = None
    ) -> Any:
        """Estimate the error of the last solve, and do one if there was none. Collective."""
        if self._last is None:
            self.solve()
        assert self._last is not None
        run, combined = self._last
        with run.working():
            assessment = assess(
                run, combined, others=other_shares(run, combined) if other_shares else {}
            )
        if assessment.concerns:
            warn(
                "The error estimate cannot be trusted, and the grid may be too coarse: "
                f"{'; '.join(assessment.concerns.values())}. Refine the {assessment.limited_by} grid."
            )
        return assessment.estimate()
