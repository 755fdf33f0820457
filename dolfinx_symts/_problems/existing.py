"""The two ways to solve a problem on an existing mesh: as it is, and on two scales."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_symts._equations.linear import LinearEquation
from dolfinx_symts._equations.nonlinear import NonlinearEquation
from dolfinx_symts._fenics.discretisation import FormDiscretisation, residual_system
from dolfinx_symts._fenics.existing.adapter import ExistingAdapter
from dolfinx_symts._fenics.existing.forms import data_of, digest, with_named_faces
from dolfinx_symts._fenics.existing.quadrature import with_dolfinx_quadrature
from dolfinx_symts._fenics.existing.transplant import Transplant
from dolfinx_symts._fenics.forms import with_components
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.equation import Equation
from dolfinx_symts._method.scheduler import Scheduler
from dolfinx_symts._method.settings import Settings
from dolfinx_symts._method.solver import CombinationSolver
from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.errors import warn
from dolfinx_symts._results.estimate import ErrorEstimate
from dolfinx_symts._results.report import Report, record_of
from dolfinx_symts._solvers.linear.newton import solve_nonlinear
from dolfinx_symts._solvers.linear.source import SourceSolver
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.checks import cell_counts
from dolfinx_symts._tensor.grids.ladder import doubled

_UNSEEN = 0.1  # of the data. Sampling a round inclusion on a few cells misses less than half of it
_NOISE = 1e-6  # what the nudge of the sampled points leaves


@dataclass(frozen=True)
class Script:
    """What a script has handed to a class of `dolfinx_symts.petsc`."""

    forms: Sequence[ufl.Form]
    """``(a, L)``, or for a nonlinear problem ``(F,)`` or ``(F, J)``."""
    u: fem.Function
    is_linear: bool
    options: SolverOptions
    form_compiler_options: Mapping[str, Any] | None
    jit_options: Mapping[str, Any] | None

    def forms_on(self, adapter: ExistingAdapter) -> list[ufl.Form]:
        """Return the forms in the shape that the kernels take best. Collective."""
        unknowns = [] if self.is_linear else [self.u]
        named = (with_named_faces(form, adapter.mesh, adapter.V) for form in self.forms)
        forms = [with_components(each, unknowns) for each in named]
        if unknowns and self.u not in forms[0].coefficients():
            raise ValueError("The residual F must depend on u.")
        return forms

    def settings(self, adapter: ExistingAdapter, coarse: Sequence[int], method: str) -> Settings:
        """Return the settings that have the mesh as their fine grid."""
        grid = adapter.mesh.grid(coarse)
        slab = adapter.slab
        degree = slab.axes[0].degree
        shape = slab.kind.shape
        return Settings(
            grid,
            degree,
            method,
            slab.comm,
            self.options,
            None,
            True,
            None,
            shape,
            needs_all_ranks=True,
        )

    def formulation(self, adapter: ExistingAdapter, forms: Any, bcs: Any) -> Formulation:
        """Return a formulation with these callbacks."""
        options = self.form_compiler_options, self.jit_options
        return Formulation(adapter.mesh.dim, forms, bcs, "auto", *options, adapter.slab.kind)

    def equation(self, formulation: Formulation) -> Equation[Any, Any, Any]:
        """Return the equation for a `formulation`."""
        if self.is_linear:
            return LinearEquation(FormDiscretisation(formulation, eigen=False), None)
        return NonlinearEquation(formulation, None, None, has_jacobian=len(self.forms) > 1)


class OnItsOwnMesh:
    """Solves DOLFINx's discrete problem, and keeps its set-up while that holds. Collective."""

    def __init__(self, script: Script, adapter: ExistingAdapter) -> None:
        self._script = script
        self._adapter = adapter
        self._scope = Scope()
        exact = replace(script, forms=list(map(with_dolfinx_quadrature, script.forms)))
        self._forms = exact.forms_on(adapter)
        self._bcs = list[fem.DirichletBC]()
        forms = partial(_with_state, self._forms, script.u)
        self._formulation = script.formulation(adapter, forms, partial(_same, self._bcs))
        self._scheduler = Scheduler(script.settings(adapter, adapter.mesh.cells, "standard"))
        self._linear: _PreparedSystem | None = None

    def solve(self, bcs: Sequence[fem.DirichletBC]) -> Report:
        """Fill the script's Function with the solution."""
        self._bcs[:] = bcs
        started = time.perf_counter()
        with self._scheduler.working():
            try:
                owned = self._solve_linear() if self._script.is_linear else self._solve_nonlinear()
            except BaseException:
                self.close()
                raise
        self._adapter.store(owned, self._script.u)
        record = record_of(self._context.cells, self._context.statistics)
        report = Report("standard", None, (record,), {"total": time.perf_counter() - started}, ())
        return self._context.comm.bcast(report)

    def estimate_error(self) -> ErrorEstimate:
        """Refuse, since there are no other grids."""
        raise ValueError("estimate_error needs the two-scale method: pass coarse, as in coarse=8.")

    def close(self) -> None:
        """Destroy PETSc's objects."""
        self._scope.close()
        self._linear = None

    def _new_grid(self) -> MeshedGrid:
        self.close()
        cells = self._adapter.mesh.cells
        equation = self._script.equation(self._formulation)
        self._scheduler.require_room(equation, cells, math.inf)
        with self._scheduler.context(cells) as context:
            self._context = replace(context, scope=self._scope)
        self._context.statistics.ranks = context.comm.size
        return MeshedGrid(self._formulation, self._context, self._adapter)

    def _solve_linear(self) -> Array:
        data = digest(data_of(self._forms[0]))
        known = self._linear
        if known:
            self._context.statistics.restart()
            boundary = known.grid.boundary()
            has_changed = data != known.data or np.any(boundary.fixed != known.fixed)
            known = None if anywhere(self._context.comm, has_changed) else known
        if known is None:
            grid = self._new_grid()
            (a, L) = grid.forms(a=2, L=1)
            boundary = grid.boundary()
            system = GridSystem(grid.slab, boundary, grid.operator(a, "the operator a"))
            system.check(self._context.statistics)
            with self._context.phase("set up"):
                solver = SourceSolver(system, self._context, None)
            known = self._linear = _PreparedSystem(grid, L, solver, data, boundary.fixed)
        with self._context.phase("assemble"):
            load = known.grid.load(known.L, "the load L").checked()
        with self._context.phase("solve"):
            return known.solver.solve(load, boundary.values)[0]

    def _solve_nonlinear(self) -> Array:
        problem = residual_system(self._new_grid(), None, has_jacobian=len(self._forms) > 1)
        system = problem.system
        context = self._context
        start = problem.state.owned
        system.check(context.statistics)
        with context.phase("solve"):
            system.load.checked()
            owned, _ = solve_nonlinear(system, problem.move_to, start, context, None)
        self.close()  # the next solve starts from another Jacobian
        return owned


