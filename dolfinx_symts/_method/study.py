"""What a problem does for its user: solve, refine to a tolerance, and estimate the error."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dolfinx_symts._method.driver import solve_and_combine
from dolfinx_symts._method.equation import Equation
from dolfinx_symts._method.estimate import Halved
from dolfinx_symts._method.run import Run
from dolfinx_symts._method.settings import MAX_NODES, Settings
from dolfinx_symts._parallel.errors import ConvergenceError, SingularDataError, UnresolvedError
from dolfinx_symts._results.report import Refinement
from dolfinx_symts._solvers.demand import node_count, require_room
from dolfinx_symts._tensor.checks import positive_number
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid, label
from dolfinx_symts._tensor.scheme import Scheme


class Study:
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
        self._last, settings = None, self.settings
        run = Run(equation or self.equation, settings)
        with settings.options.in_force(settings.comm):
            self._require_room(run, run.grid)
            combined = solve_and_combine(run, settings.scheme(run.grid.coarse, run.grid.fine))
            if tol is not None:
                combined = self._refine(run, combined, tol, max_nodes)
        return self._finish(run, combined)

    def estimate_error(self) -> Any:
        """Estimate the error of the last solve, and do one if there was none. Collective."""
        if self._last is None:
            self.solve()
        assert self._last is not None
        with self.settings.options.in_force(self.settings.comm):
            estimate = self._estimate(*self._last)
        if not estimate.reliable:
            warnings.warn(
                "The grid is too coarse for the error estimate to be trusted: half of it does "
                "not resolve the solution. Use more coarse cells.",
                stacklevel=3,
            )
        return estimate

    def _finish(self, run: Run, combined: Any) -> Any:
        self._last = run, combined
        return run.equation.result(combined, run.grid, run.report(), self.settings.comm)

    def _largest_grid(self, grid: TwoScaleGrid) -> Cells:
        return max(self.settings.scheme(grid.coarse, grid.fine).grids, key=math.prod)

    def _require_room(self, run: Run, grid: TwoScaleGrid) -> None:
        cells, settings = self._largest_grid(grid), self.settings
        demand = run.equation.demand(cells, settings.degree)
        require_room(
            settings.comm, demand, settings.memory_limit, f"The solve on {label(cells)} cells"
        )

    def _estimate(self, run: Run, combined: Any) -> Any:
        coarse, fine, scheme = run.grid.coarse, run.grid.fine, self.settings.scheme
        halves = [self._halved(run, fine, lambda half: scheme(coarse, half))]
        if self.settings.method != "standard":
            halves.append(self._halved(run, coarse, lambda half: scheme(half, fine)))
        # Every rank has to take the same decisions from this, whatever its round-off.
        estimate = run.equation.extrapolate(combined, halves, self.settings.degree)
        estimate.fine, estimate.coarse, estimate.reliable = self.settings.comm.bcast(
            (estimate.fine, estimate.coarse, estimate.reliable)
        )
        return estimate

    def _halved(self, run: Run, cells: Cells, scheme: Callable[[Cells], Scheme]) -> Halved:
        half = tuple(max(1, count // 2) for count in cells)
        # An odd half may put a quadrature point on a singularity that the user's grid avoids.
        for fewer in dict.fromkeys([half, tuple(count + count % 2 for count in half)]):
            if (ratio := float(np.min(np.divide(cells, fewer)))) > 1:
                with contextlib.suppress(ConvergenceError, SingularDataError, UnresolvedError):
                    return Halved(solve_and_combine(run, scheme(fewer)), ratio, min(half) > 1)
        return Halved(None, 1.0, False)

    def _refine(self, run: Run, combined: Any, tol: float, max_nodes: int) -> Any:
        """Double the count that limits the accuracy, so each solve serves the next estimate."""
        while True:
            grid, estimate = run.grid, self._estimate(run, combined)
            error = self.settings.comm.bcast(float(np.max(np.asarray(estimate))))
            run.history.append(Refinement(grid.coarse, grid.fine, error, estimate.limited_by))
            if error <= tol and estimate.reliable:
                return combined
            coarse, fine = grid.coarse, grid.fine
            if estimate.limited_by == "fine" or self.settings.method == "standard":
                fine = tuple(2 * count for count in fine)
            else:
                coarse = tuple(2 * count for count in coarse)
            finer = replace(grid, coarse=coarse, fine=tuple(map(max, coarse, fine)))
            try:
                if (
                    nodes := node_count(self._largest_grid(finer), self.settings.degree)
                ) > max_nodes:
                    raise MemoryError(
                        f"The next grid has {nodes} nodes, more than max_nodes={max_nodes}. "
                        "Raise max_nodes, or use a higher degree or a grading."
                    )
                self._require_room(run, finer)
            except MemoryError as obstacle:
                raise ConvergenceError(
                    f"tol={tol:g} was not reached: the estimated error is {error:.2e} with "
                    f"{label(grid.fine)} fine and {label(grid.coarse)} coarse cells, and that "
                    f"result is this exception's .result. {obstacle}",
                    self._finish(run, combined),
                ) from None
            run.move_to(finer)
            combined = solve_and_combine(run, self.settings.scheme(finer.coarse, finer.fine))
