"""Linear solves on one grid, to an accuracy that holds in each row and each component."""

import math
from functools import cache, partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._solvers.fallback import AttemptError, Fallbacks
from dolfinx_symts._solvers.hermitian import ROW_NOISE
from dolfinx_symts._solvers.linear.choice import Plan, Preconditioners
from dolfinx_symts._solvers.linear.factorisation import LU, PIVOTED_LU
from dolfinx_symts._solvers.linear.krylov import Krylov
from dolfinx_symts._solvers.linear.nullspace import NullSpace
from dolfinx_symts._solvers.linear.separable import NAME
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.operator import AnyOperator
from dolfinx_symts._solvers.options import SolverOptions, reason_name
from dolfinx_symts._solvers.scaling import (
    BIAS,
    NOISE,
    Magnitudes,
    component_sizes,
    require_precision,
)
from dolfinx_symts._solvers.singularities import require_finite
from dolfinx_symts._solvers.unknowns import Solve, Unknowns
from dolfinx_symts._tensor.arrays import Array

RTOL = 1e-11
"""The error of each component, relative to its size, at which the Krylov solver aims."""
_CHOICES = ("ksp_type", "pc_type", "ksp_max_it")  # with any of these there are no fallbacks
_SLACK = 100  # the worst node may be this far behind the norm that the Krylov solver watches
_PASSES, _FACTOR_PASSES = 5, 20  # a Krylov solve gains several digits, a factorisation at least one
_FACTORISATIONS = (LU, PIVOTED_LU, "cholesky")
_MISFIT = 10  # a solution may be this many times its first step without any sign of trouble
_PINNED = 0.1  # where round-off moves a solution this far, the preconditioner has lost sight of it
_NEARLY_EXACT = 1e-3  # a preconditioner that leaves less of the error needs no Krylov solver
_ITERATIONS, _PATIENCE, _LAST_ITERATIONS = 150, 4, 4500
"""A fallback comes after this many iterations, or this many times the expected number. The last
limit holds when there is none left."""
_HARMLESS_CONTRAST = 1e4  # beyond it a preconditioner may hide the error of a stiff inclusion
_CURE = "Check that the problem has a unique solution, or choose a solver with petsc_options."
_REASONS = PETSc.KSP.ConvergedReason