class _PreparedSystem(NamedTuple):
    grid: MeshedGrid
    L: ufl.Form | None
    solver: SourceSolver
    data: bytes
    """The `digest` of the Functions and Constants of the operator."""
    fixed: Array


def _same(bcs: list[fem.DirichletBC], V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    return bcs


def _with_state(
    forms: list[ufl.Form], u: fem.Function, V: fem.FunctionSpace, state: fem.Function | None = None
) -> list[ufl.Form]:
    """Newton's method works on a copy, so that a failure leaves the script's Function as it was."""
    if state is None:
        return forms
    state.x.array[:] = u.x.array
    return [ufl.replace(form, {u: state}) for form in forms]


class OnTwoScales:
    """Takes the mesh for the fine grid of the paper's method. Collective."""

    def __init__(self, script: Script, adapter: ExistingAdapter, coarse: Any) -> None:
        self._script = script
        self._adapter = adapter
        self._forms = script.forms_on(adapter)
        counts = map(min, cell_counts(coarse, adapter.mesh.dim, "coarse"), adapter.mesh.cells)
        self._settings = script.settings(adapter, list(counts), "auto")

    def solve(self, bcs: Sequence[fem.DirichletBC]) -> Report:
        """Fill the script's Function with the interpolant of the combination."""
        script = self._script
        adapter = self._adapter
        slab = self._adapter.slab
        started = time.perf_counter()
        unknown = None if script.is_linear else script.u
        self._data = data = Transplant(adapter, self._forms, bcs, unknown)
        equation = script.equation(script.formulation(adapter, data.forms, data.bcs))
        self._solver = CombinationSolver(equation, self._settings)
        self._result = result = self._solver.solve()
        if cause := _loss(data.unseen(self._settings.grid), _UNSEEN):
            warn(f"The grids do not resolve the problem: {cause}. Raise coarse, or leave it out.")
        adapter.store(slab.owned_values(lambda points: result.sample(*points)), script.u)
        times = {**result.report.times, "total": slab.comm.bcast(time.perf_counter() - started)}
        return replace(result.report, times=times)

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the error of the last solve, for the data that it had."""
        estimate: ErrorEstimate = self._solver.estimate_error()
        size = self._result.norm()
        bound = self._settings.comm.bcast(max(estimate / size if size else 0.0, _NOISE))
        cause = _loss(self._data.unseen(doubled(self._settings.grid, "coarse")), bound)
        if cause and estimate.reliable:
            estimate.reliable = False
            estimate.limited_by = "coarse"
            warn(f"The error estimate cannot be trusted: {cause}. Raise coarse, or leave it out.")
        return estimate

    def close(self) -> None:
        """Do nothing, as each grid has destroyed its own objects."""


def _loss(unseen: Mapping[str, float], bound: float) -> str:
    """Describe the data of which the small grids miss more than a given part."""
    return "; ".join(
        f"the small grids miss {part:.2g} of {name}"
        for name, part in unseen.items()
        if part > bound
    )
