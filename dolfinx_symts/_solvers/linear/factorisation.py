"""An operator as a Krylov solver sees it: its matrices, and the preconditioners to try."""

from typing import Any

from petsc4py import PETSc

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.memory import has_room
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.linear import preconditioner
from dolfinx_symts._solvers.linear.nullspace import NullSpace
from dolfinx_symts._solvers.linear.preconditioner import SeparablePreconditioner
from dolfinx_symts._solvers.memory import SCALAR_BYTES, assembled_memory, matrix_bytes, require_room
from dolfinx_symts._solvers.operator import Operator
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.grid import label

KSP_CHOICES = ("ksp_type", "pc_type", "ksp_max_it")  # with any of these there are no fallbacks
RESTART = 50  # GMRES loses little by a restart this late, and its basis stays affordable
ITERATIONS, LAST_ITERATIONS = 150, 4500  # before a fallback, and when there is none left
_RTOL = 1e-11  # on the preconditioned residual, which is close to the error
_MULTIGRID_FROM = 50_000  # for fewer unknowns a factorisation is the first fallback
_WEAK_PENALTY = 1e-5  # entries get s times the mass in place of sWWᵀ, so there s must be small
_MATRIX_COPIES = 3  # DOLFINx's matrix, its restriction to the unknowns, and PETSc's copy of that
_FILL_2D, _FILL_3D = 200, 25  # entries in a row of LU's factors; in 3D for each node across


class Linearisation:
    """Serves the KSP of a linear solve or of Newton's method. Collective.

    Attributes:
        penalty: The factor s of the null space's term sWWᵀ.
    """

    def __init__(
        self,
        operator: Operator,
        unknowns: Unknowns,
        context: GridContext,
        nullspace: NullSpace | None,
    ) -> None:
        self._operator, self._unknowns = operator, unknowns
        self._context, self._nullspace = context, nullspace
        self.separable = SeparablePreconditioner(unknowns)
        self.penalty = 0.0

    def configure(
        self, ksp: PETSc.KSP, pc_type: str, is_last: bool, scope: Scope, needs_entries: bool = False
    ) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Set a new KSP up for a preconditioner, and return its two matrices."""
        context, operator = self._context, self._operator
        ksp.setType("preonly" if pc_type == "lu" and not self._nullspace else "gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(rtol=_RTOL, atol=0.0, max_it=LAST_ITERATIONS if is_last else ITERATIONS)
        use_preconditioner(ksp.getPC(), pc_type, self.separable)
        ksp.setMonitor(context.monitor)
        context.options.apply_to(ksp)
        self._is_ours = ksp.getPC().getType() == "python"
        if self._is_ours or self._nullspace:
            self.separable.prepare_for_linear_solve(operator.summary)
        if self._nullspace:
            self.penalty = self.separable.spacing * (1 if self._is_ours else _WEAK_PENALTY)
        shell = scope.own(self._unknowns.shell(operator, self.apply))
        if (self._is_ours and not needs_entries) or operator.whole is None:
            self._entries: PETSc.Mat = None
            return shell, shell
        self._entries = scope.own(assembled_matrix(operator, self._unknowns, context))
        self._regularise()
        return shell if self._nullspace else self._entries, self._entries

    def refresh(self) -> None:
        """Bring the preconditioner and the entries up to date with the operator."""
        if self._is_ours:
            self.separable.prepare_for_linear_solve(self._operator.summary)
        if self._entries is not None:
            with Scope() as scope:
                current = scope.own(self._unknowns.matrix(self._operator, assembled=True))
                current.copy(self._entries, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            self._regularise()

    def apply(self, owned: Array) -> Array:
        """Return the product of the regularised operator with values on the owned nodes."""
        return self.with_penalty(self._operator.apply(owned), owned)

    def with_penalty(self, product: Array, owned: Array) -> Array:
        """Add the null space's term, if there is one."""
        return (
            product + self.penalty * self._nullspace.penalty(owned) if self._nullspace else product
        )

    def _regularise(self) -> None:
        if self._nullspace:
            masses = self._unknowns.vector(self.penalty * self._unknowns.slab.node_volumes)
            self._entries.setDiagonal(masses, PETSc.InsertMode.ADD)
            masses.destroy()


def preconditioner_types(operator: Operator, unknowns: Unknowns, solver_chosen: bool) -> list[str]:
    """Return PETSc's names of the preconditioners to try, in order. Collective."""
    types, slab = ["python"], unknowns.slab
    if solver_chosen or operator.whole is None:
        return types
    matrix = _MATRIX_COPIES * matrix_bytes(
        unknowns.count, slab.axes[0].degree, len(slab.shape), slab.components
    )
    if unknowns.count > _MULTIGRID_FROM and has_room(slab.comm, matrix, None):
        types.append("gamg")
    if has_room(slab.comm, matrix + unknowns.count * fill_per_row(slab) * SCALAR_BYTES, None):
        types.append("lu")
    return types


def fill_per_row(slab: Slab) -> float:
    """Estimate the entries in a row of the LU factors."""
    return slab.components * (_FILL_3D * min(slab.shape) if len(slab.shape) == 3 else _FILL_2D)


def use_preconditioner(pc: PETSc.PC, pc_type: str, ours: Any) -> None:
    """Set the type of ``pc``; ``ours`` is the context of the type ``"python"``."""
    pc.setType(pc_type)
    if pc_type == "python":
        pc.setPythonContext(ours)
    if pc_type == "lu" and PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")


def assembled_matrix(operator: Operator, unknowns: Unknowns, context: GridContext) -> PETSc.Mat:
    """Have DOLFINx assemble the operator, if there is room. Collective."""
    slab = unknowns.slab
    memory = assembled_memory(context.cells, slab.axes[0].degree, _MATRIX_COPIES, slab.components)
    require_room(
        context.comm, memory, context.memory_limit, f"The matrix on {label(context.cells)} cells"
    )
    context.statistics.assembly = "dolfinx"
    with context.phase("assemble"):
        return unknowns.matrix(operator, assembled=True)


def describe(solver: str, pc: PETSc.PC) -> str:
    """Name a solver and its preconditioner for the report."""
    return f"{solver} + {preconditioner.NAME if pc.getType() == 'python' else pc.getType()}"