class LinearSolver:
    """Solves with an operator that may change, for linear problems, Newton's method and time steps.

    A Krylov solver does the work, inside a loop of iterative refinement that judges the result in
    the user's own units. Arrays are on the owned nodes, and every method is collective.

    Attributes:
        iterations: Those of all solves so far.
        plan: The preconditioner that is in use.
        magnitudes: Those of the present operator.
        penalties: The matrix S of the term WSWᵀ that makes a floating operator regular.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        options: SolverOptions,
        monitor: Monitor,
        scope: Scope,
        nullspace: NullSpace | None = None,
        solves: int = 1,
    ) -> None:
        """``solves`` is the number of right-hand sides that each operator is expected to have."""
        self._unknowns, self._nullspace = unknowns, nullspace
        self._options, self._monitor = options, monitor
        self._krylov, self._solves, self.iterations = (
            Krylov(unknowns, options, monitor, scope),
            solves,
            0,
        )
        self._preconditioners = Preconditioners(
            unknowns, options, monitor, scope, nullspace is not None, solves
        )
        scope.callback(vars(self).clear)  # its cycles would keep large arrays alive
        self._beaten: set[str] = set()
        self._is_chosen = options.has(*_CHOICES)
        self._has_options = bool(options.names("ksp_"))
        self._users_rtol = float(options.value("ksp_rtol") or 0)
        self._is_trusted = options.has("ksp_atol", "ksp_convergence_test", "ksp_norm_type")

    def use(self, operator: AnyOperator) -> None:
        """Take an operator as it is now."""
        self._operator = operator
        require_finite(self._monitor.comm, operator.diagonal, operator.parts[0][1].integrals.name)
        self.magnitudes = Magnitudes(operator, self._unknowns.free)
        self._choose_plans()
        self._prepare(self._plans[0])

    def expect(self, solves: int) -> None:
        """Reckon with another number of right-hand sides, which may repay a costlier set-up."""
        self._solves = self._preconditioners.solves = solves
        self._choose_plans()

    def _choose_plans(self) -> None:
        self._plans = [Plan(self._krylov.ksp.getPC().getType())]
        if self._krylov.has_own_pc:
            plans = self._preconditioners.plans(self._operator, may_factorise=not self._is_chosen)
            plans = [each for each in plans if each.name not in self._beaten] or plans
            self._plans = plans[:1] if self._is_chosen else plans
        statistics = self._monitor.statistics
        self._fallbacks = Fallbacks(self._plans, statistics, "The linear solve", _CURE)

    def apply(self, owned: Array) -> Array:
        """Return the product with the operator, made regular if it is floating."""
        return self.with_penalty(self._operator.apply(owned), owned)

    def with_penalty(self, product: Array, owned: Array) -> Array:
        """Add the null space's term, if there is one."""
        if self._nullspace is None:
            return product
        return np.asarray(product + self._nullspace.penalty(self.penalties, owned))

    def solve(
        self, load: Array, start: Array | None = None, rtol: float = RTOL, least: Any = 0.0
    ) -> Array:
        """Return the solution, with zeros on the fixed nodes.

        Each component's error is about ``rtol`` of its size, or of ``least`` if that is larger.
        """
        load, rtol = load * self._unknowns.free, self._users_rtol or rtol
        solution = self._fallbacks.run(partial(self._attempt, load, start, rtol, least))
        self._beaten.update(each.name for each in self._plans[: self._plans.index(self.plan)])
        return solution

    def errors(self, residual: Array, step: Array, sizes: Array) -> Array:
        """Return each component's relative error, from a residual and its preconditioned form.

        The second shows smooth errors. The first shows rows that the preconditioner does not fit.
        """
        magnitudes = self.magnitudes
        rows = magnitudes.rows(magnitudes.floored(sizes))
        with np.errstate(all="ignore"):
            worst = np.maximum(np.abs(step) / magnitudes.units(sizes), np.abs(residual) / rows)
        return component_sizes(self._monitor.comm, worst * self._unknowns.free)

    def expected_sizes(self, step: Array, residual_after: Solve) -> Array:
        """Estimate the sizes of a solution from a first step, which may lack driven components."""
        comm, magnitudes = self._monitor.comm, self.magnitudes
        sizes = component_sizes(comm, step)
        for sweep in range(len(sizes) - 1):
            is_open = sizes <= magnitudes.floor(sizes).least if sweep else np.isfinite(sizes)
            if not is_open.any():
                break
            step = step + is_open * self.precondition(residual_after(step) * self._unknowns.free)
            found = component_sizes(comm, step)
            sizes = np.where(np.isfinite(found), np.maximum(sizes, found), sizes)
        return sizes

    def require_precision(self, sizes: Array) -> None:
        """Raise a `ConvergenceError` if the operator's round-off moves a solution too far.

        No residual shows that: round-off may hold a stiff inclusion in place like a weak spring.
        """
        if self.plan.name not in _FACTORISATIONS and self.plan.contrast <= _HARMLESS_CONTRAST:
            return
        units, statistics = self.magnitudes.units(sizes), self._monitor.statistics
        count, name = self.iterations, statistics.solver

        def effect(noise: Array) -> float:
            moved = self._refined(noise * self._unknowns.free, None, 1 / _SLACK, 0.0, is_rough=True)
            return float(np.max(component_sizes(self._monitor.comm, moved) / units))

        bias = BIAS * self.magnitudes.own * sizes
        try:
            error = effect(bias)
            if NOISE < error < _PINNED:
                # A matrix suffers that. Sum factorisation keeps the fluxes in balance.
                image = self._operator.apply(np.broadcast_to(sizes, bias.shape))
                error = effect(np.where(np.abs(image) < ROW_NOISE / BIAS * bias, image, bias))
        except AttemptError:
            error = math.inf
        self.iterations, statistics.solver = count, name
        require_precision(error, self._unknowns.slab)

    def _prepare(self, plan: Plan) -> None:
        operator, magnitudes, nullspace = self._operator, self.magnitudes, self._nullspace
        self.plan, own = plan, None
        if self._krylov.has_own_pc:
            own = self._preconditioners.prepared(plan, operator, magnitudes)
        if nullspace:
            self.penalties = nullspace.penalties(magnitudes, is_weak=own is None)
            own = own and nullspace.deflated(own, self.penalties)
        apply = self.apply if nullspace else operator.apply
        self.precondition = self._krylov.use(operator, apply, magnitudes, own)
        self._may_be_exact = plan.iterations <= 1 and own is not None and not self._has_options
        self._inexactness = cache(self._measure_inexactness)

    def _measure_inexactness(self) -> float:
        """Return what one application of the preconditioner leaves of a random error."""
        free, comm = self._unknowns.free, self._monitor.comm
        sizes = self.magnitudes.balanced(by_node=False).columns
        noise = np.random.default_rng(comm.rank).uniform(-1, 1, free.shape) * free * sizes
        left = self.precondition(self.apply(noise) * free) - noise
        return float(component_sizes(comm, left / sizes).max())

    def _attempt(
        self, load: Array, start: Array | None, rtol: float, least: Any, plan: Plan
    ) -> Array:
        if plan != self.plan:
            self._prepare(plan)
        self._describe("preonly")
        if self._solves > 1 and self._may_be_exact and self._inexactness() <= _MISFIT * rtol:
            self.iterations += 1
            return self.precondition(load)
        return self._refined(load, start, rtol, least)

    @property
    def has_costly_set_up(self) -> bool:
        """Whether a new operator costs far more than a solve."""
        return hasattr(self, "plan") and NAME not in self.plan.name

    @property
    def gains_from_start(self) -> bool:
        """Whether a first guess saves iterations."""
        return not (self._may_be_exact or self._has_options)

    def _refined(
        self, load: Array, start: Array | None, rtol: float, least: Any, is_rough: bool = False
    ) -> Array:
        """Correct the solution until `errors` finds it good, or round-off stops it."""
        comm, free, units = self._monitor.comm, self._unknowns.free, self.magnitudes.units
        residual, step, is_direct = load, self.precondition(load), self._may_be_exact
        first = component_sizes(comm, step)
        if not is_direct:
            first = self.expected_sizes(step, lambda u: load - self.apply(u))
        sizes = first = np.maximum(first, least)
        x = np.zeros_like(step) if start is None else start * free
        floor, before, change = least, math.inf, math.inf
        for done in range(_FACTOR_PASSES if self.plan.name in _FACTORISATIONS else _PASSES):
            if done or start is not None:
                step = self.precondition(residual := (load - self.apply(x)) * free)
                sizes = np.maximum(component_sizes(comm, x), floor) if done else first
            if not np.isfinite(sizes).all():
                raise AttemptError("met a matrix that is singular in double precision")
            # A solution that is far larger than the first step has an error to match.
            growth = np.max(units(sizes) / units(first)) / _MISFIT
            errors = self.errors(residual, step, sizes) * max(growth, 1)
            error = float(errors.max())
            if error <= rtol * (_SLACK if done else 1) or (done and is_rough):
                return np.asarray(x + step if is_direct else x)
            if start is not None and not done and not error < _MISFIT:  # worse than none
                return self._refined(load, None, rtol, least)
            if (
                is_direct
                and done
                and error > _NEARLY_EXACT * before
                and self.plan.name not in _FACTORISATIONS
            ):
                self._may_be_exact = False
                return self._refined(load, None, rtol, least)
            if done > 1 and error > before / 2:
                if max(change, error) <= NOISE:
                    return x
                break
            if is_direct:
                self.iterations += 1
            else:
                if not self._krylov.has_own_pc:  # its norm cannot favour the small components
                    residual = residual * (errors > min(rtol, error / _SLACK))
                reduction = rtol if self._users_rtol and not done else min(rtol / error, 1 / _SLACK)
                step = self._iterate(residual, units(sizes), reduction)
            x, before = x + step, error
            if self._is_trusted:
                return x
            change = np.max(component_sizes(comm, step) / units(sizes))
            # A component that is round-off alone shrinks with each pass, and would never settle.
            floor = np.maximum(floor, _NEARLY_EXACT * component_sizes(comm, x))
        raise AttemptError(f"left a relative residual of {error:.0e} in double precision")

    def _iterate(self, residual: Array, units: Array, reduction: float) -> Array:
        plan, ksp = self.plan, self._krylov.ksp
        most = int(np.clip(_PATIENCE * plan.iterations, _ITERATIONS, _LAST_ITERATIONS))
        most = most if self._fallbacks.following else _LAST_ITERATIONS
        if not self._users_rtol:
            reduction *= min(_HARMLESS_CONTRAST / plan.contrast, 1)
        correction = self._krylov.solve(residual, units, reduction, most)
        reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
        self.iterations += count
        self._describe(ksp.getType())
        is_indefinite = reason in (
            _REASONS.DIVERGED_INDEFINITE_MAT,
            _REASONS.DIVERGED_INDEFINITE_PC,
        )
        if is_indefinite and not self._options.has("ksp_type"):
            self._krylov.rule_out_cg()
            return self._iterate(residual, units, reduction)
        # GMRES breaks down when it reaches round-off, and the caller will see whether it has.
        if reason < 0 and reason != _REASONS.DIVERGED_BREAKDOWN:
            raise AttemptError(
                f"stopped with {reason_name(_REASONS, reason)} after {count} iterations"
            )
        return correction

    def _describe(self, solver: str) -> None:
        self._monitor.statistics.solver = f"{solver} + {self.plan.name}"
