"""Eigenproblems whose operator depends on their eigenfunctions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dolfinx_symts._parallel.errors import ConvergenceError, UnresolvedError
from dolfinx_symts._solvers.eigen.eps import TOLERANCE
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.checks import positive_integer, positive_number
from dolfinx_symts._tensor.functions.alignment import Modes, Spectrum, align, combine_modes
from dolfinx_symts._tensor.grids.grid import label
from dolfinx_symts._tensor.grids.scheme import Scheme
from dolfinx_symts._tensor.mixing import AndersonMixer

_AHEAD_OF_STATE = 1e-3
"""Early eigenvectors need be only this much more accurate than the state."""

_FIRST_RESIDUAL = 1e-2
"""A rougher state than this still needs eigenvectors that tell the modes apart."""


class Feedback(Protocol):
    """A system on one grid, and the state that its operator sees. Each rank has a part of that."""

    system: GridSystem
    state: Array
    """The state to start from."""

    def solver(self) -> Any:
        """Return what solves the system, with the ``solve`` and ``refresh`` of an `EigenSolver`."""

    def move_to(self, state: Array) -> None:
        """Change the state."""

    def response(self, modes: Modes) -> tuple[Array, Array]:
        """Return the state that ``modes`` produce, and weights that measure its change."""

    def inspect(self, solver: Any, modes: Modes, is_final: bool) -> None:
        """Raise an error if the modes show that the problem has no solution."""


@dataclass(frozen=True)
class Iteration:
    """The user's options for the self-consistent iteration."""

    scf_tol: float
    max_iterations: int
    damping: float

    def __post_init__(self) -> None:
        positive_number(self.scf_tol, "scf_tol")
        positive_integer(self.max_iterations, "max_iterations")
        positive_number(self.damping, "damping")

    def record(self, monitor: Monitor, residual: float, eigenvalue: float) -> None:
        """Note a step in the history, and show it."""
        monitor.statistics.history.append(residual)
        step = len(monitor.statistics.history)
        monitor.step(f"step {step}: residual {residual:.1e}, eigenvalue {eigenvalue:.8g}")

    def require_more_steps(self, monitor: Monitor) -> None:
        """Raise a `ConvergenceError` if the steps are used up."""
        if len(monitor.statistics.history) >= self.max_iterations:
            raise ConvergenceError(
                f"The self-consistent iteration on {label(monitor.cells)} cells did not converge: "
                f"after max_iterations={self.max_iterations} the residual is "
                f"{monitor.statistics.history[-1]:.1e}, above scf_tol={self.scf_tol:g}. Allow more "
                "iterations, or lower the damping."
            )


def self_consistent_modes(
    feedback: Feedback, count: int, iteration: Iteration, monitor: Monitor, modes: Modes | None
) -> Modes:
    """Iterate with Anderson mixing, from a guess of the modes. Collective."""
    statistics = monitor.statistics
    system = feedback.system
    state = feedback.state
    system.check(statistics)
    with monitor.phase("solve"):
        solver = feedback.solver()
    mixer = AndersonMixer(iteration.damping, monitor.comm.allreduce)
    residual = _FIRST_RESIDUAL
    statistics.history.clear()
    while True:
        # Solve for the present state, no more accurately than that deserves.
        tolerance = max(_AHEAD_OF_STATE * min(residual, _FIRST_RESIDUAL), TOLERANCE)
        with monitor.phase("solve"):
            modes = solver.solve(count, modes, tolerance)

        # Measure how far the state that the modes produce lies from it.
        output, weight = feedback.response(modes)
        residual = mixer.norm(weight * (output - state)) / mixer.norm(weight * output)
        iteration.record(monitor, residual, modes.eigenvalues[0])
        is_final = residual <= iteration.scf_tol and tolerance <= max(iteration.scf_tol, TOLERANCE)
        with monitor.phase("solve"):
            feedback.inspect(solver, modes, is_final)
        if is_final:
            return modes

        # Mix the two, and move there.
        iteration.require_more_steps(monitor)
        state = mixer.propose(state, output, weight)
        with monitor.phase("assemble"):
            feedback.move_to(state)
            solver.refresh()


def combine_ground_states(scheme: Scheme, modes: Sequence[Modes]) -> Spectrum:
    """Return the combination of the occupied modes of each grid, not normalised yet."""
    alignments = [align(mode, modes[0], scheme.is_multilevel) for mode in modes]
    if not all(alignment.matches for alignment in alignments):
        raise UnresolvedError(
            f"The coarse grid of {label([axis.cells for axis in modes[0].axes])} cells cannot "
            "represent the ground state: it does not match that of the finer grids. "
            "Use more coarse cells."
        )
    return combine_modes(scheme.weights, alignments)
