"""Linear source problems."""

from collections import defaultdict
from functools import cached_property

from dolfinx_symts._fenics.discretisation import Discretisation, FormDiscretisation
from dolfinx_symts._method.symmetry import BOUNDARY_VALUES, LOAD, Symmetry
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._problems.form_problem import FormProblem
from dolfinx_symts._problems.probing import linear_symmetry
from dolfinx_symts._problems.run import Run
from dolfinx_symts._problems.source import SourceProblem
from dolfinx_symts._results.estimate import ErrorEstimate
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.report import label
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.ksp import LinearSolver
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Cells
from dolfinx_symts._tensor.ordering import Permutation, inverse
from dolfinx_symts._tensor.scheme import representative


class LinearSourceProblem(SourceProblem):
    """A linear source problem, however it is discretised."""

    _discretisation: Discretisation

    def _demand(self, cells: Cells, count: int) -> Demand:
        return self._discretisation.demand(cells, self._degree).with_vectors(30, len(cells))

    def _test_symmetry(self, run: Run[Component]) -> Symmetry:
        return linear_symmetry(self._discretisation, run)

    def _solve_grids(self, run: Run[Component], grids: list[Cells]) -> None:
        """Grids that differ in their data alone share one matrix and its solver."""
        classes = run.symmetry.classes(ignoring=(LOAD, BOUNDARY_VALUES))
        orbits: dict[Cells, list[tuple[Cells, Permutation]]] = defaultdict(list)
        for cells in grids:
            base, sigma = representative(cells, classes)
            orbits[base].append((cells, sigma))
        for base, members in orbits.items():
            with Scope() as scope:
                effort = run.effort(members[0][0])
                system = self._discretisation.system(run.axes(base), effort, scope)
                run.observe(system)
                with effort.phase("solve"):
                    solver = LinearSolver(system, self._options, scope)
                for cells, sigma in members:
                    effort = run.effort(cells)
                    if cells == base:
                        load, values = system.load, system.boundary.values
                    else:
                        load, values = self._mirrored_data(run, cells, inverse(sigma), system)
                        effort.note(f"solved with the matrix of {label(base)}")
                    with effort.phase("solve"):
                        whole = system.layout.gather(solver.solve(load, values, effort))
                    run.solved[cells] = Component(system.axes, whole).permuted(sigma)

    def _mirrored_data(
        self, run: Run[Component], cells: Cells, sigma: Permutation, target: GridSystem
    ) -> list[Array]:
        """Assemble the load and boundary values on one grid, and permute them onto another."""
        with Scope() as scope:
            own = self._discretisation.system(run.axes(cells), run.effort(cells), scope, True)
            return [
                target.layout.local(own.layout.gather(local).transpose(sigma))
                for local in (own.load, own.boundary.values)
            ]


class LinearProblem(
    FormProblem[Component, Combination, TwoScaleFunction, ErrorEstimate], LinearSourceProblem
):
    """Find u with ``a(u, v) = L(v)`` for all v, where ``forms(V)`` returns ``(a, L)``.

    The operator need not be symmetric or definite.
    """

    @cached_property
    def _discretisation(self) -> Discretisation:  # type: ignore[override]
        return FormDiscretisation(self._formulation, self._comm, eigen=False)
