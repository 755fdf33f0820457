"""Stand-ins for the problems of ``dolfinx.fem.petsc``, for scripts whose mesh is a box.

The mesh may be any of quadrilaterals or hexahedra whose vertices form a tensor grid, and the
unknown is in a scalar or a vector Lagrange space.
"""

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_symts._fenics.existing.adapter import ExistingAdapter
from dolfinx_symts._fenics.existing.forms import checked_conditions, digest, space_of
from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._problems.existing import OnItsOwnMesh, OnTwoScales, Script
from dolfinx_symts._results.estimate import ErrorEstimate
from dolfinx_symts._results.report import Report
from dolfinx_symts._solvers.options import SolverOptions

__all__ = ["LinearProblem", "NonlinearProblem"]

_PLAIN_KINDS = (None, "mpi", "aij")
"""These kinds of matrix and vector mean the default, and so ask for nothing that is lacking."""

_KSP = PETSc.KSP.ConvergedReason
_SNES = PETSc.SNES.ConvergedReason


class LinearProblem:
    """Find u with ``a(u, v) = L(v)`` for all v, on the mesh of the forms.

    Attributes:
        u: The Function that `solve` fills.
        bcs: The conditions, which may be replaced between solves.
        solver: It answers ``getIterationNumber()`` and ``getConvergedReason()``.

    Example:
        >>> from dolfinx_symts.petsc import LinearProblem
        >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, mesh.CellType.quadrilateral)
        >>> V = fem.functionspace(square, ("Lagrange", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
        >>> uh = LinearProblem(a, ufl.inner(3.0, v) * ufl.dx, petsc_options_prefix="a_").solve()
        >>> np.allclose(uh.x.array, 3)
        True
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        P: None = None,
        kind: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: None = None,
        coarse: int | Sequence[int] | None = None,
    ) -> None:
        """Check the problem and the mesh. Collective.

        Args:
            a: The bilinear UFL form.
            L: The linear UFL form.
            petsc_options_prefix: The prefix of the options, also on the command line.
            bcs: Conditions on the space or its components. ``None`` means no conditions.
            u: The Function to fill; by default a new one.
            P: Must be ``None``, as the preconditioner is made from ``a``.
            kind: Must be ``None``, ``"mpi"`` or ``"aij"``.
            petsc_options: Options for PETSc. Without ``pc_type`` no matrix is assembled.
            form_compiler_options: Options for FFCx, for the terms that DOLFINx assembles.
            jit_options: Options for DOLFINx's JIT compiler.
            entity_maps: Must be ``None``, as there is only one mesh.
            coarse: Cells per axis of the coarse grid: one count, or one for each axis. The mesh is
                then the fine grid of the two-scale method. By default the result is DOLFINx's own.

        Raises:
            ValueError: The mesh is no tensor grid, or the element, the forms or an argument are
                not supported.
        """
        V = space_of(a, "a", 2)
        is_zero = isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and L.empty())
        if not is_zero and space_of(L, "L", 1) != V:
            raise ValueError("The test functions of a and L must be in the same space.")
        self.u = fem.Function(V) if u is None else u
        self.bcs = [] if bcs is None else bcs
        _refuse_unsupported(P, kind, entity_maps)
        options = SolverOptions(petsc_options, petsc_options_prefix)
        forms = [a, ufl.Form([]) if is_zero else L]
        script = Script(forms, self.u, True, options, form_compiler_options, jit_options)
        self._solves = _Solves(script, V, self.bcs, coarse, petsc_options)
        self._solves.close_with(self)
        self.solver = self._solves.status

    def solve(self) -> fem.Function:
        """Solve for the present values of the Functions, Constants and conditions. Collective.

        Returns:
            The Function ``u``, with its ghosts up to date.

        Raises:
            ValueError: The data are not finite, or the operator is singular.
            ConvergenceError: The solver failed. ``u`` is then as it was.
        """
        self._solves.solve(self.bcs)
        return self.u

    @property
    def report(self) -> Report | None:
        """The `Report` of the last solve, or ``None`` if there was none or it failed."""
        return self._solves.report

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the L2 error of the last solve, and do one if there was none. Collective.

        Returns:
            The distance from the exact solution of the PDE with the mesh's data.

        Raises:
            ValueError: ``coarse`` was not given.
        """
        return self._solves.estimate_error(self.bcs)


