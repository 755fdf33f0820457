"""The self-consistent field on one grid."""

import math
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.eigen.eps import ROUGH, EigenSolver
from dolfinx_symts._solvers.operator import plain_mass
from dolfinx_symts._solvers.system import Boundary, GridSystem
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.alignment import Modes
from dolfinx_symts.kohn_sham._coulomb import Hartree, gradient_terms, nuclear_potential
from dolfinx_symts.kohn_sham._model import Molecule, distance
from dolfinx_symts.kohn_sham._orbitals import OrbitalSolver
from dolfinx_symts.kohn_sham._points import Points

_LEAST_GAP = 0.005
"""In hartree. Grids split the levels of an open shell by less."""
_PATIENCE = 10
_MOST_SMALL_GAPS = 3
_SPARES = 2
_FEWEST_NODES = 1000


class Field:
    """The state is the Hartree and exchange-correlation potential at this rank's points."""

    def __init__(self, molecule: Molecule, context: GridContext, guess: Modes | None) -> None:
        self._molecule = molecule
        self._context = context
        self._is_first = guess is None
        slab = Slab(context.comm, context.axes, context.kind)
        self._points = points = Points(slab, max(context.axes[0].degree + 1, 3))
        with context.phase("potential"):
            self._nuclear = nuclear_potential(molecule.nuclei, points)
            self._hartree = Hartree(molecule, points)
        self.state = (
            molecule.screening_guess(points.x)
            if guess is None
            else self._potential(guess.functions.transfer(context.axes))[0]
        )
        self._total = self._nuclear + self.state
        self._small_gaps = 0
        boundary = Boundary(slab.on_boundary(), np.zeros(slab.owned_shape, PETSc.ScalarType))
        operator = points.operator(gradient_terms(0.5, slab), self._total)
        self.system = GridSystem(slab, boundary, operator, plain_mass(slab), is_mesh_free=True)

    def move_to(self, state: Array) -> None:
        np.add(self._nuclear, state, out=self._total)
        self.system.operator.refresh()

    def response(self, modes: Modes) -> tuple[Array, Array]:
        potential, density = self._potential(modes.vectors)
        return potential, np.sqrt(density * self._points.weights)  # where the electrons are

    def solver(self) -> EigenSolver | OrbitalSolver:
        context = self._context
        slab = self.system.slab
        is_chosen = context.options.has(
            "eps_type", "eps_tol", "eps_max_it", "st_type", "st_pc_type"
        )
        if is_chosen or math.prod(slab.shape) < _FEWEST_NODES:
            return EigenSolver(self.system, context, is_repeated=True)
        x = np.ix_(*(axis.nodes[own] for axis, own in zip(slab.axes, slab.owned, strict=True)))
        envelope = sum(np.exp(-distance(x, at)) for _, at in self._molecule.nuclei)
        return OrbitalSolver(self.system, context, np.asarray(envelope), _SPARES * self._is_first)

    def inspect(self, solver: Any, modes: Modes, is_final: bool) -> None:
        """Refuse an open shell on the first grid. Its iteration would hardly ever end."""
        history = self._context.statistics.history
        count = len(modes)
        is_stuck = len(history) >= _PATIENCE and history[-1] > 1e-4
        if not self._is_first or not (is_final or is_stuck):
            return
        highest = modes.eigenvalues[-1]
        following = modes.following
        if following is None and solver.size > count:
            following = solver.solve(count + 1, modes, ROUGH).eigenvalues[-1]
        if following is not None and highest < 0 and following - highest < _LEAST_GAP:
            self._small_gaps += 1
            if is_final or self._small_gaps >= _MOST_SMALL_GAPS:
                raise ValueError(
                    f"{self._molecule.electrons} electrons leave an open shell: the gap above the "
                    f"highest level is only {following - highest:.1e} hartree. That needs spin or "
                    "fractional occupations, which are not supported."
                )

    def _potential(self, orbitals: Array) -> tuple[Array, Array]:
        with self._context.phase("potential"):
            density = self._points.density(map(self._points.slab.local, orbitals))
            exchange = self._molecule.exchange_correlation(density)[1]
            return self._hartree.potential(density) + exchange, density
