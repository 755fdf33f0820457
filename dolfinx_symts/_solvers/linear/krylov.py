"""PETSc's Krylov solvers, on a problem that is scaled to order one."""

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, largest
from dolfinx_symts._solvers.hermitian import is_hermitian, looks_definite
from dolfinx_symts._solvers.linear.factorisation import (
    Entries,
    MatrixInverse,
    has_entries,
    weak_diagonal,
)
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.operator import AnyOperator
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.scaling import Magnitudes, Scaling
from dolfinx_symts._solvers.unknowns import Solve, Unknowns
from dolfinx_symts._tensor.arrays import Array

_RESTART = 60  # GMRES loses little by a restart this late, and its basis stays affordable
_BALANCED = 1e5  # conjugate gradients neglect a component with less than this part of the energy
_NO_DIVERGENCE = 1e30  # at high contrast a residual may rise by any factor before it falls


class Krylov:
    """One KSP, with the user's options. Every method is collective.

    Attributes:
        has_own_pc: Whether the user has left the preconditioner to the package.
    """

    def __init__(
        self, unknowns: Unknowns, options: SolverOptions, monitor: Monitor, scope: Scope
    ) -> None:
        self._unknowns, self._options, self._monitor = unknowns.scaled(), options, monitor
        self.ksp = scope.own(PETSc.KSP().create(monitor.comm))
        self._load, self._solution = (scope.own(unknowns.vector()) for _ in range(2))
        self.has_own_pc = options.value("pc_type") in (None, "python")
        self._is_scaled = not options.has("ksp_atol")  # that is in the user's units
        self._entries = Entries(unknowns, options, monitor, scope, by_dolfinx=True)
        self.ksp.setType("gmres")
        self.ksp.setGMRESRestart(_RESTART)
        self.ksp.setTolerances(atol=0.0, divtol=_NO_DIVERGENCE)
        self.ksp.setMonitor(monitor.iteration)
        self._unknowns.use_as_preconditioner(
            lambda load: self._precondition(load), self.ksp.getPC()
        )
        options.apply_to(self.ksp)
        self._users = MatrixInverse(scope.own(self.ksp.getPC()), unknowns, options, scope)
        shell = self._unknowns.shell(lambda u: self._apply(u), lambda: self._operator.diagonal)
        scope.callback(vars(self).clear)  # its cycles would keep large arrays alive
        self._shell = scope.own(shell)

    def use(
        self,
        operator: AnyOperator,
        apply: Solve,
        magnitudes: Magnitudes,
        precondition: Solve | None,
    ) -> Solve:
        """Take an operator and return its preconditioner, which by default is the user's.

        ``apply`` is the product with the operator, made regular if it is floating.
        """
        self._operator, self._apply, self._magnitudes = operator, apply, magnitudes
        self._is_symmetric: bool | None = None
        matrix, is_floating = self._shell, apply != operator.apply
        if precondition is None:
            scaling = magnitudes.balanced(by_node=False) if self._is_scaled else Scaling()
            self._unknowns.scaling, slab = scaling, operator.slab
            if has_entries(slab):
                extra = weak_diagonal(slab, magnitudes) if is_floating else None
                matrix = self._entries.matrix(operator, scaling, extra)
            self._shell.assemble()  # tells PETSc that it has changed
            precondition = self._users.use(matrix, scaling)
        self.ksp.setOperators(self._shell if is_floating else matrix, matrix)
        self._precondition = precondition
        return precondition

    def solve(self, load: Array, units: Array, reduction: float, most: int) -> Array:
        """Reduce the preconditioned residual by a factor, for a solution of about these sizes."""
        ksp, unknowns, options, size = self.ksp, self._unknowns, self._options, 1.0
        if self.has_own_pc:
            is_cg = not options.has("ksp_type") and self._suits_cg(units)
            self._set_type("cg" if is_cg else "gmres")
            if self._is_scaled:
                unknowns.scaling = self._scaling(units, ksp.getType() != "gmres")
        elif self._is_scaled:
            size = largest(self._monitor.comm, load * unknowns.scaling.rows) or 1.0
        ksp.setTolerances(rtol=reduction, max_it=None if options.has("ksp_max_it") else most)
        with options.blamed():
            ksp.solve(unknowns.store_load(load / size, self._load), self._solution)
        return size * unknowns.expand(self._solution)

    def _scaling(self, units: Array, keeps_symmetry: bool) -> Scaling:
        typical = self._magnitudes.typical
        rows = units / np.max(typical * units**2) if keeps_symmetry else 1 / (typical * units)
        return Scaling(rows, units)

    def _suits_cg(self, units: Array) -> bool:
        operator, free = self._operator, self._unknowns.free
        energies = self._magnitudes.typical * units**2
        if energies.max() > _BALANCED * energies.min():
            return False
        if self._is_symmetric is None:
            self._is_symmetric = looks_definite(operator, free) and is_hermitian(operator, free)
        return self._is_symmetric

    def rule_out_cg(self) -> None:
        """Use GMRES from now on, as the operator has turned out not to be definite."""
        self._is_symmetric = False

    def _set_type(self, name: str) -> None:
        if name != self.ksp.getType() and not self._options.has("ksp_type"):
            self.ksp.setType(name)
            if not self._options.has("ksp_gmres_restart"):
                self.ksp.setGMRESRestart(_RESTART)
