"""Nonlinear eigenproblems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_symts._fenics.discretisation import NonlinearSystem, nonlinear_eigen_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.eigen import eigen_result
from dolfinx_symts._method.equation import Known
from dolfinx_symts._method.estimate import eigenvalue_error
from dolfinx_symts._method.nonlinear import Guess, nodal_guess
from dolfinx_symts._method.self_consistent import (
    Iteration,
    combine_ground_states,
    self_consistent_demand,
    self_consistent_modes,
)
from dolfinx_symts._method.symmetry import (
    Fingerprint,
    Symmetry,
    detect_symmetry_at_state,
    fingerprint,
)
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.orthonormal import orthonormalised
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.alignment import Modes, Spectrum
from dolfinx_symts._tensor.arrays import Array, outer
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid


@dataclass(frozen=True)
class NonlinearEigenEquation:
    """The ground state of ``a(u; u, v) = λ m(u, v)``."""

    formulation: Formulation
    initial: Guess
    iteration: Iteration

    extrapolate = staticmethod(eigenvalue_error)
    result = staticmethod(eigen_result)

    def demand(self, cells: Cells, degree: int) -> Demand:
        return self_consistent_demand(self.formulation, cells, degree, 1)

    def build(self, job: Job, start: Modes | None) -> NonlinearSystem:
        state = _ground(start).transfer(job.axes) if start else nodal_guess(self.initial, job)
        grid = MeshedGrid(self.formulation, job)
        return nonlinear_eigen_system(grid, grid.slab.local(state))

    def solve(self, system: NonlinearSystem, job: Job, known: Known) -> Modes:
        return self_consistent_modes(
            system, _OwnEigenfunction(job.axes), 1, self.iteration, job, known.start
        )

    def suffices(self, solution: Modes, known: Known) -> bool:
        return True

    def symmetry(self, grid: TwoScaleGrid, coarse: Modes, job: Job) -> Symmetry:
        def probe(axes: tuple[Axis, ...], state: Array) -> Fingerprint:
            with Scope() as scope:
                meshed = MeshedGrid(self.formulation, replace(job, axes=axes, scope=scope))
                return fingerprint(nonlinear_eigen_system(meshed, meshed.slab.local(state)).system)

        return detect_symmetry_at_state(grid, _ground(coarse), probe)

    def add_up(self, weights: Sequence[int], solutions: Sequence[Modes], fine: Job) -> Spectrum:
        def coarse_system() -> GridSystem:
            return self.build(replace(fine, axes=solutions[0].axes), solutions[0]).system

        return orthonormalised(
            combine_ground_states(weights, solutions), solutions, coarse_system, fine.scope
        )


def _ground(modes: Modes) -> Component:
    """Return the lowest eigenfunction with the phase that the result will have."""
    canonical = Spectrum(modes.eigenvalues, [1], [modes.functions]).canonical()
    return Component(modes.axes, canonical.parts[0].values[0])


class _OwnEigenfunction:
    """The state is the eigenfunction itself."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self._weight = np.sqrt(outer([axis.integrals for axis in axes]))

    def response(self, modes: Modes) -> tuple[Array, Array]:
        return _ground(modes).values, self._weight
