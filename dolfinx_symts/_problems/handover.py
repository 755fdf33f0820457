"""DOLFINx's own problem: for what the kernels cannot take, and for its matrices and its solver."""

import time
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc as native
from dolfinx import fem

from dolfinx_symts._fenics.compat import native_attribute
from dolfinx_symts._results.report import Report, SolveRecord
from dolfinx_symts._solvers.options import SolverOptions

_ONLY_SETTINGS = ("getPC", "getKSP", "getLineSearch")
"""These getters lead to further settings, and tell nothing of the last solve."""


class Native:
    """Builds DOLFINx's problem when it is first needed. Everything is collective."""

    def __init__(self, make: Callable[[], Any], is_linear: bool, options: SolverOptions) -> None:
        self._make = make
        # DOLFINx would leave the options in PETSc's database, for later problems to find.
        self._in_force = partial(options.in_force, MPI.COMM_SELF)
        self._is_linear = is_linear
        self.bcs: list[fem.DirichletBC] = []
        """DOLFINx's problem holds this very list, so it sees each change."""

    @cached_property
    def problem(self) -> Any:
        """The problem of ``dolfinx.fem.petsc``."""
        with self._in_force():
            return self._make()

    @property
    def exists(self) -> bool:
        """Whether the problem has been built."""
        return "problem" in vars(self)

    def has_null_space(self) -> bool:
        """Tell whether the script has attached one to the matrix."""
        if not self.exists:
            return False
        A = self.problem.A
        spaces = A.getNullSpace(), A.getNearNullSpace(), A.getTransposeNullSpace()
        return any(space.handle for space in spaces)

    def assemble(self) -> None:
        """Fill ``A``, ``b`` and ``x`` as DOLFINx's solve would have left them."""
        problem = self.problem
        x = native_attribute(problem, "x")
        problem.u.x.petsc_vec.copy(x)
        x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        if not self._is_linear:
            problem.solver.computeFunction(x, problem.b)
            problem.solver.computeJacobian(x, problem.A)
            return
        problem.A.zeroEntries()
        native.assemble_matrix(problem.A, problem.a, bcs=self.bcs)
        problem.A.assemble()
        with problem.b.localForm() as local:
            local.set(0)
        native.assemble_vector(problem.b, problem.L)
        native.apply_lifting(problem.b, [problem.a], bcs=[self.bcs])
        problem.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        native.set_bc(problem.b, self.bcs)

    def rehearse(self) -> None:
        """Solve, so that the solver has something to tell, but leave the Function as it is."""
        values = self.problem.u.x.array
        before = values.copy()
        with self._in_force():
            self.problem.solve()
        values[:] = before

    def solve(self, reason: str) -> Report:
        """Let DOLFINx solve, and report why it did."""
        problem = self.problem
        started = time.perf_counter()
        with self._in_force():
            problem.solve()
        times = {"total": time.perf_counter() - started}

        solver = problem.solver
        ksp = solver if self._is_linear else solver.getKSP()
        first = problem.u[0] if isinstance(problem.u, Sequence) else problem.u
        mesh = first.function_space.mesh
        record = SolveRecord(
            cells=(mesh.topology.index_map(mesh.topology.dim).size_global,),
            unknowns=problem.b.getSize(),
            solver=f"{ksp.getType()} + {ksp.getPC().getType()}",
            iterations=solver.getIterationNumber(),
            times={"solve": times["total"]},
            history=(),
            notes=(f"DOLFINx solved this itself. {reason}",),
            ranks=mesh.comm.size,
        )
        report: Report = mesh.comm.bcast(Report("dolfinx", None, (record,), times, ()))
        return report


class SolverStandIn:
    """Tells how the last quick solve went. Any other use goes to DOLFINx's KSP or SNES."""

    _native: Native
    _hand_over: Callable[[str], None]
    _outcome: tuple[int, int] | None

    def __init__(self, native: Native, hand_over: Callable[[str], None]) -> None:
        vars(self).update(_native=native, _hand_over=hand_over, _outcome=(0, 0))

    def record(self, outcome: tuple[int, int] | None) -> None:
        """Keep the iterations and the reason, or ``None`` if DOLFINx's solver has them."""
        vars(self)["_outcome"] = outcome

    def current(self) -> Any:
        """Return whichever knows about the last solve: this, or DOLFINx's solver."""
        return self if self._outcome else self._solver

    def getIterationNumber(self) -> int:
        """Return the iterations of the last solve."""
        return self._outcome[0] if self._outcome else int(self._solver.getIterationNumber())

    def getConvergedReason(self) -> int:
        """Return PETSc's code for how the last solve ended."""
        return self._outcome[1] if self._outcome else int(self._solver.getConvergedReason())

    its = property(getIterationNumber)
    reason = property(getConvergedReason)

    @property
    def _solver(self) -> Any:
        return self._native.problem.solver

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        self._hand_over(f"The script uses problem.solver.{name}.")
        is_question = not name.startswith("set") and name not in _ONLY_SETTINGS
        has_no_answer = self._outcome and self._outcome[1] and not self._solver.getConvergedReason()
        if is_question and has_no_answer:
            self._native.rehearse()
        return getattr(self._solver, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._hand_over(f"The script sets problem.solver.{name}.")
        setattr(self._solver, name, value)