class NonlinearProblem:
    """Find u with ``F(u; v) = 0`` for all v by Newton's method, on the mesh of the form.

    It has the attributes of `LinearProblem`. The iterations of ``solver`` are Newton steps.

    Example:
        >>> from dolfinx_symts.petsc import NonlinearProblem
        >>> square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8, mesh.CellType.quadrilateral)
        >>> V = fem.functionspace(square, ("Lagrange", 2))
        >>> u, v = fem.Function(V), ufl.TestFunction(V)
        >>> F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u**3 + u - 10, v)) * ufl.dx
        >>> np.allclose(NonlinearProblem(F, u, petsc_options_prefix="f_").solve().x.array, 2)
        True
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        *,
        petsc_options_prefix: str,
        bcs: Sequence[fem.DirichletBC] | None = None,
        J: ufl.Form | None = None,
        P: None = None,
        kind: str | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: None = None,
        coarse: int | Sequence[int] | None = None,
    ) -> None:
        """Check the problem and the mesh. The other arguments are those of `LinearProblem`.

        Args:
            F: The residual, a linear UFL form.
            u: The unknown in ``F``. Each solve starts from its values, and fills it.
            J: The Jacobian; by default UFL derives it.

        Raises:
            ValueError: As for `LinearProblem`, or ``F`` does not depend on ``u``.
        """
        V = space_of(F, "F", 1)
        if J is not None and space_of(J, "J", 2) != V:
            raise ValueError("The test functions of F and J must be in the same space.")
        self.u = u
        self.bcs = [] if bcs is None else bcs
        _refuse_unsupported(P, kind, entity_maps)
        options = SolverOptions(petsc_options, petsc_options_prefix)
        forms = [F] if J is None else [F, J]
        script = Script(forms, u, False, options, form_compiler_options, jit_options)
        self._solves = _Solves(script, V, self.bcs, coarse, petsc_options)
        self._solves.close_with(self)
        self.solver = self._solves.status

    def solve(self) -> fem.Function:
        """Solve from the present ``u``, as `LinearProblem.solve` does. Collective.

        Returns:
            The Function ``u``, with its ghosts up to date.

        Raises:
            ValueError: The data are not finite, or the Jacobian is singular at every state.
            ConvergenceError: Newton's method failed. ``u`` is then as it was.
        """
        self._solves.solve(self.bcs)
        return self.u

    @property
    def report(self) -> Report | None:
        """The `Report` of the last solve, or ``None`` if there was none or it failed."""
        return self._solves.report

    def estimate_error(self) -> ErrorEstimate:
        """Return the L2 error estimate, as `LinearProblem.estimate_error` does. Collective.

        Returns:
            An `ErrorEstimate`.

        Raises:
            ValueError: ``coarse`` was not given.
        """
        return self._solves.estimate_error(self.bcs)


@dataclass
class _Status:
    """What scripts ask of a KSP or a SNES after a solve."""

    iterations: int = 0
    reason: int = 0

    def getIterationNumber(self) -> int:
        return self.iterations

    def getConvergedReason(self) -> int:
        return self.reason

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"problem.solver has no {name}: it only answers getIterationNumber() and "
            "getConvergedReason(). Choose a solver with petsc_options, and see problem.report."
        )


class _Solves:
    """What the two problems share. It follows the mesh if that is moved between solves."""

    def __init__(
        self,
        script: Script,
        V: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC],
        coarse: int | Sequence[int] | None,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        _check_unknown(script.u, V)
        self._script = script
        self._V = V
        self._coarse = coarse
        self._scope = Scope()
        self._preconditioner = (petsc_options or {}).get("pc_type")
        self.status = _Status()
        self.report: Report | None = None
        self._look_at_mesh()
        checked_conditions(bcs, V)

    def close_with(self, problem: object) -> None:
        """As in DOLFINx, let PETSc's objects go when the problem does."""
        finalizer = weakref.finalize(problem, self._scope.close)
        finalizer.atexit = False  # At exit a rank may be alone.

    def _look_at_mesh(self) -> None:
        self._scope.close()
        adapter = ExistingAdapter(self._V)
        self._way: OnItsOwnMesh | OnTwoScales
        if self._coarse is None:
            self._way = OnItsOwnMesh(self._script, adapter)
        else:
            self._way = OnTwoScales(self._script, adapter, self._coarse)
        self._scope.callback(self._way.close)
        self._geometry = digest([self._V.mesh.geometry.x])

    def solve(self, bcs: Sequence[fem.DirichletBC]) -> None:
        status = self.status
        mesh = self._V.mesh
        is_linear = self._script.is_linear

        # The status is that of a failure until the solve has ended.
        status.reason = _KSP.DIVERGED_BREAKDOWN if is_linear else _SNES.DIVERGED_LINE_SEARCH
        status.iterations = 0
        self.report = None
        if anywhere(mesh.comm, digest([mesh.geometry.x]) != self._geometry):
            self._look_at_mesh()
        self.report = self._with_advice(self._way.solve(checked_conditions(bcs, self._V)))
        status.reason = _KSP.CONVERGED_RTOL if is_linear else _SNES.CONVERGED_SNORM_RELATIVE
        status.iterations = sum(solve.iterations for solve in self.report.solves)

    def estimate_error(self, bcs: Sequence[fem.DirichletBC]) -> ErrorEstimate:
        if self.report is None and self._coarse is not None:
            self.solve(bcs)
        return self._way.estimate_error()

    def _with_advice(self, report: Report) -> Report:
        if self._preconditioner is None:
            return report
        *others, last = report.solves
        advice = (
            f"petsc_options asks for {self._preconditioner}; without pc_type and ksp_type, the "
            "default may be quicker"
        )
        return replace(report, solves=(*others, replace(last, notes=(*last.notes, advice))))


def _refuse_unsupported(P: object, kind: str | None, entity_maps: object) -> None:
    if P is not None:
        raise ValueError("P is not supported: the preconditioner is made from the operator itself.")
    if kind not in _PLAIN_KINDS:
        raise ValueError(f"kind={kind!r} is not supported, as there may be no matrix.")
    if entity_maps:
        raise ValueError("entity_maps is not supported: the forms must be on one mesh.")


def _check_unknown(u: object, V: fem.FunctionSpace) -> None:
    if not isinstance(u, fem.Function) or u.function_space != V:
        raise ValueError("u must be one Function, in the space of the test function.")
    if u.dtype != PETSc.ScalarType:
        raise ValueError(f"u is of the type {u.dtype}, and not of PETSc's scalar type.")
