"""Nonlinear eigenproblems."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_symts._fenics.assembly import Assembler
from dolfinx_symts._fenics.state import StateDependentEigenSystem
from dolfinx_symts._method.symmetry import Symmetry, detect_symmetry_at_state, fingerprint
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._problems.base import MAX_NODES
from dolfinx_symts._problems.nonlinear import Guess, checked_guess, nodal_guess
from dolfinx_symts._problems.rayleigh import rayleigh_quotient
from dolfinx_symts._problems.run import Run
from dolfinx_symts._problems.self_consistent import Feedback, SelfConsistentProblem
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.spectrum import EigenResult
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.orthonormal import orthonormalised
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.alignment import Modes, Spectrum
from dolfinx_symts._tensor.arrays import Array, outer
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import TwoScaleGrid
from dolfinx_symts._tensor.scheme import Scheme


class NonlinearEigenProblem(SelfConsistentProblem[EigenResult]):
    """Find the ground state of ``a(u; u, v) = λ m(u, v)`` with ``m(u, u) = 1``."""

    def __init__(
        self,
        forms: Callable[..., Any],
        grid: TwoScaleGrid,
        *,
        initial: Guess = None,
        **options: Any,
    ) -> None:
        """Set the problem up.

        Args:
            forms: ``forms(V, w)`` returns ``(a, m)``, where ``a`` depends on the Function ``w``,
                the current eigenfunction. It is called once for each grid and not for each
                step, so the dependence has to be written in UFL.
            grid: The coarse and the fine grid, in 2D or 3D.
            initial: The first ``w``, as a NumPy function of points of shape ``(d, m)``; by
                default zero. Later grids start from the coarse solution.
            **options: As for `LinearProblem`, and for the self-consistent iteration:
                ``scf_tol=1e-8`` on the relative change in one step, ``max_iterations=500``,
                the ``damping=0.7`` of Anderson mixing, and ``progress``, which prints each
                step if true, nothing if false, and by default the steps after 10 seconds.
        """
        super().__init__(forms, grid, **options)
        self._initial = checked_guess(initial)

    def solve(self, *, tol: float | None = None, max_nodes: int = MAX_NODES) -> EigenResult:
        """Return the combined eigenvalue and eigenfunction, as `EigenProblem` does. Collective."""
        return self._solve(1, tol, max_nodes)

    def rayleigh_quotient(self, u: TwoScaleFunction) -> float:
        """Return ``a(u; u, u) / m(u, u)``. It meshes the fine grid, with no matrix. Collective."""
        return rayleigh_quotient(self._formulation, u, self._comm, self._memory_limit, True)

    def _feedback(self, grid: Assembler) -> Feedback:
        return _OwnEigenfunction(grid, self._initial)

    def _system(self, axes: tuple[Axis, ...], state: Array, scope: Scope) -> GridSystem:
        grid = Assembler(self._formulation, self._comm, axes, Effort(), scope)
        return StateDependentEigenSystem(grid, state).system

    def _test_symmetry(self, run: Run[Modes]) -> Symmetry:
        def probe(axes: tuple[Axis, ...], state: Array) -> Any:
            with Scope() as scope:
                return fingerprint(self._system(axes, state, scope))

        coarse = run.solved[run.grid.coarse]
        return detect_symmetry_at_state(run.grid, Component(coarse.axes, _ground(coarse)), probe)

    def _combine(self, run: Run[Modes], scheme: Scheme) -> Spectrum:
        spectrum, modes = self._combine_aligned(run, scheme)
        return orthonormalised(
            spectrum, modes, lambda scope: self._system(modes[0].axes, _ground(modes[0]), scope)
        )


def _ground(modes: Modes) -> Array:
    """Return the lowest eigenvector with the phase that the result will have."""
    return Spectrum(modes.eigenvalues, [1], [modes.functions]).canonical().parts[0].values[0]


class _OwnEigenfunction(Feedback):
    """The state is the eigenfunction itself."""

    def __init__(self, grid: Assembler, initial: Guess) -> None:
        self._grid, self._initial = grid, initial
        self._weight = np.sqrt(outer([axis.integrals for axis in grid.axes]))

    def initial(self, guess: Modes | None) -> Array:
        if guess is None:
            return nodal_guess(self._initial, self._grid.axes, self._grid.comm)
        return Component(guess.axes, _ground(guess)).transfer(self._grid.axes)

    def response(self, modes: Modes) -> tuple[Array, Array]:
        return _ground(modes), self._weight
