"""The Kohn-Sham equation on one grid, in DOLFINx."""

import math
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_symts._fenics.formulation import MeshedGrid
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.ksp import LinearSolver
from dolfinx_symts._tensor.alignment import Modes
from dolfinx_symts._tensor.arrays import Array, outer
from dolfinx_symts.kohn_sham._model import SOFTENING, Atom, radius


def hamiltonian(atom: Atom, V: fem.FunctionSpace, potential: fem.Function) -> tuple[ufl.Form, ...]:
    """Return ``(a, m)`` for the electrons' own ``potential``.

    Since div(x/r) = 2/r, the Coulomb term is integrated by parts. Its integrand is then bounded,
    so it does not matter where in a cell the nucleus lies.
    """
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    pull = _constant(V, atom.charge / 2) * x / ufl.sqrt(ufl.dot(x, x) + SOFTENING**2)
    nuclear = ufl.inner(ufl.dot(pull, ufl.grad(u)), v) + ufl.inner(u * pull, ufl.grad(v))
    kinetic = 0.5 * ufl.inner(ufl.grad(u), ufl.grad(v))
    a = (kinetic + nuclear + ufl.inner(potential * u, v)) * ufl.dx
    return a, ufl.inner(u, v) * ufl.dx


class ElectronPotential:
    """The state is the Hartree and exchange-correlation potential at the nodes."""

    def __init__(self, atom: Atom, grid: MeshedGrid, job: Job) -> None:
        self._atom, self._slab, self._effort = atom, grid.slab, job.effort
        self._radius = radius(np.ix_(*(axis.nodes for axis in job.axes)))
        self._cloud_potential = atom.cloud_potential(self._radius)
        self._volumes = outer([axis.integrals for axis in job.axes])
        self._orbitals = [grid.variable() for _ in range(atom.electrons // 2)]

        V = grid.V
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        density = sum(2 * ufl.inner(each.function, each.function) for each in self._orbitals)
        decay = ufl.exp(-_constant(V, atom.cloud_rate**2) * ufl.dot(x, x))
        self._charge = grid.load(ufl.inner(density, v) * ufl.dx, "the density")
        laplacian = grid.operator(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, "the Laplacian")
        self._boundary = grid.boundary()
        with job.effort.phase("potential"):
            self._cloud = (
                atom.cloud_peak * grid.load(ufl.inner(decay, v) * ufl.dx, "the cloud").vector()
            )
            self._solver = LinearSolver(
                laplacian, self._boundary.fixed, replace(job, effort=Effort())
            )

    def initial(self, guess: Modes | None) -> Array:
        if guess is None:
            return self._atom.screening_guess(self._radius)
        return self._potential(guess.functions.transfer(self._slab.axes))[0]

    def response(self, modes: Modes) -> tuple[Array, Array]:
        potential, density = self._potential(modes.vectors)
        return potential, np.sqrt(density * self._volumes)  # it matters where the electrons are

    def _potential(self, orbitals: Array) -> tuple[Array, Array]:
        slab, atom = self._slab, self._atom
        with self._effort.phase("potential"):
            for variable, values in zip(self._orbitals, orbitals, strict=True):
                variable.set(slab.local(values))
            load = 4 * math.pi * (self._charge.vector() - self._cloud)
            hartree = (
                slab.gather(self._solver.solve(load, self._boundary.values)).real
                + self._cloud_potential
            )
            density = 2 * np.sum(np.abs(orbitals) ** 2, axis=0)
            return hartree + atom.exchange_correlation(density)[1], density


def _constant(V: fem.FunctionSpace, value: float) -> fem.Constant:
    """A Constant, unlike a number, lets all atoms share one compiled form."""
    return fem.Constant(V.mesh, default_scalar_type(value))
