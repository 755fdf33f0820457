"""The Kohn-Sham equation, for the driver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from dolfinx_symts._fenics.discretisation import nonlinear_eigen_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.eigen import eigen_result
from dolfinx_symts._method.equation import Known
from dolfinx_symts._method.estimate import eigenvalue_distance, eigenvalue_size
from dolfinx_symts._method.fingerprint import Fingerprint
from dolfinx_symts._method.resolution import doubtful_modes
from dolfinx_symts._method.self_consistent import (
    Iteration,
    combine_ground_states,
    self_consistent_demand,
    self_consistent_modes,
)
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.spectrum import KohnShamResult
from dolfinx_symts._solvers.demand import Demand, node_count
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._tensor.alignment import Modes, Spectrum
from dolfinx_symts._tensor.grid import Cells, Grid
from dolfinx_symts._tensor.scheme import Scheme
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

    has_callbacks = False
    complaint = staticmethod(doubtful_modes)
    distance = staticmethod(eigenvalue_distance)
    size = staticmethod(eigenvalue_size)

    def demand(self, cells: Cells, degree: int) -> Demand:
        count = self.atom.electrons // 2
        demand = self_consistent_demand(self.formulation, cells, degree, count)
        fine_grid = node_count(self.fine, degree) * 8 * (4 * count + 4 * degree + 6)
        return replace(demand, replicated_bytes=demand.replicated_bytes + fine_grid)

    def build(self, job: Job) -> Any:
        grid = MeshedGrid(self.formulation, job)
        feedback = ElectronPotential(self.atom, grid, job)
        return nonlinear_eigen_system(grid, None), feedback

    def solve(self, system: Any, job: Job, known: Known) -> Modes:
        problem, feedback = system
        problem.move_to(problem.system.slab.local(feedback.initial(known.start)))
        return self_consistent_modes(
            problem, feedback, self.atom.electrons // 2, self.iteration, job, known.start
        )

    def suffices(self, solution: Modes, known: Known) -> bool:
        return True

    def fingerprint(self, system: Any, solution: Modes) -> Fingerprint:
        # Closed shells are spherical, so only the grid can differ.
        return Fingerprint(system[0].system.slab.comm, 3, {}, {}, is_universal=True)

    def add_up(self, scheme: Scheme, solutions: Sequence[Modes], fine: Job) -> Spectrum:
        return evaluate(self.atom, combine_ground_states(scheme, solutions), fine.axes, fine.comm)

    def result(
        self, combined: Spectrum, grid: Grid, report: Report, comm: MPI.Comm
    ) -> KohnShamResult:
        orbitals = eigen_result(combined, grid, report, comm).eigenfunctions
        return KohnShamResult(combined.eigenvalues, orbitals, report, combined.energies)
