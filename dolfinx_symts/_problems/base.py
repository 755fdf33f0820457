"""What all problems share: their options, the choice of scheme, estimates and refinement."""

import abc
import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from mpi4py import MPI

import numpy as np

from dolfinx_symts._method.symmetry import Symmetry
from dolfinx_symts._parallel.errors import ConvergenceError, SingularDataError, UnresolvedError
from dolfinx_symts._problems.run import Run, S
from dolfinx_symts._results.estimate import Breakdown
from dolfinx_symts._results.report import Refinement, Report, label
from dolfinx_symts._solvers.demand import Demand, node_count, require_room
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._tensor.checks import element_degree, one_of, positive_number
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid
from dolfinx_symts._tensor.scheme import Scheme, full_scheme, two_scale_scheme

METHODS = ("auto", "symmetrized", "two-scale", "standard")
PREFIX = "symts_"
MAX_NODES = 2_000_000

C = TypeVar("C")
R = TypeVar("R")
E = TypeVar("E", bound=Breakdown)


class Problem(abc.ABC, Generic[S, C, R, E]):
    """Combines solutions S on single grids into C, returns that as R, and estimates its error E."""

    _count = 1
    """How many functions a solve finds unless the user says otherwise."""

    def __init__(
        self,
        grid: TwoScaleGrid,
        *,
        degree: int = 1,
        method: str = "auto",
        comm: MPI.Comm = MPI.COMM_WORLD,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = PREFIX,
        memory_limit: float | None = None,
    ) -> None:
        if not isinstance(grid, TwoScaleGrid):
            raise TypeError(f"grid must be a TwoScaleGrid, not {type(grid).__name__}.")
        if not isinstance(comm, MPI.Comm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}.")
        one_of(method, METHODS, "method")
        if memory_limit is not None:
            positive_number(memory_limit, "memory_limit")
        self._grid, self._degree, self._method = grid, element_degree(degree), method
        self._comm, self._memory_limit = comm, memory_limit
        self._options = SolverOptions(petsc_options, petsc_options_prefix)
        self._last: tuple[Run[S], C] | None = None

    @abc.abstractmethod
    def _demand(self, cells: Cells, count: int) -> Demand:
        """Estimate what the solve on one grid allocates."""

    @abc.abstractmethod
    def _test_symmetry(self, run: Run[S]) -> Symmetry:
        """Find the swaps that leave the problem alone. The coarse grid is solved already."""

    @abc.abstractmethod
    def _combine(self, run: Run[S], scheme: Scheme) -> C:
        """Get the solutions on the grids of a scheme from ``run``, and combine them."""

    @abc.abstractmethod
    def _result(self, combined: C, grid: TwoScaleGrid, report: Report) -> R:
        """Wrap a combination for the user."""

    @abc.abstractmethod
    def _extrapolate(self, combined: C, fine: "Halved[C]", coarse: "Halved[C] | None") -> E:
        """Estimate the error from the change when the fine or the coarse count is halved."""

    def estimate_error(self) -> E:
        """Estimate the error of the last solve, without an exact solution. Collective.

        It solves again with half the fine and with half the coarse cell count, which together
        cost less than the solve did. Without an earlier solve, it does one.

        Returns:
            The L2 error as a float, or for an eigenproblem an array with the error of each
            eigenvalue. Either has the attributes ``fine`` and ``coarse`` (the share of each
            grid), ``limited_by`` (``"fine"`` or ``"coarse"``) and ``reliable``. If the grid is
            too coarse for the estimate to be trusted, a ``UserWarning`` says so too.
        """
        if self._last is None:
            self._solve(self._count, None, MAX_NODES)
        assert self._last is not None
        with self._options.in_force(self._comm):
            estimate = self._estimate(*self._last)
        if not estimate.reliable:
            warnings.warn(
                "The grid is too coarse for the error estimate to be trusted: half of it does "
                "not resolve the solution. Use more coarse cells.",
                stacklevel=2,
            )
        return estimate

    def _solve(self, count: int, tol: float | None, max_nodes: int) -> R:
        if tol is not None:
            positive_number(tol, "tol")
            positive_number(max_nodes, "max_nodes")
        self._last = None
        run: Run[S] = Run(self._grid, self._degree, self._method, count)
        with self._options.in_force(self._comm):
            self._require_room(run.grid, count)
            combined = self._combine(run, self._scheme(run.grid.coarse, run.grid.fine))
            if tol is not None:
                combined = self._refine(run, combined, tol, max_nodes)
        return self._finish(run, combined)

    def _finish(self, run: Run[S], combined: C) -> R:
        self._last = run, combined
        return self._result(combined, run.grid, run.report(self._comm))

    def _scheme(self, coarse: Cells, fine: Cells) -> Scheme:
        return full_scheme(fine) if self._method == "standard" else two_scale_scheme(coarse, fine)

    def _largest_grid(self, grid: TwoScaleGrid) -> Cells:
        return max(self._scheme(grid.coarse, grid.fine).grids, key=math.prod)

    def _require_room(self, grid: TwoScaleGrid, count: int) -> None:
        cells = self._largest_grid(grid)
        what = f"The solve on {label(cells)} cells"
        require_room(self._comm, self._demand(cells, count), self._memory_limit, what)

    def _estimate(self, run: Run[S], combined: C) -> E:
        coarse, fine = run.grid.coarse, run.grid.fine
        less_fine = self._halved(run, fine, lambda half: self._scheme(coarse, half))
        if self._method == "standard":
            return self._extrapolate(combined, less_fine, None)
        less_coarse = self._halved(run, coarse, lambda half: self._scheme(half, fine))
        return self._extrapolate(combined, less_fine, less_coarse)

    def _halved(self, run: Run[S], cells: Cells, scheme: Callable[[Cells], Scheme]) -> "Halved[C]":
        half = tuple(max(1, count // 2) for count in cells)
        # An odd half may put a quadrature point on a singularity that the user's grid avoids.
        for fewer in dict.fromkeys([half, tuple(count + count % 2 for count in half)]):
            if (ratio := float(np.min(np.divide(cells, fewer)))) > 1:
                with contextlib.suppress(ConvergenceError, SingularDataError, UnresolvedError):
                    return Halved(self._combine(run, scheme(fewer)), ratio, min(half) > 1)
        return Halved(None, 1.0, False)

    def _refine(self, run: Run[S], combined: C, tol: float, max_nodes: int) -> C:
        """Double the count that limits the accuracy, so each solve serves the next estimate."""
        while True:
            grid, estimate = run.grid, self._estimate(run, combined)
            error = float(np.max(np.asarray(estimate)))
            run.history.append(Refinement(grid.coarse, grid.fine, error, estimate.limited_by))
            if error <= tol and estimate.reliable:
                return combined
            coarse, fine = grid.coarse, grid.fine
            if estimate.limited_by == "fine" or self._method == "standard":
                fine = tuple(2 * count for count in fine)
            else:
                coarse = tuple(2 * count for count in coarse)
            finer = dataclasses.replace(grid, coarse=coarse, fine=tuple(map(max, coarse, fine)))
            try:
                if (nodes := node_count(self._largest_grid(finer), self._degree)) > max_nodes:
                    raise MemoryError(
                        f"The next grid has {nodes} nodes, more than max_nodes={max_nodes}. "
                        "Raise max_nodes, or use a higher degree or a grading."
                    )
                self._require_room(finer, run.count)
            except MemoryError as obstacle:
                raise ConvergenceError(
                    f"tol={tol:g} was not reached: the estimated error is {error:.2e} with "
                    f"{label(grid.fine)} fine and {label(grid.coarse)} coarse cells, and that "
                    f"result is this exception's .result. {obstacle}",
                    self._finish(run, combined),
                ) from None
            run.move_to(finer)
            combined = self._combine(run, self._scheme(finer.coarse, finer.fine))


@dataclasses.dataclass(frozen=True)
class Halved(Generic[C]):
    """The combination with ``ratio`` times fewer cells on one scale, if it could be had."""

    combined: C | None
    ratio: float
    has_enough_cells: bool
