"""The lowest eigenpairs on one grid: SLEPc's LOBPCG with fast diagonalisation."""

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import numpy.typing as npt

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import ConvergenceError, UnresolvedError
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.hermitian import require_hermitian_definite
from dolfinx_symts._solvers.ksp import describe, preconditioner_types, use_preconditioner
from dolfinx_symts._solvers.options import PETSC_ERRORS, SolverOptions, reason_name
from dolfinx_symts._solvers.preconditioner import SeparablePreconditioner
from dolfinx_symts._solvers.system import GridSystem, Unknowns, diagonal, multiply
from dolfinx_symts._tensor.alignment import Modes
from dolfinx_symts._tensor.component import Component

TOLERANCE = 1e-10
"""On the residual, relative to the distance between eigenvalues."""
ROUGH = 1e-3
"""The tolerance for eigenvalues that only have to show where the gaps are."""

_ITERATIONS = 300
_DENSE_FALLBACK = 2000


class EigenSolver:
    """Solves for ``system.operator``, which may change between solves. Collective.

    A block method finds every copy of a multiple eigenvalue, which Krylov-Schur does not.
    """

    def __init__(self, system: GridSystem, options: SolverOptions, scope: Scope) -> None:
        self._system, self._options, self._comm = system, options, system.layout.comm
        self._unknowns = unknowns = Unknowns(system, scope)
        self.size = unknowns.count
        self.spacing = 0.0
        """The order of the distance between the eigenvalues of the last solve."""
        self._random = np.random.default_rng(self._comm.rank)
        require_hermitian_definite(system)
        if self.size:
            self._mass = scope.own(unknowns.restrict(system.mass))
            self._separable = SeparablePreconditioner(system, unknowns, scope)
            self._chosen = options.has("eps_type", "eps_max_it", "st_type", "st_pc_type")
            self._pc_types = preconditioner_types(system, unknowns, self._chosen)
            if self.size <= _DENSE_FALLBACK and not self._chosen:
                self._pc_types.append("dense")
            self._most_iterations = _ITERATIONS * (1 if len(self._pc_types) > 1 else 10)
            self._node_masses = multiply(system.mass, 1.0).real
            total_mass = self._comm.allreduce(self._node_masses.sum())
            self._density = total_mass / system.volume
            self._mass_per_node = total_mass / np.prod(system.layout.shape)

    def solve(
        self, count: int, effort: Effort, guess: Modes | None = None, tolerance: float = TOLERANCE
    ) -> Modes:
        """Return the ``count`` lowest eigenpairs, starting from those of any grid."""
        if count > self.size:
            cells = " x ".join(str(axis.cells) for axis in self._system.axes)
            raise UnresolvedError(
                f"{count} eigenpair(s) were asked for, but the grid of {cells} cells has only "
                f"{self.size} unknowns. Ask for fewer, or use a finer coarse grid."
            )
        effort.unknowns = self.size
        with Scope() as scope:
            self._matrix = scope.own(self._unknowns.restrict(self._system.operator))
            self._fit = self._separable.fit()
            self._floor = self._least_potential()
            while True:
                modes = self._first_success(count, effort, guess, tolerance)
                # Large coefficients inflate the first idea of the scale, and so the tolerance.
                if self._scale(modes) > self._scale(guess) / 30:
                    self.spacing = self._scale(modes)
                    return modes
                guess = modes

    def _least_potential(self) -> float:
        """Return the least ratio of row sums of A and M, below which no eigenvalue is expected."""
        ratios = multiply(self._system.operator, 1.0).real / np.abs(self._node_masses)
        return float(self._comm.allreduce(ratios[self._unknowns.free].min(initial=np.inf), MPI.MIN))

    def _scale(self, known: Modes | None) -> float:
        """Return the order of the distance between the lowest eigenvalues."""
        spacing = self._fit.spacing / self._density
        height = np.inf if known is None else abs(known.eigenvalues[-1] - self._floor)
        return float(np.clip(height, 1e-7 * spacing, spacing))

    def _first_success(
        self, count: int, effort: Effort, guess: Modes | None, tolerance: float
    ) -> Modes:
        failures: list[str] = []
        while self._pc_types:
            with Scope() as scope:
                eps = self._create(count, guess, tolerance, scope)
                failure = self._attempt(eps, count, effort)
                if failure is None:
                    effort.note_fallback(failures)
                    return self._modes(eps, count)
            failures.append(f"{effort.solver} {failure}")
            del self._pc_types[0]
        raise ConvergenceError(
            f"The eigensolver did not converge on {self.size} unknowns: {'; '.join(failures)}. "
            "Allow more iterations with eps_max_it, or choose another solver with petsc_options."
        )

    def _attempt(self, eps: SLEPc.EPS, count: int, effort: Effort) -> str | None:
        """Solve, and return what went wrong if anything did."""
        with self._options.blamed():
            eps.setUp()
        effort.solver = eps.getType()
        if effort.solver != SLEPc.EPS.Type.LAPACK:
            effort.solver = describe(eps.getType(), eps.getST().getKSP().getPC())
        try:
            eps.solve()
        except PETSC_ERRORS:  # the basis for the Ritz step has become singular
            return "broke down"
        effort.iterations += eps.getIterationNumber()
        if eps.getConverged() >= count:
            return None
        reason = reason_name(SLEPc.EPS.ConvergedReason, eps.getConvergedReason())
        return (
            f"stopped with {reason} after {eps.getIterationNumber()} iterations, "
            f"with {eps.getConverged()} of {count} eigenpairs"
        )

    def _create(self, count: int, guess: Modes | None, tolerance: float, scope: Scope) -> SLEPc.EPS:
        eps = scope.own(SLEPc.EPS().create(self._comm))
        eps.setOperators(self._matrix, self._mass)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(nev=count)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        # Spare vectors keep the rate up when the count cuts through a cluster.
        block = count + (0 if count == 1 or tolerance >= ROUGH else 2 + count // 8)
        transform = self._options.value("st_type")
        kind = self._options.value("eps_type") or (
            "lobpcg" if transform in (None, "precond") else "krylovschur"
        )
        too_small = self.size < (5 * block if self._chosen else max(10 * block, 100))
        if kind == "lapack" or (kind == "lobpcg" and (too_small or self._pc_types[0] == "dense")):
            explicit = (m.convert("aij", PETSc.Mat()) for m in (self._matrix, self._mass))
            eps.setOperators(*map(scope.own, explicit))
            eps.setType(SLEPc.EPS.Type.LAPACK)
            return eps

        self._margin = 0.0
        self._aim_at([np.inf] if guess is None else guess.eigenvalues[:count])
        start = self._start(block, guess, scope)
        below_spectrum = self._floor - 1e-6 * self._scale(None)
        with self._options.blamed():
            eps.setType(kind)
        eps.setTolerances(tolerance, self._most_iterations)
        if kind in ("lobpcg", "gd", "jd", "rqcg"):
            self._precondition(eps.getST(), below_spectrum, scope)
        elif transform == "sinvert":
            eps.setTarget(below_spectrum)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        if kind == "lobpcg":
            eps.setLOBPCGBlockSize(block)
            eps.setMonitor(lambda _eps, _step, _done, values, _: self._aim_at(values[:count]))
            # A test relative to the eigenvalue would fail at zero, and change with a shift.
            eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        self._options.apply_to(eps)
        if kind == "lobpcg" and eps.getConvergenceTest() == SLEPc.EPS.Conv.ABS:
            relative, iterations = eps.getTolerances()
            absolute = relative * self._scale(guess) * np.sqrt(self._mass_per_node)
            eps.setTolerances(max(absolute, self._round_off(start[:count])), iterations)
        eps.setInitialSpace(start)
        return eps

    def _aim_at(self, eigenvalues: npt.ArrayLike) -> None:
        """Shift the fit so that it resembles A - λM for these λ, but stays definite."""
        depth = max(0.0, self._fit.lowest - np.real(eigenvalues).mean() * self._density)
        margin = self._fit.spacing + depth
        if margin > 1.5 * self._margin:
            self._margin = margin
            self._separable.factor(margin - self._fit.lowest)

    def _precondition(self, st: SLEPc.ST, below_spectrum: float, scope: Scope) -> None:
        matrix, pc_type = self._matrix, self._pc_types[0]
        if pc_type != "python" or self._options.has("st_pc_type"):
            matrix = scope.own(matrix.copy())
            matrix.axpy(-below_spectrum, self._mass)
        st.setType(SLEPc.ST.Type.PRECOND)
        st.setPreconditionerMat(matrix)
        # The default, a few steps of GMRES, is slower and stalls on an indefinite operator.
        st.getKSP().setType("preonly")
        use_preconditioner(st.getKSP().getPC(), pc_type, self._separable)

    def _start(self, size: int, guess: Modes | None, scope: Scope) -> list[PETSc.Vec]:
        """Return the guesses, and smooth random vectors for the rest of the block.

        Rough ones would all be preconditioned onto the same few modes, and LOBPCG break down.
        """
        layout, axes = self._system.layout, self._system.axes
        rough = scope.own(self._unknowns.vector())
        vectors = [scope.own(self._unknowns.vector()) for _ in range(size)]
        for j, vector in enumerate(vectors):
            rough.array[:] = self._random.standard_normal(rough.getLocalSize())
            self._separable.apply(None, rough, vector)
            vector.normalize()
            if guess is not None and j < len(guess):
                known = layout.local(Component(guess.axes, guess.vectors[j]).transfer(axes))
                rough.array[:] = known[self._unknowns.free]
                # Noise lets in modes of another parity, which another grid may have missed.
                vector.aypx(0.0 if guess.axes == axes else 1e-4 * rough.norm(), rough)
        return vectors

    def _round_off(self, start: list[PETSc.Vec]) -> float:
        """Estimate the residual that rounding leaves for vectors like these."""
        stiffness, mass = (
            np.abs(diagonal(matrix))[self._unknowns.free]
            for matrix in (self._system.operator, self._system.mass)
        )
        squares = np.abs([vector.array_r for vector in start]) ** 2
        rounding, norm = (self._comm.allreduce(squares @ each) for each in (stiffness**2, mass))
        return float(50 * np.finfo(float).eps * np.sqrt(np.max(rounding / norm)))

    def _modes(self, eps: SLEPc.EPS, count: int) -> Modes:
        system, layout = self._system, self._system.layout
        found = np.array([eps.getEigenvalue(j).real for j in range(eps.getConverged())])
        lowest = np.argsort(found, kind="stable")[:count]
        vectors, duals = np.empty((2, count, *layout.shape), PETSc.ScalarType)
        with Scope() as scope:
            x = scope.own(self._unknowns.vector())
            for j, index in enumerate(lowest):
                eps.getEigenvector(index, x)
                local = self._unknowns.expand(x, np.zeros(len(system.boundary.fixed)))
                dual = multiply(system.mass, local)
                norm = np.sqrt(self._comm.allreduce(np.vdot(local, dual).real))
                vectors[j], duals[j] = layout.gather(local / norm), layout.gather(dual / norm)
        return Modes(system.axes, found[lowest], vectors, duals)
