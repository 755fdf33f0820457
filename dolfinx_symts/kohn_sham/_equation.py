"""The Kohn-Sham equation, for the driver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from dolfinx_symts._fenics.discretisation import nonlinear_eigen_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.eigen import eigen_result
from dolfinx_symts._method.equation import Known
from dolfinx_symts._method.estimate import eigenvalue_error
from dolfinx_symts._method.self_consistent import (
    Iteration,
    combine_ground_states,
    self_consistent_demand,
    self_consistent_modes,
)
from dolfinx_symts._method.symmetry import Symmetry, grid_symmetry
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.spectrum import KohnShamResult
from dolfinx_symts._solvers.demand import Demand, node_count
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._tensor.alignment import Modes, Spectrum
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid
from dolfinx_symts.kohn_sham._energy import evaluate
from dolfinx_symts.kohn_sham._forms import ElectronPotential
from dolfinx_symts.kohn_sham._model import Atom


@dataclass(frozen=True)
class KohnShamEquation:
    """Iterates to self-consistency on each grid, and evaluates the energy on the fine one."""

    atom: Atom
    formulation: Formulation
    iteration: Iteration
    fine: Cells

    extrapolate = staticmethod(eigenvalue_error)

    def demand(self, cells: Cells, degree: int) -> Demand:
        count = self.atom.electrons // 2
        demand = self_consistent_demand(self.formulation, cells, degree, count)
        fine_grid = node_count(self.fine, degree) * 8 * (4 * count + 4 * degree + 6)
        return replace(demand, replicated_bytes=demand.replicated_bytes + fine_grid)

    def build(self, job: Job, start: Modes | None) -> Any:
        grid = MeshedGrid(self.formulation, job)
        feedback = ElectronPotential(self.atom, grid, job)
        return nonlinear_eigen_system(grid, grid.slab.local(feedback.initial(start))), feedback

    def solve(self, system: Any, job: Job, known: Known) -> Modes:
        problem, feedback = system
        return self_consistent_modes(
            problem, feedback, self.atom.electrons // 2, self.iteration, job, known.start
        )

    def suffices(self, solution: Modes, known: Known) -> bool:
        return True

    def symmetry(self, grid: TwoScaleGrid, coarse: Modes, job: Job) -> Symmetry:
        return grid_symmetry(grid)  # closed shells are spherical, so only the grid can differ

    def add_up(self, weights: Sequence[int], solutions: Sequence[Modes], fine: Job) -> Spectrum:
        return evaluate(self.atom, combine_ground_states(weights, solutions), fine.axes, fine.comm)

    def result(
        self, combined: Spectrum, grid: TwoScaleGrid, report: Report, comm: MPI.Comm
    ) -> KohnShamResult:
        orbitals = eigen_result(combined, grid, report, comm).eigenfunctions
        return KohnShamResult(combined.eigenvalues, orbitals, report, combined.energies)
