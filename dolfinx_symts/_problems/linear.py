"""Linear source problems."""

from functools import cached_property

from dolfinx_symts._fenics.discretisation import Discretisation, FormDiscretisation
from dolfinx_symts._method.symmetry import Symmetry
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._problems.form_problem import FormProblem
from dolfinx_symts._problems.probing import linear_symmetry
from dolfinx_symts._problems.run import Run
from dolfinx_symts._problems.source import SourceProblem
from dolfinx_symts._results.estimate import ErrorEstimate
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.ksp import LinearSolver
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Cells


class LinearSourceProblem(SourceProblem):
    """A linear source problem, however it is discretised."""

    _discretisation: Discretisation

    def _demand(self, cells: Cells, count: int) -> Demand:
        return self._discretisation.demand(cells, self._degree).with_vectors(30, len(cells))

    def _test_symmetry(self, run: Run[Component]) -> Symmetry:
        return linear_symmetry(self._discretisation, run)

    def _solve_grids(self, run: Run[Component], grids: list[Cells]) -> None:
        for cells in grids:
            with Scope() as scope:
                effort = run.effort(cells)
                system = self._discretisation.system(run.axes(cells), effort, scope)
                run.observe(system)
                with effort.phase("solve"):
                    solver = LinearSolver(system, self._options, scope)
                    local = solver.solve(system.load, system.boundary.values, effort)
                run.solved[cells] = Component(system.axes, system.layout.gather(local))


class LinearProblem(
    FormProblem[Component, Combination, TwoScaleFunction, ErrorEstimate], LinearSourceProblem
):
    """Find u with ``a(u, v) = L(v)`` for all v, where ``forms(V)`` returns ``(a, L)``.

    The operator need not be symmetric or definite.
    """

    @cached_property
    def _discretisation(self) -> Discretisation:  # type: ignore[override]
        return FormDiscretisation(self._formulation, self._comm, eigen=False)
