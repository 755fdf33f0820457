"""An eigenproblem on the unknowns of one grid, and what is known of it before a solve."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from dolfinx_symts._parallel.collective import anywhere, largest, summed
from dolfinx_symts._solvers.linear.preconditioner import SeparablePreconditioner
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.alignment import Modes, ritz_pairs

_TARGET_MARGIN = 0.1  # in spacings; closer to the spectrum, a shifted matrix could be singular
_FAR_SHIFT = 1000  # in spacings; so far out the shifted operator is mostly M
_EXACT = 1e-7  # the error of an exact inverse, on the worst grids
_LEAST_SCALE = 1e-7  # in spacings of the fit; an eigenvalue may lie right on the floor
_REFACTOR = 1.5  # a shift that is off by a smaller factor costs hardly any iterations
_NOISE = 1e-4  # enough to seed a missing mode, and too little to spoil a good start
_ROUND_OFF = 50 * np.finfo(float).eps  # of a product, relative to its diagonal part
_AVOIDED = 1e-2  # of the largest density; where it is less, the modes do not feel the potential


class Pencil:
    """The operators A and M of a system, as they are now. Everything is collective."""

    def __init__(
        self, system: GridSystem, unknowns: Unknowns, separable: SeparablePreconditioner
    ) -> None:
        self.system, self.unknowns, self.separable = system, unknowns, separable
        self._comm, self._node_masses = system.slab.comm, system.mass.row_sums.real
        total_mass = float(system.mass.summary.totals.real.mean())
        self._density = total_mass / system.slab.volume
        self.mass_per_node = total_mass / math.prod(system.slab.shape)
        self._random = np.random.default_rng(self._comm.rank)
        self._margin = 0.0
        separable.fit(system.operator.summary)
        self.spacing = separable.spacing / self._density
        """The order of the distance between the lowest eigenvalues of the fit."""

    @cached_property
    def floor(self) -> float:
        """A value below which no eigenvalue is expected.

        For a positive φ that is the least ratio of Aφ and Mφ. A constant gives the least
        potential, and the fit's ground state adds what the walls contribute.
        """
        free, system, slab = self.unknowns.free, self.system, self.system.slab
        operator, has_mass = system.operator, self._node_masses > 0
        potential = operator.row_sums.real
        if slab.components > 1:  # Gershgorin's bound on the coupling
            units = np.eye(slab.components).reshape(-1, slab.components, *[1] * len(slab.axes))
            columns = [operator.apply(np.broadcast_to(unit, slab.owned_shape)) for unit in units]
            images = np.array(columns)
            potential = np.where(units, images.real, -np.abs(images)).sum(axis=0)
        ratios = potential[free & has_mass] / self._node_masses[free & has_mass]
        floor = self._comm.allreduce(ratios.min(initial=np.inf), MPI.MIN)
        if operator.may_have_drift:  # a magnetic potential A adds |A|² here, but not to the modes
            return float(floor - largest(self._comm, ratios))
        if slab.components == 1 and not anywhere(self._comm, np.any(free & ~has_mass)):
            ground = np.abs(self.separable.lowest_modes(1)[0]) * free
            top, bottom = (each.apply(ground).real[free] for each in (operator, system.mass))
            with np.errstate(all="ignore"):
                ratios = np.where(bottom > 0, top / bottom, -np.inf)
            floor = max(floor, self._comm.allreduce(ratios.min(initial=np.inf), MPI.MIN))
        return float(floor)

    @property
    def target(self) -> float:
        """The shift for shift-and-invert."""
        return self.floor - _TARGET_MARGIN * self.spacing

    @cached_property
    def is_separable(self) -> bool:
        """Whether the fit is the pencil itself, so that its modes are the eigenvectors."""
        system, free = self.system, self.unknowns.free
        x = self._noise()
        for margin in 1, _FAR_SHIFT:  # two shifts tell A from M
            shift = margin * self.separable.spacing - self.separable.lowest
            self.separable.factor(shift)
            self._margin = 0.0
            product = system.operator.apply(x) + shift / self._density * system.mass.apply(x)
            if largest(self._comm, (self.separable.solve(product * free) - x) * free) > _EXACT:
                return False
        return True

    def scale(self, known: Modes | None) -> float:
        """Return the order of the distance between the lowest eigenvalues."""
        if known is None or self.is_separable:
            return self.spacing
        height = abs(known.eigenvalues[-1] - self.floor)
        return float(np.clip(height, _LEAST_SCALE * self.spacing, self.spacing))

    def aim_at(self, eigenvalues: npt.ArrayLike) -> None:
        """Shift the fit so that it resembles A - λM for these λ, but stays definite."""
        separable = self.separable
        values = np.real(eigenvalues) * self._density
        depth = max(0.0, separable.lowest - values.mean()) if len(values) else 0.0
        margin = separable.spacing + depth
        if margin > _REFACTOR * self._margin:
            self._margin = margin
            separable.factor(margin - separable.lowest)

    def start(self, size: int, guess: Modes | None) -> Array:
        """Return vectors of the unknowns to start from, and aim the preconditioner at them.

        They are the best mixtures of the guesses and of the fit's modes.
        """
        free, slab = self.unknowns.free, self.system.slab
        if self.is_separable:
            self.aim_at([np.inf])
            return np.array([each[free] for each in self.separable.lowest_modes(size)])
        is_own = guess is not None and guess.axes == slab.axes
        candidates = []
        if guess is not None:
            candidates = [
                slab.local(each) * free for each in guess.functions.transfer(slab.axes)[:size]
            ]
        if not is_own or len(candidates) < size:
            candidates += [each * free for each in self.separable.lowest_modes(size)]
        values, vectors = self._ritz_pairs(candidates)
        self._margin = 0.0
        self.aim_at(values[:size])
        start = np.zeros((size, vectors.shape[1]), vectors.dtype)
        start[: len(vectors)] = vectors[:size]
        # Smooth noise lets in modes of another parity, which all candidates may lack.
        for j in range(len(guess) if guess is not None and is_own else 0, size):
            noise = self.separable.solve(self._noise())[free]
            start[j] += (_NOISE * self._norm(start[j]) or 1.0) * noise / self._norm(noise)
        return start

    def round_off(self, vectors: Array) -> float:
        """Estimate the residual that rounding leaves for vectors like these."""
        stiffness, mass = (
            np.abs(each.diagonal[self.unknowns.free])
            for each in (self.system.operator, self.system.mass)
        )
        squares = np.abs(vectors) ** 2
        rounding, norm = (self._comm.allreduce(squares @ each) for each in (stiffness**2, mass))
        return float(_ROUND_OFF * np.sqrt(np.max(rounding / norm)))

    def modes(self, eigenvalues: Array, vectors: Iterable[Array]) -> Modes:
        """Normalise eigenvectors on the owned nodes, and give them to every rank."""
        slab, pairs = self.system.slab, []
        for owned in vectors:
            dual = self.system.mass.apply(owned)
            norm = np.sqrt(self._comm.allreduce(np.vdot(owned, dual).real))
            pairs.append((slab.gather(owned / norm), slab.gather_dual(dual / norm)))
        functions, duals = map(np.array, zip(*pairs, strict=True))
        modes = Modes(slab.axes, eigenvalues, functions, duals, spacing=self.spacing)
        has_mass, density = self._node_masses > 0, modes.values
        potential = np.where(has_mass, self.system.operator.row_sums.real, np.inf) / np.where(
            has_mass, self._node_masses, 1
        )
        is_avoided = slab.local(density) < _AVOIDED * density.max()
        least, avoided = (
            self._comm.allreduce(potential.min(initial=np.inf, where=where), MPI.MIN)
            for where in (True, is_avoided)
        )
        return replace(modes, least_potential=least, least_avoided_potential=avoided)

    def _ritz_pairs(self, candidates: Sequence[Array]) -> tuple[Array, Array]:
        free = self.unknowns.free
        basis = np.array([each[free] for each in candidates], PETSc.ScalarType)
        operators = self.system.operator, self.system.mass
        images = (
            np.array([matrix.apply(each)[free] for each in candidates]) for matrix in operators
        )
        stiffness, mass = (summed(self._comm, basis.conj() @ each.T) for each in images)
        values, mixtures = self._comm.bcast(ritz_pairs(stiffness, mass))
        return values, mixtures.T @ basis

    def _noise(self) -> Array:
        free = self.unknowns.free
        return np.asarray(self._random.uniform(-1, 1, free.shape) * free, PETSc.ScalarType)

    def _norm(self, vector: Array) -> float:
        return math.sqrt(self._comm.allreduce(np.vdot(vector, vector).real))
