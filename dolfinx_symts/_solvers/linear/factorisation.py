"""Sparse matrices of operators, and PETSc's preconditioners on them."""

import math

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.memory import has_room
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.memory import SCALAR_BYTES, assembled_memory, matrix_bytes, require_room
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.operator import AnyOperator, Operator
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.scaling import Magnitudes, Scaling
from dolfinx_symts._solvers.unknowns import Solve, Unknowns
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.grid import label

LU, PIVOTED_LU = "lu", "pivoted lu"
_MATRIX_COPIES = 3  # DOLFINx's matrix, its restriction to the unknowns, and PETSc's copy of that
_FILL_2D, _FILL_3D = 200, 25  # entries in a row of LU's factors; in 3D for each node across
# Seconds on one core, for each unknown. Only their ratios matter much.
_ENTRY, _FLOP, _SOLVE, _FILL = 1.5e-7, 5e-10, 1e-7, 4e-10
_START = 6e-3  # seconds for any factorisation
_PARALLEL_FROM = 1e5  # unknowns from which more ranks help
WEAK = 1e-5  # of the lowest eigenvalue's order; it makes a floating operator regular


class Entries:
    """The sparse matrix of an operator that changes. The matrices of its parts are kept."""

    def __init__(
        self,
        unknowns: Unknowns,
        options: SolverOptions,
        monitor: Monitor,
        scope: Scope,
        by_dolfinx: bool,
    ) -> None:
        self._unknowns, self._by_dolfinx = unknowns, by_dolfinx
        self._options, self._monitor, self._scope = options, monitor, scope
        self._parts: dict[Operator, tuple[int, PETSc.Mat]] = {}
        self._pattern: list[Operator] = []
        self._matrix: PETSc.Mat = None
        scope.callback(self._destroy)

    def matrix(self, operator: AnyOperator, scaling: Scaling, extra: Array | None) -> PETSc.Mat:
        """Return the scaled matrix, with ``extra`` on its diagonal. Collective.

        It is the same object as before if it can be, so that a factorisation keeps its ordering.
        """
        unknowns, different = self._unknowns, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN
        (weight, first), *others = parts = [part for part in operator.parts if part[0]]
        total = self._part(first).copy() if others else self._assemble(first)
        total.scale(weight)
        for weight, each in others:
            total.axpy(weight, self._part(each), different)
        if extra is not None:
            total.setDiagonal(diagonal := unknowns.vector(extra), PETSc.InsertMode.ADD)
            diagonal.destroy()
        unknowns.scaled(*scaling).rescale(total)
        if self._pattern == (pattern := [each for _, each in parts]):
            total.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            total.destroy()
        else:
            self._matrix, self._pattern = self._scope.own(total), pattern
        return self._matrix

    def _part(self, operator: Operator) -> PETSc.Mat:
        version, matrix = self._parts.get(operator, (None, PETSc.Mat()))
        if version != operator.version:
            matrix.destroy()
            self._parts[operator] = operator.version, self._assemble(operator)
        return self._parts[operator][1]

    def _assemble(self, operator: Operator) -> PETSc.Mat:
        return sparse_matrix(
            operator, self._unknowns, self._options, self._monitor, self._by_dolfinx
        )

    def _destroy(self) -> None:
        for _, matrix in self._parts.values():
            matrix.destroy()


class MatrixInverse:
    """One of PETSc's preconditioners, as a function of values in the user's units. Collective."""

    def __init__(
        self, pc: PETSc.PC, unknowns: Unknowns, options: SolverOptions, scope: Scope
    ) -> None:
        self.pc, self.unknowns, self._options = pc, unknowns, options
        self._load, self._solution = (scope.own(unknowns.vector()) for _ in range(2))

    def use(self, matrix: PETSc.Mat, scaling: Scaling) -> Solve:
        """Take a matrix that has this scaling, and return `solve`."""
        self.unknowns = self.unknowns.scaled(*scaling)
        self.pc.setOperators(matrix)
        return self.solve

    @np.errstate(invalid="ignore")  # a zero pivot gives infinities, for the caller to find
    def solve(self, load: Array) -> Array:
        """Return the approximate solution on the owned nodes."""
        with self._options.blamed():
            self.pc.apply(self.unknowns.store_load(load, self._load), self._solution)
        return self.unknowns.expand(self._solution)


def use_lu(pc: PETSc.PC, slab: Slab, needs_pivots: bool = True) -> PETSc.PC:
    """Make ``pc`` a factorisation."""
    pc.setType(LU)
    if (needs_pivots or not has_plain_lu(slab)) and PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")
    return pc


def has_plain_lu(slab: Slab) -> bool:
    """Tell whether PETSc's own LU, which does not pivot, beats MUMPS by its low overhead."""
    return slab.comm.size == 1 and len(slab.shape) == 2


def factorisation_seconds(unknowns: Unknowns, solves: int) -> float:
    """Estimate the time for the entries, their factorisation and some solves."""
    slab = unknowns.slab
    dim, degree = len(slab.shape), slab.axes[0].degree
    section = slab.components * math.prod(sorted(slab.shape)[:-1])
    factor = _ENTRY * slab.components * (degree + 2) ** dim + _FLOP * section ** (dim / 2)
    return _START + unknowns.count * (factor + solves * (_SOLVE + _FILL * fill_per_row(slab)))


def useful_ranks(unknowns: Unknowns) -> int:
    """Return how many times quicker the ranks make an iteration."""
    return unknowns.slab.comm.size if unknowns.count > _PARALLEL_FROM else 1


def weak_diagonal(slab: Slab, magnitudes: Magnitudes) -> Array:
    """Return what makes the matrix of a floating operator regular, and hardly changes it."""
    return WEAK * magnitudes.own / sum(size**2 for size in slab.shape)


def has_entries(slab: Slab) -> bool:
    """Tell whether a sparse matrix is an option. Beyond 3D its rows are far too long."""
    return len(slab.shape) <= 3


def has_room_for_matrix(unknowns: Unknowns, is_factorised: bool) -> bool:
    """Tell whether there can be a matrix, perhaps with its factors. Collective."""
    slab, count = unknowns.slab, unknowns.count
    matrix = matrix_bytes(count, slab.axes[0].degree, len(slab.shape), slab.components)
    factors = count * fill_per_row(slab) * SCALAR_BYTES if is_factorised else 0
    return has_entries(slab) and has_room(slab.comm, _MATRIX_COPIES * matrix + factors, None)


def fill_per_row(slab: Slab) -> float:
    """Estimate the entries in a row of the LU factors."""
    return slab.components * (_FILL_3D * min(slab.shape) if len(slab.shape) == 3 else _FILL_2D)


def sparse_matrix(
    operator: Operator,
    unknowns: Unknowns,
    options: SolverOptions,
    monitor: Monitor,
    by_dolfinx: bool,
) -> PETSc.Mat:
    """Return a new matrix, if there is room for it. Collective."""
    slab, what = unknowns.slab, f"The matrix on {label(monitor.cells)} cells"
    memory = assembled_memory(monitor.cells, slab.axes[0].degree, _MATRIX_COPIES, slab.components)
    require_room(monitor.comm, memory, options.memory_limit, what)
    if by_dolfinx and operator.whole is not None:
        monitor.statistics.assembly = "dolfinx"
    with monitor.phase("assemble"):
        return unknowns.matrix(operator, by_dolfinx)


def describe(solver: str, pc: PETSc.PC, ours: str) -> str:
    """Name a solver and its preconditioner for the report."""
    return f"{solver} + {ours if pc.getType() == 'python' else pc.getType()}"
